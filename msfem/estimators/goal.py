"""What a user asked of a run's error, and what follows from an attempt that misses it."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from msfem.arrays import Array
from msfem.estimators.ladder import next_spaces
from msfem.estimators.time_check import TOLERATED
from msfem.multiscale.fine_space import FineSpace
from msfem.multiscale.space import CoarseSpace
from msfem.timestepping.adaptive import SMALLEST_TOLERANCE, AdaptiveSteps
from msfem.timestepping.clock import Clock
from msfem.timestepping.integrators.base import TimeIntegrator
from msfem.timestepping.integrators.euler import BackwardEuler
from msfem.timestepping.integrators.tr_bdf2 import TRBDF2
from msfem.timestepping.query import Query

ADVICE = 'Try space="auto", more `cells`, a higher `level` or a lower `tolerance`, or space="fine"'
_MOST_HALVINGS = 5  # of the longest step, one for each tightening of the tolerance


class Attempt(NamedTuple):
    """One way to run a query.

    Attributes:
        misses: The errors in space of those before it that were on other spaces.
    """

    space: CoarseSpace
    clock: Clock
    misses: tuple[float, ...] = ()


class Verdict(NamedTuple):
    """The estimated errors of an attempt, by species.

    Attributes:
        steps: The number of equal steps to take instead; zero if the run's own will do.
        stiff: Whether it stopped because the reaction holds its steps down.
    """

    space: Array
    time: Array
    steps: int = 0
    stiff: bool = False

    @classmethod
    def failed(cls, species: int) -> "Verdict":
        """That on a space on which the run blew up, or was given up."""
        return cls(np.full(species, np.inf), np.zeros(species))


@dataclass(frozen=True)
class Goal:
    """The accuracy, and which choices are left to msfem."""

    accuracy: float
    chooses_space: bool
    chooses_steps: bool
    chooses_integrator: bool
    keeps_bounds: bool = False
    advice: str = ADVICE

    def on_one_space(self, advice: str) -> "Goal":
        """The goal of a run that has to stay on its space, with what to do if it misses."""
        return replace(self, chooses_space=False, advice=advice)

    def first_clock(self, t_end: float, integrator: TimeIntegrator | None, frames: object) -> Clock:
        """Adaptive steps that are likely to meet the accuracy."""
        tolerance = float(np.clip(self.accuracy / 4, SMALLEST_TOLERANCE, 0.02))
        chosen = integrator or self._integrator_for(tolerance)
        return AdaptiveSteps.chosen(t_end, chosen, tolerance, frames, 0)

    def is_last(self, attempt: Attempt) -> bool:
        """Whether nothing can follow, so that the run may be shown as it goes."""
        return not (self.may_leave(attempt.space) or self.chooses_steps)

    def may_leave(self, space: CoarseSpace) -> bool:
        """Whether another space can follow."""
        return self.chooses_space and not isinstance(space, FineSpace)

    def may_go_implicit(self, clock: Clock) -> bool:
        """Whether an integrator that is implicit in R can follow."""
        is_implicit = isinstance(clock.integrator, BackwardEuler | TRBDF2)
        return self.chooses_integrator and isinstance(clock, AdaptiveSteps) and not is_implicit

    @property
    def implicit_cost(self) -> float:
        """About how many explicit steps cost as much as a whole implicit run."""
        return 5 / self.accuracy if self.keeps_bounds else 7 / self.accuracy**0.5

    def errors(self, attempt: Attempt, verdict: Verdict) -> Array:
        """The error of a run. With equal steps, the fine solution is one with the same steps."""
        adaptive = isinstance(attempt.clock, AdaptiveSteps)
        return verdict.space + verdict.time if adaptive else verdict.space

    def after(
        self, attempt: Attempt, verdict: Verdict, query: Query, corrected: Iterable[Array] = ()
    ) -> list[Attempt]:
        """What to try next: the first of these that fits in memory; none if the run is to stand."""
        space, clock, misses = attempt
        if self.chooses_steps and isinstance(clock, AdaptiveSteps):
            if verdict.stiff:
                implicit = BackwardEuler() if self.keeps_bounds else TRBDF2()
                return [Attempt(space, clock.with_integrator(implicit), misses)]
            if self.errors(attempt, verdict).max() <= self.accuracy:
                return []
            share = self.accuracy / 2
            if verdict.time.max() > share and clock.halvings < _MOST_HALVINGS:
                clock = self._tighter(clock, verdict.time.max() / share)
        else:
            in_time = verdict.time.max() if isinstance(clock, AdaptiveSteps) else 0.0
            share = self.accuracy - (in_time if in_time < self.accuracy / 2 else 0.0)
        if self.may_leave(space) and verdict.space.max() > share:
            misses = (*misses, float(verdict.space.max()))
            spaces = next_spaces(space, query, list(corrected), misses, share)
            return [Attempt(each, clock, misses) for each in spaces]
        return [] if clock is attempt.clock else [Attempt(space, clock, misses)]

    def complaints(self, attempt: Attempt, verdict: Verdict, names: tuple[str, ...]) -> list[str]:
        """The warnings that a run deserves."""
        found, (space, clock, _) = [], attempt
        total, limit = self.errors(attempt, verdict), self.accuracy
        miss = miss_in_words(total, limit, names)
        if ((total > limit) & (verdict.space > np.minimum(2 * verdict.time, limit))).any():
            found.append(f"on {space!r}, {miss}. {self.advice}")
        elif isinstance(clock, AdaptiveSteps) and (total > limit).any():
            advice = f"Try a tolerance below {clock.tolerance:.1g}, or a higher order"
            found.append(f"with these steps, {miss}. {advice}")
        if verdict.steps:
            left = f"an estimated error in time of {_listed(verdict.time, TOLERATED, names)}"
            if not verdict.time.max() < 10:
                left = "the reaction or the data unresolved, so the result may be far off"
            found.append(
                f"{clock.ticks} steps of {clock.integrator.name or clock.integrator} leave {left}. "
                f"Take steps={verdict.steps}, or leave out `steps` to have them chosen"
            )
        return found

    def _tighter(self, clock: AdaptiveSteps, miss: float) -> AdaptiveSteps:
        tolerance = max(clock.tolerance / np.clip(3 * miss, 4, 1e3), SMALLEST_TOLERANCE)
        chosen = self.may_go_implicit(clock)
        integrator = self._integrator_for(tolerance) if chosen else clock.integrator
        return AdaptiveSteps.chosen(
            clock.t_end, integrator, tolerance, clock.saves, clock.halvings + 1
        )

    def _integrator_for(self, tolerance: float) -> TimeIntegrator:
        # The exponential schemes share one factorisation among many sizes of step.
        higher = "etdrk2" if tolerance > 1e-4 else "etdrk4"
        return TimeIntegrator.create("exponential-euler" if self.keeps_bounds else higher)


def miss_in_words(errors: Array, accuracy: float, names: tuple[str, ...]) -> str:
    """What to say of errors above the accuracy."""
    return f"the estimated error is {_listed(errors, accuracy, names)}, above accuracy={accuracy:g}"


def _listed(errors: Array, limit: float, names: tuple[str, ...]) -> str:
    pairs = zip(errors, names, strict=True)
    return " and ".join(
        f"{error:.1e} for species {name!r}" for error, name in pairs if error > limit
    )
