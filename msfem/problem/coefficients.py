"""The forms that a coefficient may take, checked and copied."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from skfem.element import DiscreteField

from msfem.arguments import (
    Sign,
    arity,
    check_values,
    signature_of,
    unknown_name,
    warn_of_time_argument,
)
from msfem.arrays import Array
from msfem.exceptions import InputError, warn
from msfem.problem.fields import QuadratureValues, field_array, is_at_quadrature_points
from msfem.problem.flow import DarcyVelocity, Dispersion, PointSources
from msfem.problem.nonlinear import Nonlinear, scale_of
from msfem.problem.series import Series

Coefficient: TypeAlias = Any  # a number, function, raster, flat array, or dict of these


NONLINEAR_HINT = "for a diffusion that depends on u, write msfem.Nonlinear(law)"
_TENSOR_HINT = "for anisotropic diffusion, write msfem.Tensor([[kxx, kxy], [kxy, kyy]])"


@dataclass(frozen=True, eq=False)
class Diagonal:
    """Anisotropic diffusion diag(kx, ky[, kz]). Each entry is any scalar coefficient.

    Examples:
        >>> ends = {"bottom": msfem.Dirichlet(1.0), "top": msfem.Dirichlet(0.0)}
        >>> u = msfem.Species("u", diffusion=msfem.Diagonal(1.0, 5.0), boundary=ends)
        >>> round(msfem.steady(msfem.Problem(msfem.box((4, 4)), [u])).flux("top")["u"], 6)
        5.0
    """

    kx: Coefficient
    ky: Coefficient
    kz: Coefficient = None

    @property
    def entries(self) -> tuple[Coefficient, ...]:
        """The entries, one per axis."""
        return (self.kx, self.ky) if self.kz is None else (self.kx, self.ky, self.kz)


@dataclass(frozen=True, eq=False)
class Tensor:
    """Symmetric positive definite diffusion, as in `Tensor([[kxx, kxy], [kxy, kyy]])`, or 3 × 3.

    Each entry is any scalar coefficient. Where all are zero, the species is immobile.

    Examples:
        >>> kappa, ramp = msfem.Tensor([[2, 1], [1, 3]]), msfem.Dirichlet(lambda x: -x[0])
        >>> u = msfem.Species("u", diffusion=kappa, boundary=ramp)
        >>> solution = msfem.steady(msfem.Problem(msfem.box((32, 32)), [u]))
        >>> [round(solution.flux(side)["u"], 1) for side in ("right", "top")]  # κ times (1, 0)
        [2.0, 1.0]
    """

    rows: Any

    def __post_init__(self) -> None:
        try:
            rows = tuple(tuple(row) for row in self.rows)
        except TypeError:
            rows = ()
        if len(rows) not in (2, 3) or any(len(row) != len(rows) for row in rows):
            raise InputError("a Tensor needs 2 × 2 or 3 × 3 entries, as a list of rows")
        object.__setattr__(self, "rows", rows)

    @property
    def entries(self) -> tuple[Coefficient, ...]:
        """The entries, row by row."""
        return tuple(entry for row in self.rows for entry in row)


@dataclass(frozen=True, eq=False)
class Sum:
    """A source that is given as a list.

    Attributes:
        terms: The spread sources to add.
        wells: All of its `PointSources` as one, if it has any.
        stacked: The list as one array, if it can also be read as a raster or a value per cell.
    """

    terms: tuple[Coefficient, ...]
    wells: PointSources | None = None
    stacked: Array | None = None

    def on(self, mesh: Any) -> "Sum":
        """Return this sum, or the array `stacked` as its only term where that is what is meant."""
        if self.stacked is None:
            return self
        cells, shape = mesh.t.shape[1], self.stacked.shape
        is_raster = len(shape) == len(mesh.p) > 1 and not (shape[1:] == (cells,) and cells > 4)
        return Sum((self.stacked,) if is_raster or shape == (cells,) else self.terms)


class FrozenDict(Mapping[str, Any]):
    """A read-only dict keyed by the names of mesh parts; a number stands for its digits."""

    def __init__(self, items: Mapping[Any, Any]) -> None:
        self._items = {str(key): value for key, value in items.items()}

    def __getitem__(self, key: Any) -> Any:
        return self._items[str(key)]

    def __iter__(self) -> Iterator[str]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __repr__(self) -> str:
        return repr(self._items)


def freeze(value: Any, name: str, sign: Sign = "finite", *, timed: bool = False) -> Coefficient:
    """A checked, read-only copy of a scalar coefficient. `timed` allows `f(x, t)`."""
    if isinstance(value, Mapping):
        return _by_subdomain(value, name, lambda v, label: freeze(v, label, sign, timed=timed))
    if isinstance(value, Nonlinear):
        raise InputError(
            f"{name} cannot be Nonlinear. That serves as a whole diffusion, as `storage`, as the "
            "flux of Neumann and as the coefficient of Robin. A source that depends on u is a "
            "reaction"
        )
    if isinstance(value, Series):
        if not timed:
            raise InputError(f"{name} cannot vary in time, so it cannot be a Series")
        check_values(value.values, name, sign)
        return value
    if callable(value):
        warn_of_time_argument(value, ("x", "t") if timed else ("x",), name)
        return value
    array = field_array(value, name).copy()
    check_values(array, name, sign)
    array.flags.writeable = False
    return array if array.ndim else float(array)


def freeze_diffusion(value: Any, name: str) -> Coefficient:
    """`freeze` for a non-negative coefficient that may be anisotropic, or a `Dispersion`."""
    if has_law(value):
        return freeze_law(value, name, freeze_diffusion)
    if isinstance(value, Mapping):
        parts = _by_subdomain(value, name, freeze_diffusion)
        return _one_dispersion(parts) if Dispersion in map(type, parts.values()) else parts
    if isinstance(value, Dispersion):
        lengths = (freeze(each, name, "non-negative") for each in _parts(value)[:2])
        return Dispersion(next(lengths), next(lengths), freeze_diffusion(value.molecular, name))
    if isinstance(value, Diagonal):
        return Diagonal(
            *(freeze(entry, name, "non-negative", timed=True) for entry in value.entries)
        )
    if isinstance(value, Tensor):
        tensor = Tensor([[freeze(entry, name, timed=True) for entry in row] for row in value.rows])
        if all(isinstance(entry, float) for entry in tensor.entries):
            check_tensor(np.array(tensor.entries), name)
        return tensor
    is_square = _is_square(value)
    try:
        if callable(value) and _reads_like_a_law(value):
            raise InputError(f"{name} must be f(x) or f(x, t), but has the arguments of a law")
        frozen = freeze(value, name, "non-negative", timed=True)
    except InputError as error:
        hint = _TENSOR_HINT if is_square else NONLINEAR_HINT if callable(value) else None
        raise InputError(f"{error}; {hint}") if hint else error from None
    if is_square and frozen.ndim == 2 and frozen.any() and not _faults(frozen.ravel()).any():
        warn(f"{name} is read as a raster of {len(frozen)} × {len(frozen)} pixels; {_TENSOR_HINT}")
    return frozen


def _reads_like_a_law(function: Callable[..., Any]) -> bool:
    """Whether a function of two arguments is f(u, x) or f(x, u), which would run as f(x, t)."""
    with suppress(TypeError, ValueError):  # compiled functions have no signature
        first, second, *_ = signature_of(function).parameters.values()
        return second.default is second.empty and (first.name == "u" or second.name in ("u", "x"))
    return False


def has_law(value: Any) -> bool:
    """Whether a coefficient is `Nonlinear`, as a whole or in some subdomain."""
    parts = value.values() if isinstance(value, Mapping) else [value]
    return any(isinstance(part, Nonlinear) for part in parts)


def freeze_law(value: Any, name: str, freeze_scale: Callable[[Any, str], Coefficient]) -> Nonlinear:
    """Return one `Nonlinear` with a frozen scale. A subdomain without a law has its scale alone."""
    if isinstance(value, Mapping):
        laws = {part: own.law for part, own in value.items() if isinstance(own, Nonlinear)}
        value = Nonlinear(FrozenDict(laws), {part: scale_of(own) for part, own in value.items()})
    scale = freeze_scale(value.scale, name)
    if isinstance(scale, Dispersion | Nonlinear) or depends_on_time(scale):
        raise InputError(
            f"the scale of the Nonlinear {name} must depend on x alone; its law may take u, x and t"
        )
    return Nonlinear(value.law, scale)


def _one_dispersion(parts: FrozenDict) -> Dispersion:
    """Return a diffusion by subdomain as one `Dispersion` with parameters by subdomain."""
    each = [
        own if isinstance(own, Dispersion) else Dispersion(0.0, 0.0, own) for own in parts.values()
    ]
    columns = zip(*map(_parts, each), strict=True)
    return Dispersion(*(FrozenDict(dict(zip(parts, own, strict=True))) for own in columns))


def freeze_capacity(value: Any, name: str) -> Coefficient:
    """`freeze` for a positive coefficient. A raster may have zeros where a mask leaves no cell."""
    is_raster = isinstance(value, np.ndarray) and value.ndim > 1
    return freeze(value, name, "non-negative" if is_raster else "positive")


def check_tensor(entries: Array, name: str, points: Array | None = None) -> None:
    """Refuse entries `(dim², ...)` that are neither zero nor symmetric and positive definite."""
    if (bad := _faults(entries)).any():
        first, dim = int(np.argmax(bad)), round(len(entries) ** 0.5)
        found = entries.reshape(dim, dim, -1)[..., first].tolist()
        where = "" if points is None else f" at x = {points[:, first // bad.shape[1]].tolist()}"
        raise InputError(f"{name} must be symmetric and positive definite, but is {found}{where}")


def _faults(entries: Array) -> Array:
    dim, sizes = round(len(entries) ** 0.5), np.abs(entries).max(axis=0)
    k = (entries / np.where(sizes > 0, sizes, 1.0)).reshape(dim, dim, *sizes.shape)
    good = (np.abs(k - k.swapaxes(0, 1)) <= 1e-6).all(axis=(0, 1))
    with np.errstate(all="ignore"):
        while len(k):  # the pivots of an elimination
            good &= k[0, 0] > 0
            k = k[1:, 1:] - k[1:, :1] * k[:1, 1:] / k[0, 0]
    return np.asarray(~good & (sizes > 0))


def _is_square(value: Any) -> bool:
    """Whether it is written like a matrix of 2 or 3 rows."""
    try:
        return len(value) in (2, 3) and all(len(row) == len(value) for row in value)
    except TypeError:
        return False


def freeze_vector(value: Any, name: str) -> Coefficient:
    """`freeze` for a function, or for a sequence with a scalar coefficient per axis."""
    if isinstance(value, DarcyVelocity):
        return value
    if isinstance(value, Mapping):
        if DarcyVelocity in map(type, value.values()):
            raise InputError(f"{name}: a Darcy velocity covers the whole mesh, not a subdomain")
        return _by_subdomain(value, name, freeze_vector)
    if callable(value):
        return freeze(value, name, timed=True)
    if not isinstance(value, list | tuple) and np.ndim(value) == 0:
        value = (value,)  # for a 1D mesh
    if isinstance(value, DiscreteField):
        value = field_array(value, name)
    return tuple(freeze(component, name, timed=True) for component in value)


def check_fits(value: Coefficient, name: str, mesh: Any, *, nodal: bool = False) -> None:
    """Refuse a frozen coefficient whose shape or subdomain names do not match the mesh."""
    dim = mesh.p.shape[0]
    if isinstance(value, Mapping):
        for part in value:
            if part not in (known := FrozenDict(mesh.subdomains or {})):
                raise unknown_name(f"subdomain in {name}:", part, known)
    elif isinstance(value, DarcyVelocity):
        if not (np.array_equal(mesh.p, value.mesh.p) and np.array_equal(mesh.t, value.mesh.t)):
            raise InputError(
                f"{name} is a Darcy velocity on another mesh; solve for it on this one"
            )
    elif isinstance(value, Diagonal | tuple) and len(_parts(value)) != dim:
        raise InputError(
            f"{name} has {len(_parts(value))} components; the mesh has {dim} axes, and it needs "
            "one component per axis"
        )
    elif isinstance(value, Tensor) and len(value.rows) != dim:
        raise InputError(f"{name} is a Tensor of {len(value.rows)} rows; the mesh has {dim} axes")
    elif isinstance(value, Sum):
        value = value.on(mesh)
    elif isinstance(value, np.ndarray) and is_at_quadrature_points(value, mesh):
        return
    elif isinstance(value, QuadratureValues):
        raise InputError(
            f"{name} is a scikit-fem field of shape {value.shape}. It must hold a scalar at the "
            f"points of one of scikit-fem's own rules in each of the {mesh.t.shape[1]} cells, as "
            "skfem.Basis(mesh, element).interpolate(values) gives"
        )
    elif isinstance(value, np.ndarray) and (value.ndim != dim or value.shape == mesh.p.shape[1:]):
        count, what = (mesh.p.shape[1], "node") if nodal else (mesh.t.shape[1], "cell")
        if value.shape != (count,):
            raise InputError(
                f"{name} has shape {value.shape}; it must be a raster with {dim} axes or a flat "
                f"array with one value per mesh {what}, of shape ({count},)"
                + f"; {_TENSOR_HINT}"
                * (value.shape[-2:] == (dim, dim))
            )
    for part in _parts(value):
        check_fits(part, name, mesh, nodal=nodal)


def depends_on_time(value: Coefficient) -> bool:
    """Whether a frozen coefficient is, or holds, an `f(x, t)` or a `Series`."""
    if isinstance(value, Series):
        return True
    if callable(value):
        return arity(value, ("x", "t"), "a coefficient") == 2
    if isinstance(value, PointSources):
        return bool(value.timed)
    return any(map(depends_on_time, _parts(value)))


def series_in(value: Coefficient) -> list[Series]:
    """The `Series` that a frozen coefficient is or holds."""
    parts = value.rates if isinstance(value, PointSources) else _parts(value)
    return [value] if isinstance(value, Series) else [s for part in parts for s in series_in(part)]


def names_of_x(value: Coefficient) -> set[str]:
    """The names that the functions in a frozen coefficient give to their first argument."""
    if not callable(value):
        return {name for part in _parts(value) for name in names_of_x(part)}
    try:
        parameters = list(signature_of(value).parameters.values())
    except (TypeError, ValueError):  # compiled functions have no signature
        return set()
    return {each.name for each in parameters[:1] if each.default is each.empty}


def leaves(value: Coefficient) -> list[Coefficient]:
    """The numbers, arrays and functions that a frozen coefficient is made of."""
    return [leaf for part in _parts(value) for leaf in leaves(part)] or [value]


def _parts(value: Coefficient) -> tuple[Coefficient, ...]:
    if isinstance(value, Mapping):
        return tuple(value.values())
    if isinstance(value, Diagonal | Tensor):
        return value.entries
    if isinstance(value, Nonlinear):
        return (value.scale,)
    if isinstance(value, Sum):
        return value.terms if value.wells is None else (*value.terms, value.wells)
    if isinstance(value, Dispersion):
        return value.longitudinal, value.transverse, value.molecular
    return value if isinstance(value, tuple) else ()


def _by_subdomain(
    value: Mapping[Any, Any], name: str, freeze_part: Callable[[Any, str], Coefficient]
) -> FrozenDict:
    return FrozenDict({key: freeze_part(part, f"{name} in {key!r}") for key, part in value.items()})
