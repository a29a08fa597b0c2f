"""Samples: fields like those that a run will meet, from solves on an oversampling domain.

With L = A + σM, the operator σL⁻¹M is one step of backward Euler with Δt = 1/σ. A random sample is
a smooth random field after two or more such steps. The source and each mode of the boundary data
give two more samples: the first and the last of as many steps from zero.
"""

from collections.abc import Callable, Sequence
from functools import cache, partial
from itertools import islice
from typing import NamedTuple

import numpy as np

from msfem.arrays import Array
from msfem.linalg.columns import multiply
from msfem.multiscale.adapted.interior import Interior
from msfem.multiscale.adapted.oversampling import DomainSolver

_WAVES = (
    192  # plane waves in a random field; more than there are samples, up to a tolerance of 1e-6
)
_WAVE_NUMBER = 1.6  # per coarse cell: about that of white noise under a filter half a cell wide
# The weight of the noise that each step adds at a depth above 2. Without it, further steps smooth
# away what a reaction keeps putting in, and a tight tolerance gains little.
_FRESH = 0.3
# Likewise in the margin, at any depth. It stands for all that lies beyond the domain, which reaches
# in along channels and stretched cells.
_FROM_AFAR = 0.7


class Samples(NamedTuple):
    """Some fields, weighted by how well the space must hold each."""

    values: Array  # (nodes, k)
    amplitudes: Array  # of their Dirichlet data, (modes, k)

    def at(self, nodes: Array) -> "Samples":
        """Return the samples on some of their nodes."""
        return self._replace(values=self.values[nodes])

    def beside(self, more: "Samples") -> "Samples":
        """Return these samples and some more, on the same nodes."""
        return Samples(*map(np.hstack, zip(self, more, strict=True)))


def draw(
    interiors: Sequence[Interior],
    inner: int,
    count: int,
    depth: int,
    solver: Callable[[Sequence[Interior]], DomainSolver],
) -> list[Samples]:
    """Return the samples on the first `inner` cells of a domain; the others are its margin.

    The `count` random samples together have σ ∫ capacity u² = 1 per cell, and so have those of the
    data. Each takes `depth` steps.
    """
    solve, (dirichlet, data, amplitudes) = solver(interiors), _data(interiors)
    first, width = count + len(amplitudes.T), count + 2 * len(amplitudes.T)
    mixture = _waves(len(interiors[0].cell.box), count)[2]
    capacity = np.mean([each.cell.capacity.mean() for each in interiors])

    def first_load(interior: Interior, own: Array) -> Array:
        load = _noise(interior, mixture, width)
        load[:, count:] = np.tile(own, 2)
        return load

    def next_load(step: int, interior: Interior, u: Array, fixed: Array, own: Array) -> Array:
        load = interior.weighted(u)
        if fresh := _FROM_AFAR if interior in interiors[inner:] else _FRESH * (depth > 2):
            load += _noise(interior, fresh * np.roll(mixture, step, axis=1), width)
        load[:, count:first] = own  # the first step again, as it may have been solved roughly
        load[:, first:] += interior.weighted(fixed) + own
        # A reaction's load has no capacity in it, so half of the samples go without.
        if interior.cell.capacity.size > 1:
            unit, half = interior.cell.region.unit_mass, slice(count // 2)
            load[:, half] = multiply(unit, u[:, half], factor=interior.shift * capacity)
        return load

    solutions = solve(map(first_load, interiors, data))
    for step in range(1, depth):
        solutions = solve(map(partial(next_load, step), interiors, solutions, dirichlet, data))
    fields, squares = list(islice(solutions, inner)), np.zeros(width)
    for each, u, fixed in zip(interiors, fields, dirichlet, strict=False):
        u[:, count:] += np.tile(fixed, 2)
        squares += np.einsum("n,nk,nk->k", each.masses / inner, u, u)
    squares[:count] = squares[:count].sum()
    squares[count:] *= width - count
    scales = np.where(squares > 0, squares, np.inf) ** -0.5
    amplitudes = np.hstack([np.zeros((len(amplitudes), count)), amplitudes, amplitudes]) * scales
    return [Samples(np.multiply(u, scales, out=u), amplitudes) for u in fields]


def _noise(interior: Interior, mixture: Array, width: int) -> Array:
    """Return σM times smooth random fields, the same in every domain, padded to `width` columns.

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
    """Return seeded wave vectors, phases, and the weight of each wave in each random field."""
    random = np.random.default_rng(0)
    waves = _WAVE_NUMBER * random.normal(size=(dim, _WAVES))
    return waves, random.uniform(0, 2 * np.pi, _WAVES), random.normal(size=(_WAVES, count))


def _data(interiors: Sequence[Interior]) -> tuple[list[Array], list[Array], Array]:
    """Return the Dirichlet modes, boundary fluxes and sources that reach the domain, as columns.

    The results are their Dirichlet values by cell, their loads by cell with that of those values
    included, and their amplitudes of the Dirichlet modes.
    """
    modes = interiors[0].cell.dirichlet_modes.shape[1]
    dirichlet, loads = [], []
    for each in interiors:
        cell = each.cell
        own = np.c_[np.zeros((len(cell), modes)), cell.flux_loads(), cell.source_loads()]
        fixed = np.zeros_like(own)
        fixed[cell.nodes.fixed, :modes] = cell.dirichlet_modes * (abs(cell.dirichlet_modes) > 1e-12)
        dirichlet.append(fixed)
        loads.append(own - each.matrix @ fixed if fixed.any() else own)
    # Scaled to a peak of 1, as the square of a source's far tail would underflow.
    peaks = np.max([np.abs(own).max(axis=0) for own in loads], axis=0)
    used, sizes = peaks > 0, np.where(np.arange(len(peaks)) < modes, 1.0, peaks)
    loads = [own[:, used] / sizes[used] for own in loads]
    return [fixed[:, used] for fixed in dirichlet], loads, np.eye(modes, len(used))[:, used]
