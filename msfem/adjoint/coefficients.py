"""From derivatives by fine matrices to those by a coefficient, in the shape that it was given."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from msfem.arrays import Array
from msfem.fem.corners import Corners
from msfem.fem.equation import Equation
from msfem.fem.initial import at_corners
from msfem.fem.mesh import FineMesh
from msfem.fem.region import Region
from msfem.fem.tensors import dispersed
from msfem.fem.terms import Diffusion, EdgeConvection
from msfem.multiscale.grid import CoarseGrid
from msfem.problem.coefficients import Coefficient, Diagonal, FrozenDict, Sum, Tensor
from msfem.problem.fields import QuadratureValues, is_at_quadrature_points
from msfem.problem.flow import Dispersion, PointSources
from msfem.problem.series import Series
from msfem.threads import in_threads

# From a change of a coefficient, `(components, cells, points)`, to what each fine cell contributes.
ByCell = Callable[[Array], Array]
ONE = np.ones((1, 1, 1))


def by_diffusion(grid: CoarseGrid, entries: Sequence[Array]) -> ByCell:
    """Return the derivative by the diffusion, from that by the entries of A."""
    slopes = grid.equation.fine.scheme.added_per_conductance(grid.equation)

    def of(change: Array, region: Region, own: Array) -> Array:
        terms: list[Any] = [Diffusion(change := region.cut(change))]
        if slopes is not None:
            terms.append(EdgeConvection(region.cut(slopes) * region.conductances(change)))
        return region.contracted(own, terms)

    return partial(_by_cell, grid, entries, of)


def by_weight(grid: CoarseGrid, entries: Sequence[Array]) -> ByCell:
    """Return the derivative by the weight of a mass matrix, from that by its entries."""
    return partial(
        _by_cell, grid, entries, lambda w, region, own: region.contracted(own, region.cut(w))
    )


def by_source(grid: CoarseGrid, field: Array) -> ByCell:
    """Return the derivative by a density, from that by the load at each node."""
    regions = grid.partition.regions
    return by_weight(grid, [field[each.nodes][each.unit_mass.indices] for each in regions])


def by_capacity(
    equation: Equation, of_matrix: ByCell, initial: Coefficient, nodal: Array
) -> ByCell:
    """Return that of M, plus the effect on initial values that are means weighted by capacity.

    Args:
        nodal: The derivative by the initial values at the nodes.
    """
    if (values := at_corners(fine := equation.fine, initial, "initial")) is None:
        return of_matrix
    corners, values = Corners.of(fine, np.arange(fine.cell_count)), values.T.ravel()
    amounts = corners.integrals(fine, equation.capacity)
    totals = np.bincount(corners.nodes, amounts)
    means = np.bincount(corners.nodes, amounts * values) / totals
    slopes = (nodal / totals)[corners.nodes] * (values - means[corners.nodes])
    return lambda change: (
        of_matrix(change) + np.bincount(corners.cells, slopes * corners.integrals(fine, change))
    )


def shaped(
    equation: Equation, given: Coefficient, by_cell: ByCell, wells: Array | None = None
) -> Any:
    """Return the derivative by a frozen coefficient; for a function, by adding to it in each cell.

    Args:
        wells: The derivatives by the rates of `PointSources`.
    """
    fine = equation.fine

    def inner(entry: Coefficient, embed: Callable[[Array], Array] = lambda change: change) -> Any:
        return shaped(equation, entry, lambda change: by_cell(embed(change)), wells)

    match given:
        case Mapping():
            parts = _masks(fine, given).items()
            return {
                part: shaped(equation, given[part], partial(_masked, by_cell, mask))
                for part, mask in parts
            }
        case Diagonal() | Tensor():
            units = np.eye(len(given.entries))[..., None, None]
            own = [
                inner(entry, unit.__mul__) for entry, unit in zip(given.entries, units, strict=True)
            ]
            rows = [own[k : k + fine.dim] for k in range(0, len(own), fine.dim)]
            return Diagonal(*own) if isinstance(given, Diagonal) else Tensor(rows)
        case Dispersion():
            flow, none = equation.velocity_at(0.0), 0 * ONE
            return Dispersion(
                inner(given.longitudinal, lambda change: dispersed(change, none, none, flow)),
                inner(given.transverse, lambda change: dispersed(none, change, none, flow)),
                inner(given.molecular),
            )
        case PointSources():
            return wells
        case Sum():
            own = [*map(inner, (spread := given.on(fine.mesh)).terms), *[wells] * bool(given.wells)]
            return own[0] if spread.terms and spread.terms[0] is given.stacked else own
        case np.ndarray() if is_at_quadrature_points(given, fine.mesh):
            changes = (fine.evaluate(each, "a change") for each in _at_one_point(given))
            return np.column_stack(list(map(by_cell, changes)))
    return _from_cells(fine, given, by_cell(ONE))


def shaped_initial(equation: Equation, given: Coefficient, nodal: Array) -> Any:
    """Return the derivative by frozen initial data, from that by their nodal values."""
    fine = equation.fine
    if not isinstance(given, Mapping) and np.ndim(given) < 2:
        return float(nodal.sum()) if isinstance(given, float) else nodal
    corners = Corners.of(fine, np.arange(fine.cell_count))
    shares = nodal[corners.nodes] * corners.shares(fine, equation.capacity)

    def of(entry: Coefficient, own: Array) -> Any:
        if callable(entry) or np.ndim(entry) == 1:
            return np.bincount(corners.nodes, own)
        if isinstance(entry, float) or fine.is_raster(entry):
            return _from_cells(fine, entry, np.bincount(corners.cells, own))
        changes: Any = (at_corners(fine, each, "a change") for each in _at_one_point(entry))
        return np.column_stack([np.bincount(corners.cells, own * c.T.ravel()) for c in changes])

    if not isinstance(given, Mapping):
        return of(given, shares)
    masks = _masks(fine, given).items()
    return {part: of(given[part], shares * mask[corners.cells]) for part, mask in masks}


def _from_cells(fine: FineMesh, given: Coefficient, values: Array) -> Any:
    """Return the derivative by a number, a raster or a flat array, from those in the cells."""
    if isinstance(given, float | Series):
        return float(values.sum())
    if not fine.is_raster(given):
        return values
    index = fine.pixels(given.shape, fine.centres)
    flat = np.ravel_multi_index(index, given.shape)
    return np.bincount(flat, values, given.size).reshape(given.shape)


def _at_one_point(values: Array) -> list[Array]:
    """Return, for each point of a quadrature rule, values that are 1 there and else zero."""
    units = np.eye(values.shape[1])
    return [np.broadcast_to(each, values.shape).view(QuadratureValues) for each in units]


def _masks(fine: FineMesh, parts: Mapping[str, Any]) -> dict[str, Array]:
    """Return the cells that each subdomain's value is used in; where two overlap, the later's."""
    owner = np.full(fine.cell_count, -1)
    for number, part in enumerate(parts):
        owner[FrozenDict(fine.mesh.subdomains)[part]] = number
    return {part: owner == number for number, part in enumerate(parts)}


def _masked(by_cell: ByCell, mask: Array, change: Array) -> Array:
    return by_cell(change) * mask


def _by_cell(
    grid: CoarseGrid,
    entries: Sequence[Array],
    of: Callable[[Array, Region, Array], Array],
    change: Array,
) -> Array:
    regions, result = grid.partition.regions, np.empty(grid.equation.fine.cell_count)

    def fill(k: int) -> None:
        result[regions[k].cells] = of(change, regions[k], entries[k])

    in_threads(fill, len(regions), len(result))
    return result
