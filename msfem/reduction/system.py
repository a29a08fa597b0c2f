"""The ordinary differential equation that an integrator advances."""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from itertools import pairwise

import numpy as np

from msfem.arrays import Array, Solve
from msfem.exceptions import SolverError
from msfem.linalg.operator import Operator
from msfem.linalg.phi import phi_action
from msfem.linalg.shifts import Shifts

_PARTS, _MOST_SPLITS = 8, 2


class System:
    """M c′ + A c = f(c, t). The species follow each other in c, and only f couples them.

    M may be singular to rounding, so solve with `solve` and measure with `norms`.

    Attributes:
        parts: The slice of c that each species has.
        accuracy: The relative error allowed to `phi`, unless an integrator asks for less.
        floors: By species, a norm that the rounding in f is relative to, however small c is.
    """

    def __init__(
        self,
        operators: Sequence[Operator],
        interior_load: Callable[[Array, float], Array],
        boundary_load: Callable[[float], Array],
        accuracy: float,
        shifts: Shifts,
        floors: Array,
        damping: Callable[[Array, float, float], Array] | None = None,
    ) -> None:
        self._interior_load, self._boundary_load = interior_load, boundary_load
        ends = np.cumsum([0, *(operator.mass.shape[0] for operator in operators)])
        self.parts = [slice(*pair) for pair in pairwise(ends)]
        self._each = list(zip(operators, self.parts, strict=True))
        self.accuracy, self.floors, self._damping = accuracy, floors, damping
        self._shifts, self._solvers = shifts, lru_cache(2)(partial(_solvers, operators))

    def mass(self, c: Array) -> Array:
        """M c."""
        return np.concatenate([operator.apply_mass(c[part]) for operator, part in self._each])

    def stiffness(self, c: Array) -> Array:
        """A c."""
        return np.concatenate([operator.apply_stiffness(c[part]) for operator, part in self._each])

    def load(self, c: Array, t: float, *, boundary_time: float | None = None) -> Array:
        """f(c, t): the reaction, the sources, and the boundary data of `boundary_time` or t."""
        boundary = self._boundary_load(t if boundary_time is None else boundary_time)
        return self._interior_load(c, t) + boundary

    def boundary_load(self, t: float) -> Array:
        """The part of f that comes from boundary data. It is as stiff as A."""
        return self._boundary_load(t)

    def solve(self, shift: float, load: Array, *, rough: bool = False) -> Array:
        """(M + shift · A)⁻¹ load. The factorisations of the latest few shifts are kept.

        `rough` lets an iterative solver stop at a relative error of `accuracy`.
        """
        near = self._shifts.for_solve(shift)
        solvers = self._solvers(near, self.accuracy if rough or near != shift else 0.0)
        if near != shift:
            pairs = zip(self._each, solvers, strict=True)
            tolerance = self.accuracy / (1 if self._shifts.borrowed else 1000)
            solvers = [each.iterated(shift, solve, tolerance) for (each, _), solve in pairs]
        parts = zip(solvers, self.parts, strict=True)
        return np.concatenate([solve(load[part]) for solve, part in parts])

    def cheap_shift(self, shift: float) -> float:
        """A shift near this one for which `solve` is direct; mostly the same one."""
        return self._shifts.for_solve(shift)

    def norms(self, c: Array) -> Array:
        """The L² norm of each species."""
        return np.array([operator.norm(c[part]) for operator, part in self._each])

    def negligible(self, c: Array) -> Array:
        """`scales` for `phi`: near a steady state, a change need not match its own tiny size."""
        return 1e-3 * self.norms(c)

    def response(self, load: Array, c: Array, t: float, dt: float) -> Array:
        """Δt φ₁(−Δt M⁻¹A) M⁻¹ load: the change in a step from c at time t.

        In a monotone problem with a reaction it is τ φ₁(−τ (M⁻¹A + s/Δt)) M⁻¹ load, with the s that
        keeps its bounds. τ = −Δt ln(1 − s) / s then keeps the mass, and s = 1 is an implicit step.
        """
        damping = self._damping(c, t, dt) if self._damping else np.zeros(len(self.parts))
        changes = []
        for number, (s, floor) in enumerate(zip(damping, self.negligible(c) / dt, strict=True)):
            span = -dt * np.log1p(-min(s, 1 - 1e-14)) / s if s else dt
            own = load[self.parts[number]]
            changes.append(self._driven(number, own, dt, span, s / dt, floor, _MOST_SPLITS))
        return np.concatenate(changes)

    def phi(
        self,
        load: Array,
        dt: float,
        terms: Sequence[tuple[int, float]] = ((1, 1.0),),
        *,
        tolerance: float = 1.0,
        scales: Array | None = None,
    ) -> Array:
        """Δt φₖ(−θ Δt M⁻¹A) M⁻¹ load for each (k, θ) of `terms`, as `(terms, n)`.

        All terms come from one Krylov space, and steps of similar size share a factorisation.

        Args:
            load: A vector like f.
            dt: The step Δt.
            terms: Pairs of an order k ≥ 1 and a fraction θ of the step.
            tolerance: The relative error, if it should be below `accuracy`.
            scales: A norm per species; errors that are small relative to it are accepted too.
        """
        shift, times = self._shifts.for_phi(dt), [(k, theta * dt) for k, theta in terms]
        tolerance = min(tolerance, self.accuracy)
        floors = np.zeros(len(self.parts)) if scales is None else scales / dt
        solvers = self._solvers(shift, tolerance)
        results = [
            phi_action(solve, each.apply_definite_mass, shift, load[part], times, tolerance, floor)
            for (each, part), solve, floor in zip(self._each, solvers, floors, strict=True)
        ]
        return dt * np.hstack(results)

    def _driven(
        self,
        number: int,
        load: Array,
        dt: float,
        span: float,
        decay: float,
        floor: float,
        splits: int,
    ) -> Array:
        """One species' y at `span`, where M y′ + (A + decay · M) y = load and y starts at zero.

        A front that passes more cells than one Krylov space can follow is taken in parts.
        """
        operator, shift = self._each[number][0], self._shifts.for_phi(dt)
        given = self._solvers(shift, self.accuracy)[number], operator.apply_definite_mass, shift
        try:
            return span * phi_action(*given, load, [(1, span)], self.accuracy, floor, decay)[0]
        except SolverError:
            if not (splits and self._shifts.convective):
                raise
        y, rest = np.zeros_like(load), (dt / _PARTS, span / _PARTS, decay, floor, splits - 1)
        for _ in range(_PARTS):
            left = load - operator.apply_stiffness(y) - decay * operator.apply_mass(y)
            y += self._driven(number, left, *rest)
        return y


def _solvers(operators: Sequence[Operator], shift: float, tolerance: float) -> list[Solve]:
    return [operator.shifted(shift, tolerance) for operator in operators]
