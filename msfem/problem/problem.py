"""Species, and the problem that couples them."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np
import skfem

from msfem.arguments import signature_of, unknown_name
from msfem.exceptions import InputError, warn
from msfem.problem.boundary import Condition, Dirichlet
from msfem.problem.coefficients import (
    NONLINEAR_HINT,
    Coefficient,
    FrozenDict,
    check_fits,
    freeze,
    freeze_capacity,
    freeze_diffusion,
    freeze_law,
    freeze_vector,
    names_of_x,
)
from msfem.problem.flow import Dispersion
from msfem.problem.meshes import lone_nodes
from msfem.problem.nonlinear import Nonlinear
from msfem.problem.reactions.base import as_reaction
from msfem.problem.sources import freeze_source

_ELEMENTS = (
    skfem.ElementLineP1,
    skfem.ElementTriP1,
    skfem.ElementQuad1,
    skfem.ElementTetP1,
    skfem.ElementHex1,
)
_USUAL_UNKNOWNS = ("u", "U", "c", "C", "conc", "concentration", "phi", "rho", "temperature")
_COEFFICIENTS = ("diffusion", "velocity", "capacity", "storage", "source", "initial")


@dataclass(frozen=True, eq=False)
class Species:
    """One unknown of capacity ∂u/∂t − ∇·(diffusion ∇u) + velocity·∇u = reaction + source.

    A coefficient is a number, a function `f(x)`, a raster indexed `[ix, iy(, iz)]`, a flat array
    with one value per cell, or a dict from subdomain name to any of these. Arrays are copied.

    Attributes:
        name: The key of this unknown in results and files.
        diffusion: Zero where it is immobile; also an `f(x, t)`, a `Diagonal`, a `Tensor`, a
            `Dispersion` or a `Nonlinear`.
        velocity: A coefficient per axis, one `f(x)` or `f(x, t)` that returns all components, or
            a solution's `darcy_velocity`.
        capacity: Positive; the porosity, in a porous medium.
        storage: The amount per volume as a `Nonlinear`, in place of capacity · u. It rises with u,
            and may be flat in parts.
        source: May be an `f(x, t)`, `PointSources`, or a list of sources to add.
        initial: As a flat array, one value per node.
        boundary: One condition, or a dict by boundary name; parts not named get `Neumann(0)`.
        form: A further term on the left side of the weak form: a `skfem.BilinearForm`, or its
            function `(u, v, w)`. It may read `w.x` and `w.h`.

    Examples:
        A decay of rate 4, as a form:

        >>> u = msfem.Species("u", source=2.0, boundary={}, form=lambda u, v, w: 4 * u * v)
        >>> solution = msfem.solve(msfem.Problem(msfem.box((4, 4)), [u]), 10.0, 1)
        >>> round(float(solution["u"].mean()), 4)
        0.5
    """

    name: str
    _: KW_ONLY
    diffusion: Coefficient = 1.0
    velocity: Coefficient = None
    capacity: Coefficient = 1.0
    source: Coefficient = 0.0
    initial: Coefficient = 0.0
    boundary: Condition | Mapping[Any, Condition] = field(default_factory=Dirichlet)
    form: Any = None
    storage: Any = None

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name.strip() or not self.name.isprintable():
            raise InputError(f"a species' name must be printable text, not {self.name!r}")
        frozen = {
            "diffusion": freeze_diffusion(self.diffusion, self.label("diffusion")),
            "capacity": freeze_capacity(self.capacity, self.label("capacity")),
            "source": freeze_source(self.source, self.label("source")),
            "initial": freeze(self.initial, self.label("initial")),
        }
        if self.velocity is not None:
            frozen["velocity"] = freeze_vector(self.velocity, self.label("velocity"))
        elif isinstance(frozen["diffusion"], Dispersion):
            raise InputError(f"{self.label('diffusion')} is a Dispersion, which needs a velocity")
        if self.storage is not None:
            frozen["storage"] = self._frozen_storage(frozen["capacity"])
        if self.form is not None:
            frozen["form"] = _as_bilinear_form(self.form, self.label("form"))
        if isinstance(self.boundary, Mapping):
            frozen["boundary"] = FrozenDict(self.boundary)
        vars(self).update(frozen)
        for condition in self.conditions.values():
            if not isinstance(condition, Condition):
                raise InputError(
                    f"{self.label('boundary')} must be Dirichlet(...), Neumann(...), Robin(...), "
                    f"Closed(), Periodic(), or a dict of these by boundary name, not {condition!r}"
                )
        _warn_of_unknowns(self, {self.name, *_USUAL_UNKNOWNS})

    @property
    def conditions(self) -> dict[str | None, Condition]:
        """The conditions by boundary name; the key None is the whole boundary."""
        return dict(self.boundary) if isinstance(self.boundary, Mapping) else {None: self.boundary}

    @property
    def has_laws(self) -> bool:
        """Whether the diffusion, the storage or a boundary condition is `Nonlinear`."""
        walls = (value for each in self.conditions.values() for value in vars(each).values())
        return any(isinstance(each, Nonlinear) for each in (self.diffusion, self.storage, *walls))

    def label(self, argument: str) -> str:
        """Return how messages refer to one of this species' arguments."""
        return f"{argument} of species {self.name!r}"

    def _frozen_storage(self, capacity: Coefficient) -> Nonlinear:
        label, given = self.label("storage"), self.storage
        parts = given.values() if isinstance(given, Mapping) else [given]
        if not (parts and all(isinstance(part, Nonlinear) for part in parts)):
            raise InputError(
                f"{label} must be msfem.Nonlinear(law), or a dict of these by subdomain, not "
                f"{given!r}. An amount that is proportional to u is stated by `capacity`"
            )
        if not (isinstance(capacity, float) and capacity == 1):
            raise InputError(f"{label} takes the place of capacity · u, so leave out `capacity`")
        return freeze_law(given, label, freeze_capacity)


@dataclass(frozen=True, eq=False)
class Problem:
    """A mesh, its species and the reaction that couples them. Immutable.

    Attributes:
        mesh: A scikit-fem mesh of intervals, triangles, quadrilaterals, tetrahedra or hexahedra.
        species: The unknowns, in the order in which the reaction sees them.
        reaction: A `Reaction`, its name, or a function `f(u)`, `f(u, x)` or `f(u, x, t)`.
        monotone: Whether to lump the mass and fit the convection exponentially, which keeps a
            solution within the bounds of its data. `"auto"` then takes the fine mesh.
        axisymmetric: Whether the 1D or 2D mesh is the section of a body of revolution, with x[0]
            as the radius. Masses, fluxes and well rates are then those of the whole body.

    Examples:
        >>> species = [msfem.Species("prey", initial=1.0), msfem.Species("predator", diffusion=0.1)]
        >>> problem = msfem.Problem(msfem.box((8, 8)), species, lambda u: [-u[0] * u[1], u[0]])
        >>> problem.names
        ('prey', 'predator')
    """

    mesh: Any
    species: Sequence[Species]
    reaction: Any = None
    monotone: bool = False
    axisymmetric: bool = False

    def __post_init__(self) -> None:
        check_mesh(self.mesh)
        for flag in ("monotone", "axisymmetric"):
            if not isinstance(value := getattr(self, flag), bool | np.bool_):
                raise InputError(f"{flag} must be True or False, not {value!r}")
        _check_symmetry(self.mesh, self.axisymmetric)
        if not (
            isinstance(self.species, Sequence)
            and self.species
            and all(isinstance(each, Species) for each in self.species)
        ):
            raise InputError("species must be a list of Species, with at least one")
        object.__setattr__(self, "species", tuple(self.species))
        if len(set(self.names)) < len(self.names):
            raise InputError(f"species must have different names, not {self.names}")
        for species in self.species:
            check_species(species, self.mesh)
            _warn_of_unknowns(species, set(self.names) - {species.name, *_USUAL_UNKNOWNS})
        if self.reaction is not None:
            object.__setattr__(self, "reaction", as_reaction(self.reaction, len(self.species)))

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the species."""
        return tuple(species.name for species in self.species)


def check_mesh(mesh: Any) -> None:
    """Refuse a mesh that msfem cannot use."""
    if not isinstance(mesh, skfem.Mesh) or mesh.elem not in _ELEMENTS:
        raise InputError(
            "mesh must be a first-order scikit-fem mesh of intervals, triangles, quadrilaterals, "
            f"tetrahedra or hexahedra, not a {type(mesh).__name__}"
        )
    if mesh.p.shape[0] != mesh.refdom.dim() or not np.isfinite(mesh.p).all():
        raise InputError(f"mesh must have {mesh.refdom.dim()} finite coordinates per node")
    used = np.zeros(mesh.p.shape[1], dtype=bool)
    used[mesh.t] = True
    if not used.all():
        raise InputError(
            f"mesh has {np.count_nonzero(~used)} nodes that belong to no cell; "
            "load it with msfem.read_mesh, or call mesh.remove_unused_nodes()"
        )


def check_species(species: Species, mesh: Any) -> None:
    """Refuse a species whose arrays or named parts do not match the mesh."""
    for argument in _COEFFICIENTS:
        value = getattr(species, argument)
        check_fits(value, species.label(argument), mesh, nodal=argument == "initial")
    known = FrozenDict(mesh.boundaries or {})
    for part, condition in species.conditions.items():
        if part is not None and not known:
            raise InputError(
                f"{species.label('boundary')} names {part!r}, but the mesh has no named parts. "
                "In 3D, mesh.refined() drops them, and msfem.refine(mesh) keeps them"
            )
        if part is not None and part not in known:
            raise unknown_name(species.label("boundary") + ":", part, known)
        if part is not None and len(known[part]) == 0:
            _check_point(f"{species.label('boundary')}: the part {part!r}", known[part], condition)
        for value in vars(condition).values():
            check_fits(value, species.label("boundary"), mesh)


def _check_symmetry(mesh: Any, axisymmetric: bool) -> None:
    if not axisymmetric:
        if mark := getattr(mesh, "revolved", ""):
            warn(
                f"the file of the mesh marks it as axisymmetric, by {mark}, but it is solved as a "
                "plane, without the factor 2πr. State the Problem with axisymmetric=True"
            )
    elif len(mesh.p) == 3:
        raise InputError("axisymmetric=True needs a mesh in 1D or 2D, whose x[0] is the radius")
    elif (least := mesh.p[0].min()) < -1e-12 * mesh.p[0].max():
        raise InputError(
            f"with axisymmetric=True, x[0] is the radius, but it goes down to {least:g}"
        )


def _as_bilinear_form(form: Any, label: str) -> skfem.BilinearForm:
    expected = f"{label} must be a skfem.BilinearForm or a function (u, v, w)"
    is_form = isinstance(form, skfem.assembly.Form)
    if is_form and not isinstance(form, skfem.BilinearForm):
        hint = "; state a load as `source`" * isinstance(form, skfem.LinearForm)
        raise InputError(f"{expected}, not a {type(form).__name__}{hint}")
    function = form.form if is_form else form
    if isinstance(function, type) or not callable(function):
        raise InputError(f"{expected}, not {function!r}")
    try:
        signature_of(function).bind("u", "v", "w")
    except (TypeError, ValueError):
        raise InputError(f"{expected}, but it does not take these three arguments") from None
    return skfem.BilinearForm(function)


def _check_point(label: str, part: Any, condition: Condition) -> None:
    if not len(lone_nodes(part)):
        raise InputError(
            f"{label} has no facets, and no nodes. A part within the domain needs "
            "with_boundaries(..., boundaries_only=False). A point must be a node of a mesh from "
            "msfem.box, read_mesh or refine; msfem.refine(mesh, 0) makes one of any other"
        )
    if not isinstance(condition, Dirichlet):
        raise InputError(
            f"{label} has no facets, only nodes, so it takes no {type(condition).__name__} "
            "condition. Give it a Dirichlet value, or state a rate with msfem.PointSources"
        )


def _warn_of_unknowns(species: Species, unknowns: set[str]) -> None:
    """Warn of a function whose argument is named like an unknown: it would get x instead."""
    values = [(argument, getattr(species, argument)) for argument in _COEFFICIENTS]
    values += [("boundary", v) for each in species.conditions.values() for v in vars(each).values()]
    for argument, value in values:
        for name in sorted(names_of_x(value) & unknowns - {"x", "t"}):
            warn(
                f"{species.label(argument)} takes an argument {name!r}, but such a function cannot "
                "depend on u: it is called with the points x, and perhaps the time t. Put a term "
                "that depends on u in the reaction; if points are meant, name the argument x"
                + f"; {NONLINEAR_HINT}"
                * (argument == "diffusion")
            )
