"""Integrals of the difference between a finite element solution and a function."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache
from itertools import product
from typing import Any

import numpy as np
from scipy.special import roots_jacobi

from msfem.arguments import arity, check_values, real_array, unknown_name
from msfem.arrays import Array
from msfem.exceptions import InputError
from msfem.fem.quadrature import Rule, circumferences, rule
from msfem.fem.tensors import applied, diagonal
from msfem.multiscale.grid import CoarseGrid

# By dimension. Three integrate the square of the error's leading term exactly; a fourth is cheap
# in 2D, and serves a mesh that hardly resolves the function.
_POINTS_PER_AXIS = {1: 4, 2: 4, 3: 3}
_POINTS_AT_ONCE = 2**17  # bounds the memory
# Of central differences, in units of the cell. It balances truncation and rounding near 1e-9, and
# keeps every point in its cell, so that the function may have kinks between cells.
_DIFFERENCE = 1e-4

Field = Callable[[Array], Array]


class ExactSolution:
    """A user's `f(x)` or `f(x, t)` for all species, or a dict of such functions by species.

    Attributes:
        names: The species that it gives values for.
    """

    def __init__(self, given: Any, species: Sequence[str], x: Array, t: float) -> None:
        """The function is tried at the points `x` and the time `t`, to see what it returns."""
        self._given, self._species = given, list(species)
        listed = given if isinstance(given, Mapping) else _call(given, x, t)
        chosen = list(listed) if isinstance(listed, Mapping) else self._species
        if not chosen:
            raise InputError("reference must give values for at least one species")
        for name in chosen:
            if name not in self._species:
                raise unknown_name("species", name, self._species)
        self.names = [name for name in self._species if name in chosen]
        for name in self.names:
            self.values(name, x, t)

    def values(self, name: str, x: Array, t: float) -> Array:
        """Return one species' values at points of shape `(dim, cells, points)`."""
        shape = x.shape[1:]
        if isinstance(self._given, Mapping):
            own = _call(self._given[name], x, t)
        elif isinstance(result := _call(self._given, x, t), Mapping):
            own = result[name]
        else:
            is_listed = isinstance(result, list | tuple) or np.ndim(result) in (1, x.ndim)
            rows = result if is_listed else [result]
            if len(rows) != len(self._species):
                raise InputError(
                    f"reference must return a row for each of the {len(self._species)} species, "
                    f"or a dict by name; it returned {len(rows)}"
                )
            own = rows[self._species.index(name)]
        values = real_array(own, "reference")
        if values.shape not in ((), shape):
            raise InputError(
                f"reference returned shape {values.shape} for x of shape {x.shape}; "
                f"for each species it must return a number or shape {shape}"
            )
        check_values(values, "reference", "finite", x)
        return np.broadcast_to(values, shape)


def moments(grid: CoarseGrid, u: Array, exact: Field, offset: float) -> Array:
    """Return the means and mean squares of u − r and r − offset, as `(2 powers, 2 fields)`."""
    sums, volume = np.zeros((2, 2)), 0.0
    for gauss, corners, values, _ in _batches(grid, u):
        dx = _geometry(grid, gauss, corners)[2]
        r = exact(corners @ gauss.values) - offset
        fields = np.array([(values - offset) @ gauss.values - r, r])
        sums += [(fields * dx).sum(axis=(1, 2)), (fields**2 * dx).sum(axis=(1, 2))]
        volume += dx.sum()
    return sums / volume


def energies(grid: CoarseGrid, u: Array, exact: Field) -> Array:
    """Return ∫ κ|∇(u − r)|² and ∫ κ|∇r|², with ∇r from central differences within each cell."""
    sums = np.zeros(2)
    for gauss, corners, values, diffusion in _batches(grid, u):
        x, (tangents, duals, dx) = corners @ gauss.values, _geometry(grid, gauss, corners)
        steps = _DIFFERENCE * tangents
        of_r = np.array([exact(x + step) - exact(x - step) for step in steps]) / (2 * _DIFFERENCE)
        of_u = (values - values[:, :1]) @ gauss.gradients
        for number, on_reference_cell in enumerate((of_u - of_r, of_r)):
            gradient = np.einsum("adeq,aeq->deq", duals, on_reference_cell)
            sums[number] += (applied(diffusion, gradient) * gradient * dx).sum()
    return np.maximum(sums, 0.0)


def _call(function: Any, x: Array, t: float) -> Any:
    if not callable(function):
        raise InputError(f"reference must hold a function for each species, not {function!r}")
    return function(*(x, float(t))[: arity(function, ("x", "t"), "reference")])


def _batches(grid: CoarseGrid, u: Array) -> Iterator[tuple[Rule, Array, Array, Array]]:
    """Yield the rule, and for some fine cells their corners, the values there, and κ.

    The shapes are `(dim, cells, corners)`, `(cells, corners)` and `(components, cells, points)`.
    """
    for cell in grid.cells:
        region, gauss = cell.region, _gauss_rule(cell.region.element)
        size, values = _POINTS_AT_ONCE // len(gauss.weights), u[region.nodes]
        for start in range(0, len(region.cells), size):
            at = slice(start, start + size)
            nodes = region.connectivity[:, at].T
            diffusion = cell.diffusion[:, at] if cell.diffusion.shape[1] > 1 else cell.diffusion
            diffusion = _interpolated(diffusion, rule(region.element), gauss)
            yield gauss, region.points[:, nodes], values[nodes], diffusion


def _geometry(grid: CoarseGrid, gauss: Rule, corners: Array) -> tuple[Array, Array, Array]:
    """Return ∂x/∂ξₐ and ∇ξₐ, each `(a, dim, cells, points)`, and the weights `(cells, points)`.

    The inverse comes from cofactors, as LAPACK is slow on many small matrices.
    """
    tangents = (corners - corners[..., :1]) @ gauss.gradients[:, None]
    if len(tangents) == 1:
        cofactors = np.ones_like(tangents)
    elif len(tangents) == 2:
        (a, b), (c, d) = tangents
        cofactors = np.array([[d, -c], [-b, a]])
    else:
        cofactors = np.array([np.cross(tangents[a - 2], tangents[a - 1], axis=0) for a in range(3)])
    determinant = (tangents[0] * cofactors[0]).sum(axis=0)
    dx = np.abs(determinant) * gauss.weights
    if grid.equation.fine.axisymmetric:
        dx *= circumferences(corners[0] @ gauss.values)
    return tangents, cofactors / determinant, dx


def _interpolated(diffusion: Array, old: Rule, new: Rule) -> Array:
    """Return κ at the points of another rule; its mean in cells where it is too steep for that."""
    if diffusion.shape[2] == 1:
        return diffusion
    values = diffusion @ np.linalg.lstsq(old.values, new.values)[0]
    is_steep = diagonal(values).min(axis=(0, 2)) < 0
    return np.where(is_steep[:, None], diffusion.mean(axis=2, keepdims=True), values)


@cache
def _gauss_rule(element: Any) -> Rule:
    """Return a product Gauss rule; on a simplex, the conical product rule (Stroud, 1971).

    Unlike some of scikit-fem's rules, it has positive weights and no point on the boundary.
    """
    corners, dim = element.doflocs.shape
    is_simplex = corners == dim + 1
    axes = []
    for axis in range(dim):
        power = dim - 1 - axis if is_simplex else 0
        roots, weights = roots_jacobi(_POINTS_PER_AXIS[dim], power, 0)
        axes.append(np.column_stack([(roots + 1) / 2, weights / 2 ** (power + 1)]))
    points, weights = np.array(list(product(*axes))).T
    if is_simplex:
        points[1:] *= np.cumprod(1 - points[:-1], axis=0)
    shapes = [element().lbasis(points, corner) for corner in range(corners)]
    values, gradients = (np.array(part) for part in zip(*shapes, strict=True))
    return Rule(points, weights.prod(axis=0), values, gradients.swapaxes(0, 1))
