"""Fields like those that a run will meet, from local problems on a tile of coarse cells.

With L = A + σM and no flux through the cut, a random sample is σL⁻¹M applied twice to a smooth
random field. The source and each mode of the boundary data give two more: the first and the last
of as many steps of backward Euler from zero, with Δt = 1/σ.
"""

from collections.abc import Sequence
from functools import cache, partial
from itertools import islice
from typing import NamedTuple

import numpy as np

from msfem.arrays import Array
from msfem.linalg.columns import multiply
from msfem.multiscale.adapted.interior import Interior
from msfem.multiscale.adapted.oversampling import tile_solver

_WAVES = 192
_WAVE_NUMBER = 1.6  # per coarse cell: about that of white noise under a filter half a cell wide
_FRESH = 0.3  # the weight of the noise that each later step adds
_FROM_AFAR = 0.7  # likewise in the margin, where it stands for all that lies beyond the cut
_DATA_WEIGHT = 2.0  # a run is sure to meet its data


class Samples(NamedTuple):
    """Some fields, weighted by how well the space must hold each."""

    values: Array  # (nodes, k)
    amplitudes: Array  # of their Dirichlet data, (modes, k)

    def at(self, nodes: Array) -> "Samples":
        """These on some of their nodes."""
        return self._replace(values=self.values[nodes])

    def beside(self, more: "Samples") -> "Samples":
        """These and some more, on the same nodes."""
        return Samples(*map(np.hstack, zip(self, more, strict=True)))


def draw(
    interiors: Sequence[Interior], inner: int, count: int, depth: int, tolerance: float
) -> list[Samples]:
    """The samples on the first `inner` cells of a tile; the others are its margin.

    The `count` random ones together have σ ∫ capacity u² = 1 per cell, and the others 4.
    A `depth` above 2 takes more steps, each with fresh noise, and so holds more time scales.
    """
    solve, (walls, data, amplitudes) = tile_solver(interiors, tolerance), _data(interiors)
    first, width = count + len(amplitudes.T), count + 2 * len(amplitudes.T)
    mixture = _waves(len(interiors[0].cell.box), count)[2]
    capacity = np.mean([each.cell.capacity.mean() for each in interiors])

    def first_load(interior: Interior, own: Array) -> Array:
        load = _noise(interior, mixture, width)
        load[:, count:] = np.tile(own, 2)
        return load

    def next_load(step: int, interior: Interior, u: Array, wall: Array, own: Array) -> Array:
        load = interior.weighted(u)
        if fresh := _FROM_AFAR if interior in interiors[inner:] else _FRESH * (depth > 2):
            load += _noise(interior, fresh * np.roll(mixture, step, axis=1), width)
        load[:, count:first] = own  # the first step again, as it may have been solved roughly
        load[:, first:] += interior.weighted(wall) + own
        if interior.cell.capacity.size > 1:  # a reaction's load has no capacity in it
            unit, half = interior.cell.region.unit_mass, slice(count // 2)
            load[:, half] = multiply(unit, u[:, half], factor=interior.shift * capacity)
        return load

    solutions = solve(map(first_load, interiors, data))
    for step in range(1, depth):
        solutions = solve(map(partial(next_load, step), interiors, solutions, walls, data))
    fields, squares = list(islice(solutions, inner)), np.zeros(width)
    for each, u, wall in zip(interiors, fields, walls, strict=False):
        u[:, count:] += np.tile(wall, 2)
        squares += np.einsum("n,nk,nk->k", each.masses / inner, u, u)
    squares[:count] = squares[:count].sum()
    squares[count:] *= (width - count) / _DATA_WEIGHT**2
    scales = np.where(squares > 0, squares, np.inf) ** -0.5
    amplitudes = np.hstack([np.zeros((len(amplitudes), count)), amplitudes, amplitudes]) * scales
    return [Samples(np.multiply(u, scales, out=u), amplitudes) for u in fields]


def _noise(interior: Interior, mixture: Array, width: int) -> Array:
    """σM times smooth random fields, which are the same in every tile; then zeros.

    A column of `mixture` weights plane waves, read at four points per axis and interpolated.
    """
    cell, ticks = interior.cell, np.linspace(0, 1, 4)
    dim, shapes, cubics = len(cell.box), np.ones((1, len(cell))), np.linalg.inv(np.vander(ticks))
    for s in cell.nodes.position - cell.box[:, None]:
        along = np.dot(cubics.T, [s * s * s, s * s, s, np.ones_like(s)])
        shapes = (shapes[:, None] * along).reshape(-1, len(cell))
    waves, phases, _ = _waves(dim, count := mixture.shape[1])
    points = cell.box + ticks[np.indices((4,) * dim).reshape(dim, -1).T]
    values = np.pad(np.cos(points @ waves + phases) @ mixture, ((0, 0), (0, width - count)))
    # A lumped M would be cheaper, but makes the samples rough where nothing diffuses.
    return interior.weighted(shapes.T @ values)


@cache
def _waves(dim: int, count: int) -> tuple[Array, Array, Array]:
    random = np.random.default_rng(0)
    waves = _WAVE_NUMBER * random.normal(size=(dim, _WAVES))
    return waves, random.uniform(0, 2 * np.pi, _WAVES), random.normal(size=(_WAVES, count))


def _data(interiors: Sequence[Interior]) -> tuple[list[Array], list[Array], Array]:
    """Each datum that reaches the tile: its wall values, their load and its own, its amplitudes."""
    modes = interiors[0].cell.dirichlet_modes.shape[1]
    walls, loads = [], []
    for each in interiors:
        cell = each.cell
        own = np.c_[np.zeros((len(cell), modes)), cell.flux_loads(), cell.source_loads()]
        wall = np.zeros_like(own)
        wall[cell.nodes.fixed, :modes] = cell.dirichlet_modes * (abs(cell.dirichlet_modes) > 1e-12)
        walls.append(wall)
        loads.append(own - each.matrix @ wall if wall.any() else own)
    # Scaled to a peak of 1, as the square of a source's far tail would underflow.
    peaks = np.max([np.abs(own).max(axis=0) for own in loads], axis=0)
    used, sizes = peaks > 0, np.where(np.arange(len(peaks)) < modes, 1.0, peaks)
    loads = [own[:, used] / sizes[used] for own in loads]
    return [wall[:, used] for wall in walls], loads, np.eye(modes, len(used))[:, used]
