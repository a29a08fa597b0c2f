"""The error of a solution against another, or against a function."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from msfem.arrays import Array, relative
from msfem.estimators.measure import nodal_moments, spread
from msfem.exceptions import InputError
from msfem.multiscale.grid import CoarseGrid
from msfem.reduction.reconstruction import BySpecies
from msfem.results import exact_solution
from msfem.results.frame import Frame
from msfem.results.prolongation import prolongation
from msfem.results.solution import Solution

Reference: TypeAlias = Solution | Frame | Callable[..., Any] | Mapping[str, Callable[..., Any]]

_SAME_TIME = 1e-9  # relative; as in `Solution.at`


class _AtTheEnd(NamedTuple):
    l2: float
    energy: float


class Errors(_AtTheEnd):
    """Relative errors of u against a reference r. It unpacks as `(l2, energy)`.

    Attributes:
        l2: ε₀ = ‖u − r‖ / ‖r‖ in L², at the end.
        energy: ε₁ = ‖√κ ∇(u − r)‖ / ‖√κ ∇r‖, at the end.
        worst: The largest ‖u − r‖ over the frames after t = 0, over the largest ‖r − r̄‖, where r̄
            is the mean of r over the domain and those frames.
    """

    worst: float

    def __new__(cls, l2: float, energy: float, worst: float = np.nan) -> "Errors":
        errors = super().__new__(cls, l2, energy)
        errors.worst = worst
        return errors


def errors(solution: Solution | Frame, reference: Reference) -> BySpecies[Errors]:
    """Return the relative errors of each species: `.l2`, `.energy` and `.worst`.

    `l2` and `energy` are those of the last frame, and `worst` covers all times that both have.

    Args:
        solution: A solution, or one of its frames.
        reference: Another solution or frame, or a function. If the two meshes differ, one must be
            a refinement of the other, and the integrals are taken on the finer. A function is
            `f(x, t)` or `f(x)`, and is integrated by a Gauss rule; a steady state has t = 0. For
            several species it returns a row for each or a dict by name, or is a dict of functions.

    Examples:
        >>> def exact(x, t):
        ...     return np.exp(-2 * np.pi**2 * t) * np.sin(np.pi * x).prod(axis=0)
        >>> u = msfem.Species("u", initial=lambda x: exact(x, 0))
        >>> for n in (8, 16):
        ...     solution = msfem.solve(msfem.Problem(msfem.box((n, n)), [u]), 0.05, 1)
        ...     l2, energy = msfem.errors(solution, exact)["u"]
        ...     print(f"{l2:.3f} {energy:.2f}")
        0.039 0.12
        0.010 0.06
    """
    if not isinstance(solution, Solution | Frame):
        raise InputError(f"solution must be a Solution or one of its frames, not {solution!r}")
    check_reference(reference)
    if isinstance(reference, Solution | Frame):
        return _against_solution(solution, reference)
    return _against_function(solution, reference)


def check_reference(reference: Any) -> None:
    """Refuse what is no reference for `errors`."""
    if not (isinstance(reference, Solution | Mapping) or callable(reference)):
        raise InputError(
            "reference must be a Solution, one of its frames, or a function f(x, t); "
            f"not {reference!r}"
        )


def energy(grid: CoarseGrid, values: Array) -> float:
    """Return ∫ κ |∇u|² of nodal values."""
    return sum(cell.region.energy(cell.diffusion, values[cell.region.nodes]) for cell in grid.cells)


def _against_solution(solution: Solution | Frame, reference: Solution | Frame) -> BySpecies[Errors]:
    ours, theirs = _last(solution), _last(reference)
    is_steady = ours.layout.is_steady or theirs.layout.is_steady
    if not is_steady and abs(ours.time - theirs.time) > _SAME_TIME * ours.time:
        raise InputError(f"solution is at t = {ours.time:g}, but reference at {theirs.time:g}")
    finer, maps = _on_one_mesh(ours, theirs)
    partition = finer.layout.partition

    def fields(pair: tuple[Frame, Frame], name: str) -> Array:
        u, r = (move(frame[name]) for move, frame in zip(maps, pair, strict=True))
        return np.array([u - r, r])

    result: BySpecies[Errors] = BySpecies()
    for name in ours:
        last = fields((ours, theirs), name)
        shift = np.array([[0.0], [last[1].mean()]])
        pairs = _earlier_pairs(solution, reference)
        table = [nodal_moments(partition, fields(pair, name) - shift) for pair in pairs]
        table.append(nodal_moments(partition, last - shift))
        energies = np.array([energy(finer.layout.grids[name], each) for each in last])
        result[name] = _relative(table, shift[1, 0], energies)
    return result


def _against_function(solution: Solution | Frame, function: Any) -> BySpecies[Errors]:
    last = _last(solution)
    trial = last.layout.fine.quadrature_points(np.arange(min(5, last.layout.fine.cell_count)))
    exact = exact_solution.ExactSolution(function, list(last), trial, last.time)
    earlier = solution.times[1:-1] if isinstance(solution, Solution) else ()
    result: BySpecies[Errors] = BySpecies()
    for name in exact.names:
        grid, offset = last.layout.grids[name], float(last[name].mean())
        table = []
        for t in (*earlier, last.time):
            u = (solution.at(t) if isinstance(solution, Solution) else last)[name]
            field = partial(exact.values, name, t=t)
            table.append(exact_solution.moments(grid, u, field, offset))
        result[name] = _relative(table, offset, exact_solution.energies(grid, u, field))
    return result


def _relative(table: list[Array], offset: float, energies: Array) -> Errors:
    """Return the errors from integrals of u − r and r.

    Args:
        table: For each frame, the means and mean squares of u − r and r − offset.
        offset: A constant near r, without which a large mean would cost the spread its digits.
        energies: ∫ κ|∇·|² of u − r and r at the last frame.
    """
    differences, references = np.transpose(table)
    mean, square = references[:, -1]
    size = np.sqrt(max(square - mean**2, 0.0) + (mean + offset) ** 2)
    return Errors(
        float(relative(np.sqrt(differences[1, -1]), size)),
        float(relative(*np.sqrt(energies))),
        float(relative(np.sqrt(differences[1].max()), spread(references))),
    )


def _on_one_mesh(ours: Frame, theirs: Frame) -> tuple[Frame, list[Callable[[Array], Array]]]:
    """Return the frame with the finer mesh, and the map of each one's nodal values to that mesh."""
    mesh, other = ours.layout.fine.mesh, theirs.layout.fine.mesh
    if np.array_equal(mesh.p, other.p) and np.array_equal(mesh.t, other.t):
        return ours, [np.asarray, np.asarray]
    own, others = ours.layout.partition, theirs.layout.partition
    if mesh.t.shape[1] <= other.t.shape[1]:
        return theirs, [prolongation(own, others).interpolate, np.asarray]
    return ours, [np.asarray, prolongation(others, own).interpolate]


def _earlier_pairs(
    solution: Solution | Frame, reference: Solution | Frame
) -> Iterator[tuple[Frame, Frame]]:
    """Yield the frames that both have between the first and the last."""
    if isinstance(solution, Solution) and isinstance(reference, Solution):
        times = reference.times
        for t in solution.times[1:-1]:
            if np.abs(times - t).min() <= _SAME_TIME * times[-1]:
                yield solution.at(t), reference.at(t)


def _last(value: Solution | Frame) -> Frame:
    return value.at(value.times[-1]) if isinstance(value, Solution) else value
