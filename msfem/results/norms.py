"""Distances between solutions."""

from typing import NamedTuple

import numpy as np

from msfem.arrays import Array
from msfem.exceptions import InputError
from msfem.patches.grid import CoarseGrid
from msfem.projection.layout import BySpecies
from msfem.results.frame import Frame
from msfem.results.solution import Solution


class Errors(NamedTuple):
    """Relative errors of u against a reference r."""

    l2: float
    """ε₀ = ‖u − r‖ / ‖r‖ in L²."""
    energy: float
    """ε₁ = ‖√κ ∇(u − r)‖ / ‖√κ ∇r‖."""


def errors(solution: Solution | Frame, reference: Solution | Frame) -> BySpecies[Errors]:
    """ε₀ and ε₁ of each species, at the last frame of two solutions or between two frames."""
    ours, theirs = _frame(solution, "solution"), _frame(reference, "reference")
    mesh, other = ours.layout.fine.mesh, theirs.layout.fine.mesh
    if not (np.array_equal(mesh.p, other.p) and np.array_equal(mesh.t, other.t)):
        raise InputError("solution and reference must be on the same mesh")
    if abs(ours.time - theirs.time) > 1e-9 * ours.time:
        raise InputError(f"solution is at t = {ours.time:g}, but reference at {theirs.time:g}")
    result: BySpecies[Errors] = BySpecies()
    for name, grid in ours.layout.grids.items():
        exact = theirs[name]
        difference = ours[name] - exact
        ratios = (_relative(norm(grid, difference), norm(grid, exact)) for norm in (_l2, energy))
        result[name] = Errors(*ratios)
    return result


def energy(grid: CoarseGrid, values: Array) -> float:
    """∫ κ |∇u|²."""
    return sum(cell.region.energy(cell.diffusion, values[cell.region.nodes]) for cell in grid.cells)


def _l2(grid: CoarseGrid, values: Array) -> float:
    regions = grid.partition.regions
    return sum(values[each.nodes] @ (each.unit_mass @ values[each.nodes]) for each in regions)


def _relative(error: float, size: float) -> float:
    if error == 0:
        return 0.0
    return float(np.sqrt(error / size)) if size else np.inf


def _frame(value: Solution | Frame, name: str) -> Frame:
    if not isinstance(value, Solution | Frame):
        raise InputError(f"{name} must be a Solution or one of its frames, not {value!r}")
    return value.at(value.times[-1]) if isinstance(value, Solution) else value
