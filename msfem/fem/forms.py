"""A user's scikit-fem form, read once into arrays.

At each quadrature point, a bilinear form of first order is Σ cᵢⱼ ∂ⱼu ∂ᵢv, where ∂₀ is the value.
Calling it with one ∂ⱼu and one ∂ᵢv set to 1, and all others to 0, gives cᵢⱼ. The symmetric part of
the cᵢⱼ between gradients is a diffusion tensor. It joins the species' own, so that local problems,
multigrid and Darcy velocities see it as they see any other. The rest becomes a `Form`.
"""

from itertools import product
from typing import Any, NamedTuple

import numpy as np
import skfem

from msfem.arguments import check_values
from msfem.arrays import Array
from msfem.exceptions import InputError
from msfem.fem.mesh import FineMesh
from msfem.fem.quadrature import GAUSS, rule
from msfem.fem.tensors import is_full, widened
from msfem.fem.terms import Form

_ROUNDING = 1e-12  # relative; far above that of the few operations in a form
_NONLINEAR = 1e-6  # a relative miss of the expansion; it allows for data in single precision
_CELLS_AT_ONCE = 2**16  # bounds the memory

Entries = dict[tuple[int, int], Array]  # cᵢⱼ by (i, j), each `(cells or 1, points or 1)`


class SplitForm(NamedTuple):
    """A form as a diffusion `(components, cells, points)` and the rest; None where it has none."""

    diffusion: Array | None = None
    rest: Form | None = None


def read_form(fine: FineMesh, form: skfem.BilinearForm, name: str) -> SplitForm:
    """Return the coefficients of a form on the whole mesh. `name` is what messages call it."""
    integrand, units = _Integrand(fine, form, name), np.eye(fine.dim + 1)[:, :, None, None]
    entries = {
        (i, j): _compact(integrand(units[j], units[i]))
        for i, j in product(range(fine.dim + 1), repeat=2)
    }
    _check_bilinear(integrand, entries, fine, name)
    diffusion = _take_diffusion(entries, fine.dim)
    if not (rest := {pair: c for pair, c in entries.items() if c.any()}):
        return SplitForm(diffusion)
    return SplitForm(diffusion, Form(_stacked(list(rest.values())), *np.transpose(list(rest))))


def total_diffusion(own: Array, of_form: Array, name: str) -> Array:
    """Return the sum of a species' diffusion and its form's, which must not be negative."""
    components = max(len(own), len(of_form))
    total = widened(own, components) + widened(of_form, components)
    rounding = _ROUNDING * (np.abs(own).max(axis=0) + np.abs(of_form).max(axis=0))
    if is_full(total):
        dim = round(components**0.5)
        least = np.linalg.eigvalsh(np.moveaxis(total, 0, -1).reshape(*total.shape[1:], dim, dim))
        least = least[..., 0]
    else:
        least, total = total.min(axis=0), np.maximum(total, 0.0)
    if (least < -rounding).any():
        raise InputError(
            f"the {name} makes the diffusion negative, down to {least.min():.3g}, so the problem "
            "is ill-posed. A form is added to the left side: −∇·(κ∇u) is +κ∇u·∇v"
        )
    return total


class _Parameters(dict[str, Any]):
    """The `w` of a form: `w.x` and `w.h` as in scikit-fem, the latter made on first use."""

    def __init__(self, fine: FineMesh) -> None:
        x = fine.quadrature_points()
        x.flags.writeable = False
        super().__init__(x=skfem.DiscreteField(x))
        self._fine = fine

    def __getattr__(self, key: str) -> Any:
        return self[key]

    def __missing__(self, key: str) -> Any:
        if key != "h":
            raise AttributeError(
                f"it reads w.{key}, but w has only the points x and the cell size h. A form "
                "cannot depend on t or on the solution; let it read other data from variables"
            )
        fine, mesh = self._fine, self._fine.mesh
        dx = np.empty(self["x"].shape[1:])
        for start in range(0, fine.cell_count, _CELLS_AT_ONCE):
            at = slice(start, start + _CELLS_AT_ONCE)
            dx[at] = fine.shared.geometry(mesh.elem, GAUSS, mesh.p, mesh.t[:, at]).dx
        self["h"] = skfem.DiscreteField((dx / rule(mesh.elem).weights) ** (1 / fine.dim))
        return self["h"]


class _Integrand:
    """A form as a checked function of (u, ∇u) and (v, ∇v), which broadcast to all points.

    The form sees all cells at once, so it may read an array that has a row per cell.
    """

    def __init__(self, fine: FineMesh, form: skfem.BilinearForm, name: str) -> None:
        self._form, self._name, self._w = form.form, name, _Parameters(fine)
        self.shape: tuple[int, int] = self._w["x"].shape[1:]

    def __call__(self, trial: Array, test: Array) -> Array:
        u, v = (np.broadcast_to(each, (len(each), *self.shape)) for each in (trial, test))
        fields = (skfem.DiscreteField(each[0], each[1:]) for each in (u, v))
        points = f"(cells, points) = {self.shape}, as on skfem.Basis(mesh, mesh.elem(), intorder=2)"
        try:
            with np.errstate(all="ignore"):
                values = np.asarray(self._form(*fields, self._w))
        except MemoryError:
            raise
        except Exception as error:
            hint = f". Its arguments have the shape {points}" * isinstance(error, ValueError)
            raise InputError(
                f"the {self._name} failed with {type(error).__name__}: {error}{hint}"
            ) from error
        if values.dtype.kind not in "biuf":
            found = "complex ones" if values.dtype.kind == "c" else f"{values.ravel()[0]!r}"
            raise InputError(f"the {self._name} must return real numbers, not {found}")
        if values.shape not in ((), self.shape):
            raise InputError(
                f"the {self._name} returned shape {values.shape}; it must return {points}. "
                "skfem.helpers.dot sums over the components of a gradient"
            )
        values = np.broadcast_to(values.astype(float, copy=False), self.shape)
        check_values(values, f"the {self._name}", "finite", np.asarray(self._w["x"]))
        return values


def _check_bilinear(integrand: _Integrand, entries: Entries, fine: FineMesh, name: str) -> None:
    """Compare the form with its expansion, at values of either sign that differ between points."""
    (cells, points), random = integrand.shape, np.random.default_rng(0)
    sizes = np.append(1.0, 1 / fine.widths.mean(axis=1))[:, None, None]  # as those of a hat
    for shapes in [(1, points), (cells, 1)], [(cells, 1), (1, points)]:
        u, v = (sizes * random.normal(size=(len(sizes), *shape)) for shape in shapes)
        miss, size = np.array(integrand(u, v)), np.zeros(integrand.shape)
        for (i, j), c in entries.items():
            if c.any():
                miss -= (part := c * u[j] * v[i])
                size += np.abs(part)
        if (np.abs(miss) > _NONLINEAR * size + _ROUNDING * size.max()).any():
            raise InputError(
                f"the {name} must be linear in u and in v, and use their values and gradients at "
                "one point. Put a term without u in `source`, and a nonlinear one in the reaction"
            )


def _take_diffusion(entries: Entries, dim: int) -> Array | None:
    """Remove the symmetric part between gradients, and return it with the fewest components."""
    axes = range(1, dim + 1)
    tensor = {(i, j): (entries[i, j] + entries[j, i]) / 2 for i, j in product(axes, repeat=2)}
    for i, j in tensor:
        skew = entries[i, j] - tensor[i, j]
        scale = np.abs(tensor[i, i]) + np.abs(tensor[j, j])
        entries[i, j] = _compact(np.where(np.abs(skew) > _ROUNDING * scale, skew, 0.0))
    if any(c.any() for (i, j), c in tensor.items() if i != j):
        return _stacked(list(tensor.values()))
    along = _stacked([tensor[i, i] for i in axes])
    if not along.any():
        return None
    return along[:1].copy() if (along == along[0]).all() else along


def _compact(values: Array) -> Array:
    """Return a copy of `(cells, points)` with length 1 along each axis on which it is constant."""
    for axis in (1, 0):
        first = values.take([0], axis)
        values = first if (values == first).all() else values
    return np.array(values)


def _stacked(parts: list[Array]) -> Array:
    return np.array(np.broadcast_arrays(*parts))
