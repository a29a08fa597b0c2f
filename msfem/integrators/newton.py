"""Newton's method for an implicit step, without a Jacobian matrix."""

from collections.abc import Callable

import numpy as np

from msfem.arrays import Array
from msfem.exceptions import SolverError
from msfem.integrators.arnoldi import arnoldi
from msfem.integrators.system import System

_TOLERANCE = 1e-11  # relative to the state
_ROUNDING_FLOOR = 1e-7  # a residual that stalls below this is as small as it can be
_MOST_ITERATIONS = 40
_LINEAR_TOLERANCE = 1e-4
_NUDGE = 1e-5  # far above √ε, since a dependent basis magnifies the rounding in a difference


def newton(system: System, start: Array, t: float, dt: float) -> Array:
    """c with M (c − start) + Δt A c = Δt f(c, t).

    The residual is multiplied by (M + Δt A)⁻¹, so one factorisation serves the whole run. GMRES
    solves each linearisation, with the derivative of f from a finite difference.
    """
    drain = system.stiffness(start)

    def residual(change: Array) -> tuple[Array, Array]:
        load = system.load(start + change, t)
        return change - system.solve(dt, dt * (load - drain)), load

    change = np.zeros_like(start)
    defect, load = residual(change)
    for _ in range(_MOST_ITERATIONS):
        # Each species is measured against its own size, so that units do not matter.
        sizes = np.maximum(system.norms(start), system.norms(start + change))
        errors = system.norms(defect)
        if np.all(errors <= _TOLERANCE * sizes):
            return start + change - defect
        sizes = np.where(sizes > _TOLERANCE * errors, sizes, errors)
        sizes[sizes == 0] = np.inf
        error = float(np.linalg.norm(errors / sizes))
        if not np.isfinite(error):
            return start + defect  # the run names the species
        tolerance = max(_LINEAR_TOLERANCE * min(error, 1.0), _TOLERANCE / 2)
        direction = _gmres(system, start + change, load, -defect, sizes, t, dt, tolerance)
        # With a stiff reaction the residual far exceeds the error, which the update measures.
        update = float(np.linalg.norm(system.norms(direction) / sizes))
        if update <= _TOLERANCE:
            return start + change + direction
        found = _line_search(system, residual, change, direction, sizes, error)
        if found is None:
            if min(error, update) <= _ROUNDING_FLOOR:
                return start + change
            break
        change, defect, load = found
    raise SolverError(
        f"Newton's method did not converge in a step of {dt:.3g}: the step may have no solution. "
        "Take more steps, or, if the reaction jumps, use `imex-euler` or `exponential-euler`"
    )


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


def _gmres(
    system: System,
    c: Array,
    load: Array,
    target: Array,
    sizes: Array,
    t: float,
    dt: float,
    tolerance: float,
) -> Array:
    """x with x − Δt (M + Δt A)⁻¹ f′(c) x = target, to `tolerance` in the norm scaled by `sizes`."""
    weight = np.repeat(sizes**-2.0, [part.stop - part.start for part in system.parts])

    def apply(vector: Array, _: Array) -> Array:
        derivative = (system.load(c + _NUDGE * vector, t) - load) / _NUDGE
        return vector - system.solve(dt, dt * derivative)

    x = target
    for length, vectors, hessenberg in arnoldi(apply, lambda v: weight * system.mass(v), target):
        if not np.isfinite(hessenberg).all():
            break
        first = length * np.eye(len(hessenberg))[0]
        y = np.linalg.lstsq(hessenberg, first, rcond=None)[0]
        x = y @ vectors[:-1]
        if np.linalg.norm(hessenberg @ y - first) <= max(tolerance, 1e-6 * length):
            break
    return x
