"""Pseudo-transient continuation (Kelley and Keyes, 1998): the way to a steady state.

Backward Euler steps grow until they are Newton's method for A c = f(c). Such steps keep whatever
the problem conserves. While the reaction acts they follow the solution to about 1%, and are short
enough for any unstable mode to grow, so they end where the initial values lead.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from msfem.arrays import Array, Solve, scattered
from msfem.exceptions import SolverError
from msfem.fem.kinetics import Spectrum
from msfem.fem.query import Query
from msfem.linalg.arnoldi import arnoldi
from msfem.reduction.quasilinear import system_of
from msfem.reduction.reduced_model import ReducedModel
from msfem.reduction.reduced_system import ReducedSystem
from msfem.timestepping.balance import Balance
from msfem.timestepping.controller import State, StepController
from msfem.timestepping.convergence_history import SETTLED, History, unsettled

_TOLERANCE = 0.01  # of a step, relative to the state
_BRIEF = 0.2  # reaction times; a shorter step needs no control, whatever diffusion does in it
_PAUSE = 8  # steps that keep their length after a rejection, as each new length costs a matrix
_MOST_STEPS = 5000
_MOST_ITERATIONS = 12  # of Newton's method; beyond those, a shorter step is cheaper
_NO_GROWTH = 1e-4  # in a step; differences of R at a flat root give a little
_KRYLOV_VECTORS, _BETWEEN_SEARCHES = 14, 8  # for growing modes; the latter in steps of one length
_SADDLE = 1e-4  # a step beside a growing mode counts as this share of the horizon
_VANISHING = 1e-12  # a step, relative to the time so far
_SLOWEST = 1e-13  # a relative change per horizon that counts as none
_ROUNDING = 1e-6  # steps that stall below this may be rounding noise
_SPURIOUS = 1e-4  # likewise on a nearly dependent basis, which has slow modes of its own
_EPSILON = np.finfo(float).eps


class _Point(NamedTuple):
    """The reaction at one state, on all fine nodes."""

    v: Array
    rates: Array  # R / capacity
    bounds: Spectrum

    @classmethod
    def at(cls, system: ReducedSystem, c: Array) -> "_Point":
        if system.query.reaction is None:
            return cls(np.zeros(1), np.zeros(1), Spectrum())
        kinetics, v = system.kinetics, system.nodal_values(c, 0.0)
        rates = kinetics.raw_rates(v, 0.0) / kinetics.capacity
        return cls(v, rates, kinetics.spectral_bounds(v, 0.0))

    def rate_towards(self, other: "_Point") -> float:
        """Return the fastest rate of R at or between two points; the secant also sees a jump."""
        change = np.abs(other.v - self.v).max()
        secant = np.abs(other.rates - self.rates).max() / change if change else 0.0
        return float(np.nanmax([self.bounds.radius, other.bounds.radius, secant]))


class Continuation(NamedTuple):
    """The `control` of a state on the way.

    Attributes:
        dt: The next step; zero once the state is steady.
        first: The state that the way started at.
        drift: M times the rate at which an imbalance of the data would fill closed pieces.
        defect: What the last step left of its equation, for the next to make up.
        growing: The eigenvalues with a positive real part, as found for steps of `searched_at`.
        pause: The number of steps that are yet to keep their length.
        may_branch: Whether the reaction has amplified anything, so that the way matters.
    """

    dt: float
    point: _Point
    history: History
    first: Array
    drift: Array
    defect: Array | float = 0.0
    growing: Array = np.zeros(0)
    searched_at: float = 0.0
    pause: int = 0
    may_branch: bool = False


class PseudoTransient(StepController):
    """The controller of `steady`. A state's `tick` is 1 once it is steady.

    Args:
        horizon: A time that outlasts diffusion and the flow.
    """

    is_steady = True
    ticks, accuracy = 1, 1e-6

    def __init__(self, horizon: float, balances: Sequence[Balance]) -> None:
        self.horizon, self.balances = horizon, balances
        self._conserves = not all(each.is_anchored for each in balances)

    def system(self, model: ReducedModel, query: Query) -> ReducedSystem:
        endless = replace(query, t_end=np.inf)
        system = system_of(replace(model, deim=None), endless, self.accuracy)
        if not query.is_linear or self._conserves:
            system.expect_long_steps()
        return system

    def time(self, tick: float) -> float:
        return 0.0

    def start(self, system: ReducedSystem, c: Array) -> State:
        query = system.query
        if query.laws and not (self._conserves or query.laws.walls or query.reaction is not None):
            # The way does not matter then, and a front would enter one dry cell per iteration.
            c = system.projected(query.laws.conducting_start() - query.offsets[:, None])
        return self.resume(system, c, {"tick": 0, "steps": 0})

    def saved(self, state: State) -> dict[str, Any]:
        return {"dt": state.control.dt, "may_branch": state.control.may_branch}

    def resume(self, system: ReducedSystem, c: Array, saved: dict[str, Any]) -> State:
        drifts = [
            each.project(own.drift / slope, np.zeros(len(each.loads) - each.size))
            if own.drift.any()
            else np.zeros(each.size)
            for each, own, slope in zip(
                system.model.species, self.balances, system.query.laws.slopes, strict=True
            )
        ]
        drift, point = system.mass(np.concatenate(drifts)), _Point.at(system, c)
        with np.errstate(all="ignore"):
            rate = system.load(c, 0.0) - system.stiffness(c) - drift
        if not np.isfinite(rate).all():
            raise SolverError("the reaction is not finite at the initial values; try space='fine'")
        dt = saved.get("dt", self._first_length(system, point)) if rate.any() else 0.0
        history = History(np.maximum(system.norms(c), system.floors))
        branches = saved.get("may_branch", False)
        control = Continuation(dt, point, history, c, drift, may_branch=branches)
        return self._state(c, 0.0, saved["steps"], control)

    def attempt(self, system: ReducedSystem, state: State) -> State:
        if state.steps >= _MOST_STEPS:
            raise unsettled(f"is still changing after {_MOST_STEPS} steps")
        with np.errstate(all="ignore"):
            c, control, excess, rate = self._step(system, state)
        dt = control.dt
        if not excess <= 1:
            shorter = self._shorter(control, rate)
            if not shorter > _VANISHING * (state.t or _VANISHING**4 * self.horizon):
                raise unsettled(system.fault or "blows up, or leaves the range of R or of a law")
            growing = {"growing": control.growing, "searched_at": control.searched_at}
            return state._replace(
                control=state.control._replace(dt=shorter, pause=_PAUSE, **growing)
            )
        step, size, distance = map(system.norms, (c - state.c, c, c - control.first))
        history = control.history.after(step, size, distance, not system.query.is_linear)
        control = control._replace(history=history, pause=max(control.pause - 1, 0))
        longest = self._longest(system, control.point)
        is_late = dt >= min(self.horizon, longest) and not len(control.growing)
        if self._has_arrived(system, control, is_late):
            return self._state(c, state.t + dt, state.steps + 1, control._replace(dt=0.0))
        if dt >= longest:
            control = control._replace(history=history.with_progress_required())
        # Needless length would only add up rounding errors in what is conserved.
        converges = is_late and (history.contraction < 0.1 or not history.before)
        if not (control.pause or converges):
            longer = min(self._longer(control, excess), longest, max(self.horizon, 16 * dt))
            control = control._replace(dt=longer)
        return self._state(c, state.t + dt, state.steps + 1, control)

    def _state(self, c: Array, t: float, steps: int, control: Continuation) -> State:
        frames = () if control.dt else ((0.0, c),)
        return State(c, t, len(frames), steps, frames=frames, control=control)

    def _step(
        self, system: ReducedSystem, state: State
    ) -> tuple[Array, Continuation, float, float]:
        """Return a step's result, its control, its error over what is allowed, and R's rate."""
        control: Continuation = state.control
        dt, before = control.dt, control.point
        known = control.defect - dt * control.drift
        # Under a law the steps have no other control, and a rough root may be far from any.
        tolerance = _ROUNDING if system.query.laws else _TOLERANCE / 10
        step = system._implicit_step(state.c, (0.0, 0.0), dt, known, tolerance)
        try:
            change = (c := step.solve(_MOST_ITERATIONS)) - state.c
            system.require_finite(c)
            sizes = np.maximum(system.norms(c), 1e-3 * control.history.peaks)
            if dt != control.searched_at or state.steps % _BETWEEN_SEARCHES == 0:
                growing = _growing_modes(system, step.solver, dt, before.bounds, change, sizes)
                control = control._replace(growing=growing, searched_at=dt)
            after, excess = _Point.at(system, c), 0.0
            if dt > _stable_length(control) or not np.isfinite(after.rates).all():
                return c, control, np.inf, 0.0
            if dt * (rate := before.rate_towards(after)) > _BRIEF:
                # Half the difference from a further step, linearised, estimates the local error.
                errors = system.norms(step.solver(system.mass(change)) - change) / 2
                excess = float(np.where(errors > 0, errors / (_TOLERANCE * sizes), 0.0).max())
        except SolverError:
            if system.query.is_linear:  # then no shorter step would get there
                raise
            return state.c, control, np.inf, 0.0
        if excess <= 1:
            defect = step.residual(change) if self._conserves else 0.0
            branches = control.may_branch or dt * before.bounds.growth_rate > _NO_GROWTH
            control = control._replace(point=after, defect=defect, may_branch=branches)
        return c, control, excess, rate

    def _has_arrived(self, system: ReducedSystem, control: Continuation, is_late: bool) -> bool:
        """Return whether the latest step ends the way. One that `is_late` outlasts diffusion.

        A small step does not show that, as a slow process may need far longer ones. The change
        per time must be one that rounding could cause, or that would need 1e13 horizons.
        """
        history, dt, radius = control.history, control.dt, control.point.bounds.radius
        if not is_late:
            # A state that stays at rest in spite of a growing mode has nothing of that mode.
            share = _SADDLE if len(control.growing) else _SLOWEST / SETTLED * dt / self.horizon
            is_at_rest = history.contraction < 1 and history.before <= SETTLED * share
            if is_at_rest and control.growing.imag.any():
                raise unsettled("oscillates about an unstable state")
            return is_at_rest
        negligible = dt * max(_SLOWEST / self.horizon, self._conserves * _EPSILON * radius)
        if history.size * history.contraction <= min(negligible, SETTLED):
            return True
        noise = min(negligible, _ROUNDING)
        if not system.model.is_whole_mesh and system.query.is_linear:
            outlasts = _SPURIOUS if system.query.has_flow else np.inf
            noise = outlasts if dt >= self.horizon else self.rounding_rate(system) * dt / 10
        elif not system.model.is_whole_mesh and (dt * radius >= 1 or system.query.laws):
            noise = _SPURIOUS
        return bool(history.before) and history.contraction > 0.5 and history.size <= noise

    def rounding_rate(self, system: ReducedSystem) -> float:
        """Return the rate at which rounding and ridges in a singular A change what it conserves."""
        laws = system.query.laws
        given = zip(
            system.of_scales.species, self.balances, laws.typical / laws.slopes, strict=True
        )
        closed = [
            (each.operator, speed) for each, balance, speed in given if not balance.is_anchored
        ]
        return max(
            (
                speed * each.rounding_rate * (100 if each.dependent or laws else 1)
                for each, speed in closed
            ),
            default=0,
        )

    def _longest(self, system: ReducedSystem, point: _Point) -> float:
        radius, rounding = point.bounds.radius, self.rounding_rate(system)
        outlasting = max(1e8 * self.horizon, 1e3 / radius if radius else 0.0)
        # On the fine mesh, products with A are exact, and GMRES makes up for the rounded factors.
        tolerated = 1e5 if system.model.is_whole_mesh and not system.query.laws else 1e-2
        return min(outlasting, tolerated / rounding if rounding else np.inf)

    def _first_length(self, system: ReducedSystem, point: _Point) -> float:
        radius, rounding = point.bounds.radius, self.rounding_rate(system)
        first = self._longest(system, point)
        if self._conserves:
            first = min(self.horizon, 1e-8 / rounding if rounding else np.inf)
        return min(first, _BRIEF / 1.01 / radius) if radius else first

    def _longer(self, control: Continuation, excess: float) -> float:
        """Return the next step. It changes by powers of two, so that factorisations recur."""
        dt, (growth, radius) = control.dt, control.point.bounds
        if excess:
            wish = min(4.0 if growth else 16.0, (0.8 / excess) ** 0.5)
        else:
            wish = min(1000.0, max(2.0, _BRIEF / (dt * radius)) if radius else 1000.0)
        return float(dt * 2 ** max(0.0, np.floor(np.log2(min(wish, _stable_length(control) / dt)))))

    def _shorter(self, control: Continuation, rate: float) -> float:
        dt = control.dt
        wish = 2.0 ** np.floor(np.log2(min(0.5, _stable_length(control) / dt)))
        if dt * control.point.bounds.radius <= _BRIEF:  # the reaction has only now shown
            wish = min(wish, max(1e-4, _BRIEF / (dt * rate)) if 0 < rate < np.inf else 1e-2)
        return float(dt * wish)


def _stable_length(control: Continuation) -> float:
    """Return the longest step in which the growing modes do grow: Re λ / (2 |λ|²)."""
    growing, radius = control.growing, control.point.bounds.radius
    if not (len(growing) and radius):
        return np.inf
    return max(_BRIEF / radius, float((growing.real / np.abs(growing) ** 2).min()) / 2)


def _growing_modes(
    system: ReducedSystem, solve: Solve, dt: float, bounds: Spectrum, change: Array, sizes: Array
) -> Array:
    """Return the eigenvalues of M⁻¹(J − A) with a positive real part that show in steps of Δt.

    They come from Arnoldi's process on the step's own map, (M + Δt (A − J))⁻¹ M.
    """
    # One species cannot oscillate, and its growth is harmless in short steps.
    if dt * bounds.growth_rate <= (0.5 if len(sizes) == 1 else _NO_GROWTH):
        return np.zeros(0)
    pairs = list(zip(system.model.species, system.parts, strict=True))
    scales = np.repeat(np.where(sizes > 0, sizes, 1.0), [each.size for each, _ in pairs])

    def mass(v: Array) -> Array:
        return np.concatenate([each.operator.apply_definite_mass(v[at]) for each, at in pairs])

    # Only where anything moves: an empty island stays empty, however unstable that is.
    start = (scattered(len(change)) - 0.4) * scales * (change != 0)
    steps = arnoldi(lambda v, _: solve(mass(v)), lambda v: mass(v) / scales**2, solve(mass(start)))
    hessenberg = np.zeros((1, 0))
    for _, _, hessenberg in islice(steps, _KRYLOV_VECTORS):
        if not hessenberg[-1, -1] > 1e-8:
            break
    if not (hessenberg.size and np.isfinite(hessenberg).all()):
        return np.zeros(0)
    factors, vectors = np.linalg.eig(hessenberg[:-1])
    # A Ritz value's error is its residual times its condition, which a fast exchange makes large.
    conditions = np.linalg.norm(np.linalg.pinv(vectors), axis=1)
    errors = 1e-3 + hessenberg[-1, -1] * np.abs(vectors[-1]) * conditions
    # A step multiplies a mode by 1 / (1 − Δt λ), which is outside this circle if it grows.
    grows = np.abs(factors - 0.5) - 0.5 > errors
    return (1 - 1 / factors[grows]) / dt
