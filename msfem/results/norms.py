"""Distances between solutions."""

from collections.abc import Iterable, Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np

from msfem.arrays import Array
from msfem.estimators.measure import nodal_moments, relative, spread
from msfem.exceptions import InputError
from msfem.multiscale.grid import CoarseGrid
from msfem.reduction.reconstruction import BySpecies
from msfem.results.frame import Frame
from msfem.results.solution import Solution


class _AtTheEnd(NamedTuple):
    l2: float
    energy: float


class Errors(_AtTheEnd):
    """Relative errors of u against a reference r. It unpacks as `(l2, energy)`.

    Attributes:
        l2: ε₀ = ‖u − r‖ / ‖r‖ in L², at the end.
        energy: ε₁ = ‖√κ ∇(u − r)‖ / ‖√κ ∇r‖, at the end.
        worst: The largest ‖u − r‖ over the frames after t = 0, over the largest ‖r − r̄‖.
    """

    worst: float

    def __new__(cls, l2: float, energy: float, worst: float = np.nan) -> "Errors":
        errors = super().__new__(cls, l2, energy)
        errors.worst = worst
        return errors


def errors(solution: Solution | Frame, reference: Solution | Frame) -> BySpecies[Errors]:
    """The errors of each species, between two solutions or two frames.

    `l2` and `energy` are those of the last frame, and `worst` covers all times that both have.
    """
    ours, theirs = _frame(solution, "solution"), _frame(reference, "reference")
    mesh, other = ours.layout.fine.mesh, theirs.layout.fine.mesh
    if not (np.array_equal(mesh.p, other.p) and np.array_equal(mesh.t, other.t)):
        raise InputError("solution and reference must be on the same mesh")
    is_steady = ours.layout.is_steady or theirs.layout.is_steady
    if not is_steady and abs(ours.time - theirs.time) > 1e-9 * ours.time:
        raise InputError(f"solution is at t = {ours.time:g}, but reference at {theirs.time:g}")
    result: BySpecies[Errors] = BySpecies()
    for name, grid in ours.layout.grids.items():
        exact = theirs[name]
        fields = np.array([ours[name] - exact, exact])
        squares = nodal_moments(grid.partition, fields)[1], [energy(grid, each) for each in fields]
        l2, slopes = (float(relative(*np.sqrt(pair))) for pair in squares)
        pairs = chain(_earlier(solution, reference), [(ours, theirs)])
        result[name] = Errors(l2, slopes, _worst(pairs, name, exact.mean()))
    return result


def energy(grid: CoarseGrid, values: Array) -> float:
    """∫ κ |∇u|²."""
    return sum(cell.region.energy(cell.diffusion, values[cell.region.nodes]) for cell in grid.cells)


def _worst(pairs: Iterable[tuple[Frame, Frame]], name: str, level: float) -> float:
    """`level` is near the reference, so that an offset costs no digits."""
    table = [
        nodal_moments(
            ours.layout.partition, np.array([ours[name] - theirs[name], theirs[name] - level])
        )
        for ours, theirs in pairs
    ]
    differences, references = np.transpose(table)
    return float(relative(np.sqrt(differences[1].max()), spread(references)))


def _earlier(
    solution: Solution | Frame, reference: Solution | Frame
) -> Iterator[tuple[Frame, Frame]]:
    """The frames that both have between the first and the last."""
    if isinstance(solution, Solution) and isinstance(reference, Solution):
        times = reference.times
        for t in solution.times[1:-1]:
            if np.abs(times - t).min() <= 1e-9 * times[-1]:
                yield solution.at(t), reference.at(t)


def _frame(value: Solution | Frame, name: str) -> Frame:
    if not isinstance(value, Solution | Frame):
        raise InputError(f"{name} must be a Solution or one of its frames, not {value!r}")
    return value.at(value.times[-1]) if isinstance(value, Solution) else value
