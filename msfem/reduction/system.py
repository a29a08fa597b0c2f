"""The ordinary differential equation that an integrator advances."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import lru_cache, partial
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from msfem.arrays import Array, Solve, Sparse
from msfem.exceptions import SolverError
from msfem.linalg.operator import Operator
from msfem.linalg.phi import KrylovSpace, phi_action
from msfem.linalg.shifts import Shifts, is_same
from msfem.reduction.implicit_step import ImplicitStep
from msfem.reduction.linearization import Jacobian, Linearization, Preconditioners

_PARTS, _MOST_SPLITS = 8, 2  # of a step that carries a front too far for one Krylov space


class System(ABC):
    """M c′ + A c = f(c, t). The species follow each other in c, and only f couples them.

    M may be singular to rounding, so solve with `solve` and measure with `norms`.

    Attributes:
        parts: The slice of c that each species has.
        accuracy: The relative error allowed to `phi`, unless an integrator asks for less.
        floors: By species, a norm that the rounding in f is relative to, however small c is.

    Examples:
        An integrator gets the system of its run. This one is linearly implicit Euler.

        >>> class LinearlyImplicit(msfem.TimeIntegrator):
        ...     order = 1
        ...
        ...     def step(self, system, c, t, dt):
        ...         rate = system.load(c, t + dt) - system.stiffness(c)
        ...         return c + system.linearize(c, t).solve(dt, dt * rate)
        >>> u = msfem.Species("u", initial=1.0, boundary={})
        >>> problem = msfem.Problem(msfem.box((2, 2)), [u], lambda u: -3 * u)
        >>> solution = msfem.solve(problem, 1, 1, integrator=LinearlyImplicit(), accuracy=None)
        >>> print(solution["u"].max().round(6))
        0.25
    """

    def __init__(
        self, operators: Sequence[Operator], accuracy: float, shifts: Shifts, floors: Array
    ) -> None:
        ends = np.cumsum([0, *(operator.mass.shape[0] for operator in operators)])
        self.parts = [slice(*pair) for pair in pairwise(ends)]
        self.accuracy, self.floors, self._shifts = accuracy, floors, shifts
        self._set_operators(operators)

    def mass(self, c: Array) -> Array:
        """Return M c."""
        return np.concatenate([operator.apply_mass(c[part]) for operator, part in self._each])

    def stiffness(self, c: Array) -> Array:
        """Return A c."""
        return np.concatenate([operator.apply_stiffness(c[part]) for operator, part in self._each])

    @abstractmethod
    def load(self, c: Array, t: float, *, boundary_time: float | None = None) -> Array:
        """Return f(c, t): the reaction, sources, and the boundary data of `boundary_time` or t."""

    @abstractmethod
    def boundary_load(self, t: float) -> Array:
        """Return the part of f that comes from boundary data.

        It is as stiff as A, so a splitting must keep it with A.
        """

    def jacobian(self, c: Array, t: float) -> LinearOperator:
        """Return ∂f/∂c as a SciPy `LinearOperator`, which also has its transpose."""
        return self._jacobian(c, t)

    def linearize(self, c: Array, t: float) -> Linearization:
        """Return the system linearised at c and t, with J = ∂f/∂c.

        Its `solve(shift, load)` returns (M + shift · (A − J))⁻¹ load to a relative 1e-8, and
        with `transposed=True` the same for the transposed matrix.
        """
        return Linearization(self._preconditioners, self._jacobian(c, t), self.solve)

    def solve(self, shift: float, load: Array, *, rough: bool = False) -> Array:
        """Return (M + shift · A)⁻¹ load. The factorisations of the latest few shifts are kept.

        `rough` lets an iterative solver stop at a relative error of `accuracy`.
        """
        near = self._shifts.for_solve(shift)
        iterates = not is_same(near, shift)
        solvers = self._solvers(near, self.accuracy if rough or iterates else 0.0)
        if iterates:
            pairs = zip(self._each, solvers, strict=True)
            tolerance = self.accuracy / (1 if self._shifts.borrowed else 1000)
            solvers = [each.iterated(shift, solve, tolerance) for (each, _), solve in pairs]
        parts = zip(solvers, self.parts, strict=True)
        return np.concatenate([solve(load[part]) for solve, part in parts])

    def cheap_shift(self, shift: float) -> float:
        """Return a shift near this one for which `solve` is direct; mostly the same one."""
        return self._shifts.for_solve(shift)

    def norms(self, c: Array) -> Array:
        """Return the L² norm of each species."""
        return np.array([operator.norm(c[part]) for operator, part in self._each])

    def negligible(self, c: Array) -> Array:
        """Return `scales` for `phi`: near a steady state, a tiny change needs few digits."""
        return 1e-3 * self.norms(c)

    def phi(
        self,
        load: Array,
        dt: float,
        terms: Sequence[tuple[int, float]] = ((1, 1.0),),
        *,
        tolerance: float = 1.0,
        scales: Array | None = None,
    ) -> Array:
        """Return Δt φₖ(−θ Δt M⁻¹A) M⁻¹ load for each (k, θ) of `terms`, as `(terms, n)`.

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
        return dt * np.hstack([each.results for each in results])

    def response(self, load: Array, c: Array, t: float, dt: float) -> Array:
        """Return Δt φ₁(−Δt M⁻¹A) M⁻¹ load: the change in a step from c at time t.

        In a monotone problem with a reaction it is τ φ₁(−τ (M⁻¹A + s/Δt)) M⁻¹ load, with the s that
        keeps its bounds. τ = −Δt ln(1 − s) / s then keeps the mass, and s = 1 is an implicit step.
        """
        changes, floors = [], self.negligible(c) / dt
        for s, damped in enumerate(self._damped(c, t, dt)):
            own = load[self.parts[s]]
            changes.append(self._response(s, own, dt, *damped, floors[s], _MOST_SPLITS))
        return np.concatenate(changes)

    def _damped(self, c: Array, t: float, dt: float) -> list[tuple[float, float]]:
        """Return τ and s/Δt of `response` by species."""
        shares = self._damping(c, t, dt)
        return [(-dt * np.log1p(-min(s, 1 - 1e-14)) / s if s else dt, s / dt) for s in shares]

    def _implicit(
        self, start: Array, times: tuple[float, float], shift: float, *rest: Any
    ) -> Array:
        """Return the solution of `_implicit_step`."""
        return self._implicit_step(start, times, shift, *rest).solve()

    def _implicit_step(
        self, start: Array, times: tuple[float, float], shift: float, *rest: Any
    ) -> ImplicitStep:
        """Return the equation M (c − start) + γ A c = γ f(c, t) + known, for γ = `shift`.

        Args:
            times: That of `start`, which a storage law needs, and t.
            rest: `known`, and Newton's tolerance.
        """
        return ImplicitStep(self, start, times[1], shift, *rest)

    def _stored(self, start: Array, end: Array, times: tuple[float, float]) -> Array:
        """Return the change of the stored amounts between two states, M (end − start)."""
        return self.mass(end - start)

    def _storage_jacobian(self, c: Array, t: float) -> Sparse | None:
        """Return the derivative of the stored amounts, less M; None if that is zero."""
        return None

    def _step_linearization(self, c: Array, t: float, shift: float) -> Linearization:
        """Return the linearisation whose W for this shift is the derivative of `_implicit_step`."""
        return self.linearize(c, t)

    def _krylov_space(
        self,
        number: int,
        load: Array,
        dt: float,
        terms: Sequence[tuple[int, float]],
        decay: float,
        floor: float = 0.0,
    ) -> KrylovSpace:
        """Return `phi_action` for one species in a step of Δt."""
        operator, shift = self._each[number][0], self._shifts.for_phi(dt)
        given = self._solvers(shift, self.accuracy)[number], operator.apply_definite_mass, shift
        return phi_action(*given, load, terms, self.accuracy, floor, decay)

    def _set_operators(self, operators: Sequence[Operator]) -> None:
        self._each = list(zip(operators, self.parts, strict=True))
        self._solvers = lru_cache(2)(partial(_solvers, operators))
        self._preconditioners = Preconditioners(operators, self.parts, self._shifts)

    def _jacobian(self, c: Array, t: float) -> Jacobian:
        """Return ∂f/∂c, which is zero unless a subclass has more."""
        return Jacobian(self.parts)

    def _damping(self, c: Array, t: float, dt: float) -> Array:
        """Return the s of `response` by species."""
        return np.zeros(len(self.parts))

    def _limited(self, c: Array, t: float, shift: float, correction: Array) -> Array:
        """Return what Newton's method may add to c of this correction, for that shift."""
        return correction

    def _response(
        self,
        number: int,
        load: Array,
        dt: float,
        span: float,
        decay: float,
        floor: float,
        splits: int,
    ) -> Array:
        """Return one species' y(span), where M y′ + (A + decay · M) y = load and y(0) = 0."""
        operator = self._each[number][0]
        try:
            return span * self._krylov_space(number, load, dt, [(1, span)], decay, floor).results[0]
        except SolverError:
            if not (splits and self._shifts.convective):
                raise
        y, rest = np.zeros_like(load), (dt / _PARTS, span / _PARTS, decay, floor, splits - 1)
        for _ in range(_PARTS):
            left = load - operator.apply_stiffness(y) - decay * operator.apply_mass(y)
            y += self._response(number, left, *rest)
        return y


class Unforced(System):
    """M c′ + A c = 0."""

    def load(self, c: Array, t: float, *, boundary_time: float | None = None) -> Array:
        return np.zeros_like(c)

    def boundary_load(self, t: float) -> Array:
        return np.zeros(self.parts[-1].stop)


def _solvers(operators: Sequence[Operator], shift: float, tolerance: float) -> list[Solve]:
    return [operator.shifted(shift, tolerance) for operator in operators]
