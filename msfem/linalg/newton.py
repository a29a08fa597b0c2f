"""Newton's method for an implicit step, without a Jacobian matrix."""

from collections.abc import Callable

import numpy as np

from msfem.arrays import Array
from msfem.exceptions import SolverError
from msfem.linalg.arnoldi import gmres
from msfem.reduction.system import System

_TOLERANCE = 1e-11  # relative to the state
_ROUNDING_FLOOR = 1e-7  # a residual that stalls below this is as small as it can be
_MOST_ITERATIONS = 40
_LINEAR_TOLERANCE = 1e-4
_STIFF = 100  # the ratio of a residual to its update
_NOTHING = 1e-140  # the square of a residual below this would soon underflow
_NUDGE = 1e-5  # far above √ε, since a dependent basis magnifies the rounding in a difference


def newton(
    system: System,
    start: Array,
    t: float,
    dt: float,
    known: Array | float = 0.0,
    tolerance: float = _TOLERANCE,
) -> Array:
    """c with M (c − start) + Δt A c = Δt f(c, t) + `known`, to a `tolerance` relative to c.

    The residual is multiplied by (M + γA)⁻¹, with γ = Δt or near it, so one factorisation serves
    the whole run. GMRES solves each linearisation, with the derivative from a finite difference.
    """
    drain, shift = dt * system.stiffness(start) - known, system.cheap_shift(dt)
    tolerance = max(tolerance, _TOLERANCE)

    def explicit(change: Array) -> Array:
        load = dt * system.load(start + change, t)
        return load if shift == dt else load - (dt - shift) * system.stiffness(change)

    def residual(change: Array) -> tuple[Array, Array]:
        load = explicit(change)
        return change - system.solve(shift, load - drain), load

    def derivative(vector: Array) -> Array:
        slope = (explicit(change + _NUDGE * vector) - load) / _NUDGE
        return vector - system.solve(shift, slope, rough=tolerance > _TOLERANCE)

    change = np.zeros_like(start)
    defect, load = residual(change)
    reach = np.ones(len(system.parts))  # how far each species may move, per residual
    for _ in range(_MOST_ITERATIONS):
        # Each species is measured against its own size, so that units do not matter.
        sizes = np.max([system.norms(start), system.norms(start + change), system.floors], axis=0)
        errors = system.norms(defect)
        if np.all(errors <= tolerance * sizes):
            return _flushed(system, start + change - defect)
        guessed = sizes < _TOLERANCE * reach * errors  # as the species starts at or near zero
        scales = np.where(guessed, reach * errors, sizes)
        scales[scales == 0] = np.inf
        error = float(np.linalg.norm(errors / scales))
        if not np.isfinite(error):
            return start + defect  # the run names the species
        enough = max(_LINEAR_TOLERANCE * min(error, 1.0), tolerance / 2)
        direction = gmres(derivative, _scaled_mass(system, scales), -defect, 1e-6, enough)[0]
        if error > _STIFF * np.linalg.norm(system.norms(direction) / scales):
            direction = _shortest(system, shift, direction)
        moved = system.norms(direction)
        if (overshot := guessed & (moved < _NUDGE * scales)).any():
            reach[overshot] *= _NUDGE  # the differences were taken beyond the solution
            continue
        # With a stiff reaction the residual far exceeds the error, which the update measures.
        update = float(np.linalg.norm(moved / np.where(moved > 0, np.maximum(sizes, moved), 1.0)))
        if update <= tolerance:
            change = change + direction
            defect = residual(change)[0]
            # Taking it off also advances what is too small for GMRES to heed, if that is safe.
            is_small = np.all(system.norms(defect) <= tolerance * sizes)
            return _flushed(system, start + change - (defect if is_small else 0.0))
        found = _line_search(system, residual, change, direction, scales, error)
        if found is None:
            if min(error, update) <= _ROUNDING_FLOOR:
                return _flushed(system, start + change)
            break
        change, defect, load = found
    raise SolverError(
        f"Newton's method did not converge in a step of {dt:.3g}: the step may have no solution. "
        "Take more steps, or, if the reaction jumps, use `imex-euler` or `exponential-euler`"
    )


def _flushed(system: System, c: Array) -> Array:
    """The state, with zeros for each species that has decayed to nothing."""
    for part in system.parts:
        if np.abs(c[part]).max() < _NOTHING:
            c[part] = 0.0
    return c


def _shortest(system: System, shift: float, direction: Array) -> Array:
    """The same function with small coefficients.

    Under a stiff reaction, GMRES piles up combinations of a dependent basis that add up to
    nothing, but whose rounding does not. The ridge of each solve removes about four digits of them.
    """
    while True:
        length = np.linalg.norm(direction)
        direction = system.solve(
            shift, system.mass(direction) + shift * system.stiffness(direction)
        )
        if not np.linalg.norm(direction) < length / 10:
            return direction


def _line_search(
    system: System,
    residual: Callable[[Array], tuple[Array, Array]],
    change: Array,
    direction: Array,
    sizes: Array,
    error: float,
) -> tuple[Array, Array, Array] | None:
    for damping in 0.5 ** np.arange(1 if error <= _ROUNDING_FLOOR else 20):
        trial = change + damping * direction
        defect, load = residual(trial)
        if np.linalg.norm(system.norms(defect) / sizes) <= (1 - damping / 4) * error:
            return trial, defect, load
    return None


def _scaled_mass(system: System, sizes: Array) -> Callable[[Array], Array]:
    weight = np.repeat(sizes**-2.0, [part.stop - part.start for part in system.parts])
    return lambda vector: weight * system.mass(vector)
