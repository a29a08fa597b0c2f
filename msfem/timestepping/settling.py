"""Following a problem to its steady state, in linearly implicit Euler steps that grow without end.

    W δ = Δt (f(c) − A c),    W = M + Δt (A − ∂f/∂c).

Such steps keep whatever the problem conserves, and turn into Newton's method. While the reaction
acts they follow the solution to about 1%, and are short enough for any unstable mode to grow, so
they end where the initial values lead.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from msfem.arrays import Array, scattered
from msfem.exceptions import SolverError
from msfem.linalg.shifts import Shifts
from msfem.reduction.reconstruction import Reconstruction
from msfem.reduction.reduced_model import ReducedModel
from msfem.timestepping.balance import Balance
from msfem.timestepping.course import Course, unsettled
from msfem.timestepping.dynamics import Dynamics
from msfem.timestepping.linearised import Linearised
from msfem.timestepping.query import Query
from msfem.timestepping.slopes import Slopes

_TOLERANCE = 0.01  # of a step, relative to the state
_BRIEF = 0.2  # reaction times; a shorter step needs no control, whatever diffusion does in it
_MOST_STEPS, _MOST_REUSES = 5000, 16
_SADDLE = 1e-4  # a step beside a growing mode counts as this share of the time to settle
_VANISHING = 1e-12  # a step, relative to the time so far
_SPURIOUS = 1e-4  # a step that a dependent basis may never get below
_PAUSE = 8  # steps that keep their length after a rejection, as each new length costs a matrix


class Stage(NamedTuple):
    """A state on the way.

    Attributes:
        v: Its nodal values, `(species, nodes)`.
        dt: The next step; zero once it has settled.
    """

    v: Array
    dt: float
    steps: int


class _Step(NamedTuple):
    change: Array
    defect: Array  # what the solve has left undone, for the next step to make up
    slopes: Slopes  # at its end
    residual: Array  # likewise
    excess: float  # its error, as a multiple of what is allowed


class Settling:
    """The way of one query to its steady state.

    Attributes:
        may_branch: Whether the reaction has amplified anything, so that the way matters.
        coefficients: Those of the steady state, once `stages` has ended.
    """

    coefficients: Array

    def __init__(
        self,
        offline: ReducedModel,
        layout: Reconstruction,
        query: Query,
        balances: Sequence[Balance],
    ) -> None:
        self._species, self._layout, self._query = offline.species, layout, query
        endless = replace(query, t_end=np.inf)
        self._dynamics = Dynamics(replace(offline, sampling=None), endless, 0.0, Shifts())
        self._system, self.may_branch = self._dynamics.system, False
        self._drift = self._system.mass(self._projected([each.drift for each in balances]))
        # Where A is singular, its rounding and its ridge would swamp M in too long a step.
        rates = [
            each.operator.rounding_rate * (100 if each.operator.dependent else 1)
            for each, balance in zip(offline.species, balances, strict=True)
            if not balance.is_anchored
        ]
        self._rounding = max(rates, default=0.0)
        self._matrix: Linearised | None = None
        self._growing, self._reuses = np.zeros(0), 0

    def stages(self, resumed: Stage | None) -> Iterator[Stage]:
        """The state after each step. The last is the steady one."""
        try:
            yield from self._stages(resumed)
            self.coefficients = self._coefficients(self._state)
        finally:
            self._dynamics.close()

    def _stages(self, resumed: Stage | None) -> Iterator[Stage]:
        norms = self._system.norms
        start = self._state = self._dynamics.initial_state(resumed.v if resumed else None)
        slopes, residual, defect = self._slopes(start), self._residual(start), 0 * start
        if not np.isfinite(residual).all():
            raise SolverError("the reaction is not finite at the initial values; try space='fine'")
        if not residual.any() or (resumed and not resumed.dt):
            yield Stage(slopes.v, 0.0, resumed.steps if resumed else 0)
            return
        dt = resumed.dt if resumed else self._first_length(slopes)
        steps, pause, late, elapsed = resumed.steps if resumed else 0, 0, 0, 0.0
        course = Course(np.maximum(norms(start), self._system.floors), slopes.jacobian is not None)
        for _ in range(_MOST_STEPS):
            step = self._try(slopes, residual, defect, dt, course.peaks)
            if step is None or not step.excess <= 1:
                dt, pause = self._shorter(dt, slopes, step), _PAUSE
                if not dt > _VANISHING * (elapsed or _VANISHING**4 * self._query.t_end):
                    raise unsettled("blows up, or leaves the range in which R is defined")
                continue
            state = self._state = self._state + step.change
            elapsed += dt
            slopes, residual, defect, steps = step.slopes, step.residual, step.defect, steps + 1
            course.add(norms(step.change), norms(state), norms(state - start))
            longest, pause = self._longest(slopes), max(pause - 1, 0)
            is_late = dt >= min(self._query.t_end, longest) and not len(self._growing)
            late = (late + 1) * is_late
            if self._has_arrived(course, slopes, dt, late):
                yield Stage(slopes.v, 0.0, steps)
                return
            if dt >= longest:
                course.require_progress()
            # Needless length would only add up rounding errors.
            if not pause and not (is_late and (course.gain < 0.1 or steps == 1)):
                dt = min(self._longer(dt, slopes, step), longest, max(self._query.t_end, 16 * dt))
            yield Stage(slopes.v, dt, steps)
        raise unsettled(f"is still changing after {_MOST_STEPS} steps")

    def _has_arrived(self, course: Course, slopes: Slopes, dt: float, late: int) -> bool:
        """Whether the latest step ends the way. `late` steps in a row have outlasted diffusion."""
        if late:
            return course.has_settled(self._noise(dt, slopes) if late > 1 else 0.0)
        # A state that stays at rest in spite of a growing mode has nothing of it.
        is_at_rest = course.is_at_rest(_SADDLE if len(self._growing) else dt / self._query.t_end)
        if is_at_rest and self._growing.imag.any():
            raise unsettled("oscillates about an unstable state")
        return is_at_rest

    def _try(
        self, slopes: Slopes, residual: Array, defect: Array, dt: float, peaks: Array
    ) -> _Step | None:
        """One step; None if it fails, or would damp a mode that grows."""
        try:
            matrix, is_new = self._matrix_for(slopes, dt)
            change = matrix.solve(load := dt * residual + defect)
            self.may_branch |= slopes.growth > 0
            sizes = np.maximum(self._system.norms(self._state + change), 1e-3 * peaks)
            if is_new:
                self._growing = self._growth_rates(matrix, slopes, change, sizes)
            if dt > self._stable(slopes) or not np.isfinite(change).all():
                return None
            after, ahead = self._slopes(self._state + change), self._residual(self._state + change)
            excess = 0.0 if np.isfinite(ahead).all() else np.inf
            if not excess and dt * max(slopes.speed, after.speed, slopes.secant(after)) > _BRIEF:
                errors = self._system.norms(matrix.solve(dt * ahead) - change) / 2
                excess = float(np.where(errors > 0, errors / (_TOLERANCE * sizes), 0.0).max())
        except SolverError:
            if slopes.jacobian is None:  # then no shorter step would get there
                raise
            return None
        defect = load - matrix.times(change) if self._rounding else np.zeros_like(load)
        return _Step(change, defect, after, ahead, excess)

    def _matrix_for(self, slopes: Slopes, dt: float) -> tuple[Linearised, bool]:
        """W, and whether it is new. Any J near the true one will do."""
        matrix, self._reuses = self._matrix, self._reuses + 1
        if matrix and matrix.dt == dt:
            near = matrix.jacobian is None or dt * slopes.distance(matrix.jacobian) < 0.25
            if near and self._reuses < _MOST_REUSES:
                return matrix, False
        matrix = self._matrix = None  # two factorisations at once may not fit
        self._matrix, self._reuses = Linearised(self._species, self._system, dt, slopes.jacobian), 0
        return self._matrix, True

    def _growth_rates(
        self, matrix: Linearised, slopes: Slopes, change: Array, sizes: Array
    ) -> Array:
        # One species cannot oscillate, and its growth is harmless in short steps.
        if matrix.dt * slopes.growth <= (0.5 if len(sizes) == 1 else 0.0):
            return np.zeros(0)
        # Only where anything moves: an empty island stays empty, however unstable that is.
        scales = np.repeat(sizes, [each.size for each in self._species])
        return matrix.growth_rates((scattered(len(change)) - 0.4) * scales * (change != 0), sizes)

    def _stable(self, slopes: Slopes) -> float:
        """The longest step in which the growing modes do grow."""
        if not len(self._growing):
            return np.inf
        return max(
            _BRIEF / slopes.speed, (self._growing.real / np.abs(self._growing) ** 2).min() / 2
        )

    def _noise(self, dt: float, slopes: Slopes) -> float:
        """The relative size up to which steps that no longer shrink mean nothing."""
        outlasts = dt >= self._query.t_end and (slopes.jacobian is None or dt * slopes.speed >= 1)
        if not (outlasts and any(each.operator.dependent for each in self._species)):
            return self._rounding * dt / 10
        # A nearly dependent basis has slow modes of its own. Pure diffusion is over by now.
        return _SPURIOUS if self._query.has_flow or slopes.jacobian is not None else np.inf

    def _longest(self, slopes: Slopes) -> float:
        rounding = self._rounding and max(self._rounding, np.finfo(float).eps * slopes.speed)
        return min(1e8 * self._query.t_end, 1e-2 / rounding if rounding else np.inf)

    def _first_length(self, slopes: Slopes) -> float:
        longest = self._longest(slopes)
        first = min(1e-6 * longest, self._query.t_end) if self._rounding else longest
        return min(first, _BRIEF / 1.01 / slopes.speed) if slopes.speed else first

    def _longer(self, dt: float, slopes: Slopes, step: _Step) -> float:
        """The next step. It changes by powers of two, so that W often stays."""
        if not step.excess:
            wish = min(1000.0, max(2.0, _BRIEF / (dt * slopes.speed)) if slopes.speed else 1000.0)
        else:
            wish = min(4.0 if slopes.growth else 16.0, (0.8 / step.excess) ** 0.5)
        return float(dt * 2.0 ** max(0.0, np.floor(np.log2(min(wish, self._stable(slopes) / dt)))))

    def _shorter(self, dt: float, slopes: Slopes, step: _Step | None) -> float:
        wish = 2.0 ** np.floor(np.log2(min(0.5, self._stable(slopes) / dt)))
        if step is not None and dt * slopes.speed <= _BRIEF:  # the reaction has only now shown
            speed = np.nan_to_num(max(step.slopes.speed, slopes.secant(step.slopes)), posinf=0.0)
            wish = min(wish, max(1e-4, _BRIEF / (dt * speed)) if speed else 1e-2)
        return float(dt * wish)

    def _coefficients(self, state: Array) -> Array:
        return np.concatenate(self._dynamics.coefficients(state, 0.0))

    def _slopes(self, state: Array) -> Slopes:
        v = self._layout.expand(self._coefficients(state))
        return Slopes.at(v, self._query.reaction_of_v, self._layout)

    def _residual(self, state: Array) -> Array:
        return self._system.load(state, 0.0) - self._system.stiffness(state) - self._drift

    def _projected(self, fields: Sequence[Array]) -> Array:
        return np.concatenate(
            [
                each.project(own, np.zeros(len(each.loads) - each.size))
                if own.any()
                else np.zeros(each.size)
                for each, own in zip(self._species, fields, strict=True)
            ]
        )
