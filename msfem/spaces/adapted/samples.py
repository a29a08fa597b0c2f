"""Fields like those that a run will meet, from local problems on a tile of coarse cells.

With L = A + σM and no flux through the cut, a random sample is σL⁻¹M applied twice to a smooth
random field. The source and each mode of the boundary data give two more: the first two steps of
backward Euler from zero, with Δt = 1/σ.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from msfem.arrays import Array
from msfem.local_solvers.columns import dots, multiply
from msfem.patches.cell import CoarseCell
from msfem.spaces.adapted.interior import Interior
from msfem.spaces.adapted.tile import Fields, tile_solver

_WAVES = 192
_WAVE_NUMBER = 1.6  # per coarse cell: about that of white noise under a filter half a cell wide


class Samples(NamedTuple):
    """Some fields, weighted by how well the space must hold each."""

    values: Array  # (nodes, k)
    amplitudes: Array  # of their Dirichlet data, (modes, k)

    def __or__(self, other: "Samples") -> "Samples":
        return Samples(*map(np.hstack, zip(self, other, strict=True)))


def draw(interiors: Sequence[Interior], count: int, tolerance: float) -> list[Samples]:
    """The samples on each cell of a tile.

    The `count` random ones together have σ ∫ capacity u² = 1 per cell, and so have all others.
    """
    solve = tile_solver(interiors, tolerance)
    walls, data, amplitudes = _data(interiors)
    noise = _noise([each.cell for each in interiors], count)
    once = solve(
        [
            np.hstack([multiply(each.mass, field), own])
            for each, field, own in zip(interiors, noise, data, strict=True)
        ],
        None,
    )
    loads = []
    capacity = np.mean([each.cell.capacity.mean() for each in interiors])
    for each, u, wall, own in zip(interiors, once, walls, data, strict=True):
        stored = multiply(each.mass, u)
        stored[:, count:] += multiply(each.mass, wall) + own
        if each.cell.capacity.size > 1:  # a reaction's load has no capacity in it
            unit, half = each.cell.region.unit_mass, slice(count // 2)
            stored[:, half] = multiply(unit, u[:, half], factor=each.shift * capacity)
        loads.append(np.hstack([stored, own]))  # the first step again, as it may have been rough
    once = [np.hstack([u, u[:, count:]]) for u in once]
    twice, squares = solve(loads, once), np.zeros(loads[0].shape[1])
    for each, u, wall in zip(interiors, twice, walls, strict=True):
        u[:, count:] += np.tile(wall, 2)
        squares += dots(u, multiply(each.mass, u)) / len(interiors)
    squares[:count], squares[count:] = squares[:count].sum(), squares[count:] * len(squares[count:])
    scales = np.where(squares > 0, squares, np.inf) ** -0.5
    amplitudes = np.hstack([np.zeros((len(amplitudes), count)), amplitudes, amplitudes]) * scales
    return [Samples(np.multiply(u, scales, out=u), amplitudes) for u in twice]


def _noise(cells: Sequence[CoarseCell], count: int) -> Iterator[Array]:
    """Sums of plane waves in each cell, `(nodes, count)`; they are the same in every tile.

    They are smooth enough to be read at four points per axis, and interpolated.
    """
    random, dim = np.random.default_rng(0), len(cells[0].box)
    waves = _WAVE_NUMBER * random.normal(size=(dim, _WAVES))
    phases, mixture = random.uniform(0, 2 * np.pi, _WAVES), random.normal(size=(_WAVES, count))
    ticks = np.linspace(0, 1, 4)
    points, cubics = (
        ticks[np.indices((4,) * dim).reshape(dim, -1).T],
        np.linalg.inv(np.vander(ticks)),
    )
    for cell in cells:
        shapes = np.ones((1, len(cell)))
        for s in cell.nodes.position - cell.box[:, None]:
            along = np.dot(cubics.T, [s * s * s, s * s, s, np.ones_like(s)])
            shapes = (shapes[:, None] * along).reshape(-1, len(cell))
        yield np.dot(shapes.T, np.cos((cell.box + points) @ waves + phases) @ mixture)


def _data(interiors: Sequence[Interior]) -> tuple[Fields, Fields, Array]:
    """Each datum that reaches the tile: its wall values, their load and its own, its amplitudes."""
    modes = interiors[0].cell.dirichlet_modes.shape[1]
    walls, loads = [], []
    for each in interiors:
        cell = each.cell
        own = np.c_[np.zeros((len(cell), modes)), cell.flux_loads(), cell.region.load(cell.source)]
        wall = np.zeros_like(own)
        wall[cell.nodes.fixed, :modes] = cell.dirichlet_modes * (abs(cell.dirichlet_modes) > 1e-12)
        walls.append(wall)
        loads.append(own - each.matrix @ wall if wall.any() else own)
    # Scaled to a peak of 1, as the square of a source's far tail would underflow.
    peaks = np.max([np.abs(own).max(axis=0) for own in loads], axis=0)
    used, sizes = peaks > 0, np.where(np.arange(len(peaks)) < modes, 1.0, peaks)
    loads = [own[:, used] / sizes[used] for own in loads]
    return [wall[:, used] for wall in walls], loads, np.eye(modes, len(used))[:, used]
