"""What a user asked of a run's error, and what follows from an attempt that misses it.

The constants of that choice all stand here.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from msfem.arrays import Array, scattered_indices
from msfem.estimators.estimator import Attempt, ErrorEstimate, Estimator
from msfem.estimators.fine_comparison import FineComparison
from msfem.estimators.steady import SteadyEstimator
from msfem.estimators.time_error import tolerated
from msfem.estimators.transient import TransientEstimator
from msfem.fem.equation import Equation
from msfem.fem.mesh import FineMesh
from msfem.fem.query import Query
from msfem.fem.tensors import diagonal
from msfem.model.builder import Builder
from msfem.model.costs import Costs
from msfem.multiscale.adapted.space import AdaptedSpace, default_time_scale, is_shorter
from msfem.multiscale.fine_space import FineSpace
from msfem.multiscale.space import CoarseSpace
from msfem.reduction.reduced_system import ReducedSystem
from msfem.timestepping.adaptive import SMALLEST_TOLERANCE, AdaptiveSteps
from msfem.timestepping.chosen import chosen_integrator, chosen_steps
from msfem.timestepping.controller import State, StepController
from msfem.timestepping.fixed import FixedSteps
from msfem.timestepping.integrators.base import TimeIntegrator
from msfem.timestepping.integrators.euler import BackwardEuler
from msfem.timestepping.integrators.tr_bdf2 import TRBDF2
from msfem.timestepping.pseudo_transient import PseudoTransient

_TINY = 5000  # nodes; the fine mesh is then faster for any run
_SPACE_TOLERANCE, _TIGHTEST = 0.5, 5e-4  # of the accuracy; below the latter, enrichment is cheaper
_SAMPLES_PER_CELL = 100  # fine cells, at which two diffusions are compared
_HARMLESS_CHANGE = 0.5  # of log κ within a coarse cell; any basis can learn a smaller one
_MOST_ROUNDS = 3  # of enrichment; by then the fine mesh would have been cheaper
_LEAST_GAIN = 3.0  # of a round, for another to follow unless the miss is smaller still
SNAPSHOT_TOLERANCE = 0.1  # of the accuracy, as the run's other states are held less well
_SAME_COURSE = 0.3  # an error in space up to which the steps of a run suit the next one
_FIRST_TOLERANCE = 0.25  # of the accuracy, for the steps; half of the rest is left to the space
_MOST_HALVINGS = 5  # of the longest step, one for each tightening of the tolerance
_ADVICE = 'Try space="auto", more `cells`, a higher `level` or a lower `tolerance`, or space="fine"'


def first_space(fine: FineMesh) -> CoarseSpace:
    """Return the space that `"auto"` builds for many runs. No multiscale one keeps the bounds."""
    is_cheap = fine.node_count <= _TINY or fine.dim == 1  # a solve in 1D has no fill
    return FineSpace() if is_cheap or fine.scheme.keeps_bounds else AdaptedSpace()


def is_for_fine_mesh(query: Query, controller: StepController) -> bool:
    """Return whether its laws leave a multiscale space nothing to gain."""
    return bool(query.laws) and (controller.is_steady or not query.laws.is_mild)


def space_for(
    query: Query, goal: "Goal | None", costs: Costs, queries: int = 1
) -> CoarseSpace | None:
    """Return the adapted space for some queries like this; None if the fine mesh is faster."""
    accuracy = goal.accuracy if goal else np.inf
    if not costs.repays(1 + (costs.first_error > accuracy) / queries**0.5):
        return None
    tolerance = np.clip(_SPACE_TOLERANCE * accuracy, _TIGHTEST, AdaptedSpace().tolerance)
    length = query.t_end / query.laws.slowness  # as the basis is that of the laws' scales
    is_short = all(is_shorter(length, each) for each in query.equations)
    return AdaptedSpace(tolerance=float(tolerance), time_scale=length if is_short else None)


def is_unrelated(builder: Builder, equations: Sequence[Equation]) -> bool:
    """Return whether a diffusion has too little in common with the one that a basis was built for.

    A factor per coarse cell changes little, so this looks at the variance of log κ within them.
    """
    assert builder.built is not None
    owner = builder.built.species[0].grid.partition.owner
    cells = scattered_indices(len(owner), _SAMPLES_PER_CELL * (owner.max() + 1))
    owner = owner[cells]

    def within_cells(equation: Equation) -> Array:
        along = diagonal(equation.diffusion)
        along = (along[:, cells] if along.shape[1] > 1 else along).mean(axis=(0, 2))
        logs = np.broadcast_to(np.log(along + 1e-12 * along.max() + 1e-300), len(cells))
        return logs - (np.bincount(owner, logs) / np.maximum(np.bincount(owner), 1))[owner]

    for pair in zip(builder.equations, equations, strict=True):
        if not Equation.shares_operator(*pair):
            old, new = map(within_cells, pair)
            if np.var(new - old) > max((np.var(old) + np.var(new)) / 2, _HARMLESS_CHANGE**2):
                return True
    return False


def time_scale_of(query: Query, controller: StepController) -> float:
    """Return the `time_scale` for snapshots of a run. A steady one has none of its own."""
    if controller.is_steady:
        return max(map(default_time_scale, query.equations))
    return query.t_end / query.laws.slowness


@dataclass(frozen=True)
class Goal:
    """The accuracy, and which choices are left to msfem.

    Attributes:
        fine_space: The space of last resort; None if the space is not msfem's to choose.
        keeps_bounds: Whether only integrators that keep a maximum principle may be chosen.
        may_enrich: Whether a further attempt on a coarse space is cheaper than the fine mesh.
        advice: What to tell a user whose space misses the accuracy.
    """

    accuracy: float
    fine_space: FineSpace | None
    chooses_steps: bool = False
    chooses_integrator: bool = False
    keeps_bounds: bool = False
    may_enrich: bool = True
    advice: str = _ADVICE

    def on_one_space(self, advice: str) -> "Goal":
        """Return the goal of a run that has to stay on its space, with advice for a miss."""
        return replace(self, fine_space=None, advice=advice)

    def first_steps(
        self, query: Query, integrator: TimeIntegrator | None, frames: object
    ) -> AdaptiveSteps:
        """Return adaptive steps that are likely to meet the accuracy."""
        tolerance = float(np.clip(_FIRST_TOLERANCE * self.accuracy, SMALLEST_TOLERANCE, 0.02))
        return self._steps(query, integrator, tolerance, frames, 0)

    def is_last(self, attempt: Attempt) -> bool:
        """Return whether nothing can follow, so that the run may be shown as it goes."""
        return not (self.may_leave(attempt.space) or self.chooses_steps)

    def may_leave(self, space: CoarseSpace) -> bool:
        """Return whether another space can follow."""
        return self.fine_space is not None and not isinstance(space, FineSpace)

    def estimator(self, system: ReducedSystem, attempt: Attempt) -> Estimator:
        """Return the estimator for an attempt."""
        may_leave, cost = self.may_leave(attempt.space), np.inf
        laws, is_steady = system.query.laws, attempt.controller.is_steady
        if laws and (laws.storages or is_steady) and not system.model.is_whole_mesh:
            return FineComparison(system, attempt.controller, self.accuracy)
        if isinstance(attempt.controller, PseudoTransient):
            return SteadyEstimator(system, attempt.controller, may_leave)
        if self._may_go_implicit(attempt.controller):
            # In explicit steps: a run of backward Euler, or one of TR-BDF2.
            cost = 5 / self.accuracy if self.keeps_bounds else 14 / self.accuracy**0.5
        choices = may_leave, may_leave and self.may_enrich
        return TransientEstimator(system, attempt, self.accuracy, *choices, cost)

    def errors(self, attempt: Attempt, found: ErrorEstimate) -> Array:
        """Return a run's error. With equal steps, the fine solution is one with the same steps."""
        is_adaptive = isinstance(attempt.controller, AdaptiveSteps)
        return found.space + found.time if is_adaptive else found.space

    def after(
        self,
        attempt: Attempt,
        found: ErrorEstimate,
        query: Query,
        corrected: Iterable[Array] = (),
        last: State | None = None,
    ) -> list[Attempt]:
        """Return what to try next: the first of these that fits in memory; none if the run stands.

        Args:
            corrected: Some states of the run plus their estimated errors.
            last: The state that the run got to.
        """
        space, steps, misses = attempt
        if self.chooses_steps and isinstance(steps, AdaptiveSteps):
            if found.stiff:
                implicit = BackwardEuler() if self.keeps_bounds else TRBDF2()
                given = implicit, steps.tolerance, steps.saves, steps.halvings
                # A fast exchange ties the species together, which their separate bases cannot do.
                locks = self.may_leave(space) and len(query.equations) > 1
                spaces = [self.fine_space, space] if locks and self.fine_space else [space]
                return [Attempt(each, self._steps(query, *given), misses) for each in spaces]
            if self.errors(attempt, found).max() <= self.accuracy:
                return []
            share = self.accuracy / 2
            if found.time.max() > share and steps.halvings < _MOST_HALVINGS:
                steps = self._tighter(query, steps, found.time.max() / share)
        else:
            in_time = found.time.max() if isinstance(steps, AdaptiveSteps) else 0.0
            share = self.accuracy - (in_time if in_time < self.accuracy / 2 else 0.0)
        if self.may_leave(space) and found.space.max() > share:
            misses = (*misses, float(found.space.max()))
            spaces = self._next_spaces(attempt, query, list(corrected), misses, share)
            if last and steps is attempt.controller and misses[-1] < _SAME_COURSE:
                steps = steps.guided_by(last)
            return [Attempt(each, steps, misses) for each in spaces]
        return [] if steps is attempt.controller else [Attempt(space, steps, misses)]

    def warnings(self, attempt: Attempt, found: ErrorEstimate, names: tuple[str, ...]) -> list[str]:
        """Return the warnings that a run deserves."""
        messages, (space, steps, _) = [], attempt
        total, limit = self.errors(attempt, found), self.accuracy
        miss = f"the estimated error is {_listed(total, limit, names)}, above accuracy={limit:g}"
        if ((total > limit) & (found.space > np.minimum(2 * found.time, limit))).any():
            messages.append(f"on {space!r}, {miss}. {self.advice}")
        elif isinstance(steps, AdaptiveSteps) and (total > limit).any():
            advice = f"Try a tolerance below {steps.tolerance:.1g}, or a higher order"
            messages.append(f"with these steps, {miss}. {advice}")
        if found.steps and isinstance(steps, FixedSteps) and found.time.max() > tolerated(limit):
            left = f"an estimated error in time of {_listed(found.time, tolerated(limit), names)}"
            if not found.time.max() < 10:
                left = "the reaction or the data unresolved, so the result may be far off"
            messages.append(
                f"{steps.ticks} steps of {steps.integrator.name or steps.integrator} leave {left}. "
                f"Take steps={found.steps}, or leave out `steps` to have them chosen"
            )
        return messages

    def _next_spaces(
        self,
        attempt: Attempt,
        query: Query,
        corrected: list[Array],
        misses: tuple[float, ...],
        aim: float,
    ) -> list[CoarseSpace]:
        """Return the enriched space and the fine mesh, the more promising one first."""
        assert self.fine_space is not None
        if not (corrected and self.may_enrich) or len(misses) > _MOST_ROUNDS:
            return [self.fine_space]
        fields = {
            equation.name: np.array([state[number] for state in corrected])
            for number, equation in enumerate(query.equations)
        }
        time_scale = time_scale_of(query, attempt.controller)
        enriched = attempt.space.with_snapshots(fields, time_scale, SNAPSHOT_TOLERANCE * aim)
        gain = misses[-2] / misses[-1] if len(misses) > 1 else np.inf
        is_promising = np.isfinite(misses[-1]) and gain >= min(_LEAST_GAIN, misses[-1] / aim)
        return [enriched, self.fine_space] if is_promising else [self.fine_space, enriched]

    def _may_go_implicit(self, steps: StepController) -> bool:
        return (
            self.chooses_integrator
            and isinstance(steps, AdaptiveSteps)
            and not isinstance(steps.integrator, BackwardEuler | TRBDF2)
        )

    def _tighter(self, query: Query, steps: AdaptiveSteps, miss: float) -> AdaptiveSteps:
        tolerance = max(steps.tolerance / np.clip(3 * miss, 4, 1e3), SMALLEST_TOLERANCE)
        integrator = None if self._may_go_implicit(steps) else steps.integrator
        return self._steps(query, integrator, tolerance, steps.saves, steps.halvings + 1)

    def _steps(
        self,
        query: Query,
        integrator: TimeIntegrator | None,
        tolerance: float,
        frames: object,
        halvings: int,
    ) -> AdaptiveSteps:
        scheme, is_named = (
            integrator or chosen_integrator(query),
            not self.chooses_integrator,
        )
        return chosen_steps(query, scheme, is_named, tolerance, frames, halvings)


def _listed(errors: Array, limit: float, names: tuple[str, ...]) -> str:
    pairs = zip(errors, names, strict=True)
    return " and ".join(
        f"{error:.1e} for species {name!r}" for error, name in pairs if error > limit
    )
