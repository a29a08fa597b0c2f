"""The spaces of a model: which one a query starts on, and what is kept of it for the next."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from msfem.arguments import positive_number, unknown_name
from msfem.arrays import Array
from msfem.estimators.estimator import Attempt
from msfem.exceptions import InputError
from msfem.fem.equation import Equation
from msfem.fem.query import Query
from msfem.linalg.automatic import BySize
from msfem.model.adapt import Call, Outcome, adapt
from msfem.model.builder import Builder
from msfem.model.costs import Costs
from msfem.model.goal import Goal, first_space, is_for_fine_mesh, is_unrelated, space_for
from msfem.model.keywords import Request
from msfem.model.request import choices_of
from msfem.multiscale.fine_space import FineSpace
from msfem.multiscale.space import CoarseSpace, Fields
from msfem.multiscale.workers import Workers
from msfem.reduction.reduced_model import ReducedModel
from msfem.registry import available
from msfem.saving.checkpoint import Checkpoint
from msfem.saving.lock import claimed
from msfem.timestepping.fixed import TimeSteps
from msfem.writers.atomic import writable_folder

MANY = 20  # the queries that are expected of a model, or of a cache


class Spaces:
    """Answers requests on a space that was named, or on those that `"auto"` chooses.

    A copy shares all that is built, and keeps to itself what its own queries add.

    Attributes:
        named: The user's space; None for `"auto"`.
        builder: That of the space on which the next query starts.
        fine: The space of last resort.
        queries: The number that are expected to share an offline stage.
        may_change: Whether a run that misses its accuracy may go on to another space.
        may_enrich: Whether that may be an enriched one.
    """

    def __init__(
        self, equations: list[Equation], space: Any, sampling: Any, cache: Any, queries: int = MANY
    ) -> None:
        if sampling is not None and (sampling := positive_number(sampling, "sampling")) > 0.1:
            raise InputError(f"sampling must be None or a tolerance up to 0.1, not {sampling!r}")
        if isinstance(space, str) and space not in (names := ["auto", *available("space")]):
            raise unknown_name("space", space, names)
        self.named = None if space == "auto" else CoarseSpace.create(space)
        folder = None if cache is None else writable_folder(cache, "cache")
        stores = any(each.species.storage is not None for each in equations)
        first = self.named or (FineSpace() if stores else first_space(equations[0].fine))
        self.builder, self.queries = Builder(equations, first, sampling, folder), queries
        self.may_change, self.may_enrich = self.named is None, True
        self._fine_builders: dict[FineSpace, Builder] = {}
        # For one solve of pure diffusion, multigrid overtakes the LU far sooner.
        self.fine, self._fine_for_one_solve = FineSpace(), FineSpace(solver=BySize())

    @property
    def is_fine(self) -> bool:
        """Whether queries start on the fine mesh."""
        return isinstance(self.builder.space, FineSpace)

    def answer(
        self, request: Request, executor: Any = None, space: CoarseSpace | None = None
    ) -> Outcome:
        """Run a request, on this `space` if one is given, and keep the builder that served it."""
        query, controller, _, watchers, keywords = request
        space, goal = (space, request.goal) if space else self._first(request)
        first = Attempt(space, controller)
        with claimed(keywords.checkpoint) as folder:
            keeper = None
            if folder:
                choices = {"space": self.named, "sampling": self.builder.sampling}
                choices |= choices_of(controller, goal)
                keeper = Checkpoint(folder, query, choices, first, watchers.failures)
                query, first = keeper.query, keeper.attempt
            if goal and keeper and keeper.pinned:
                goal = goal.on_one_space("The checkpoint holds the run to that space; delete it")
            builders = partial(self._builder_for, query, scan_times(request))
            workers, progress = Workers(executor, keywords.progress), keywords.progress
            settings = watchers, keeper, workers, progress, keywords.estimate
            outcome = adapt(Call(query, goal, builders, *settings), first)
        self._keep(outcome.builder.base or outcome.builder)
        watchers.failures.raise_any(outcome.solution)
        return outcome

    def model(
        self, query: Query, times: Array, workers: Workers, space: CoarseSpace | None = None
    ) -> ReducedModel:
        """Return a query's reduced model, with lifts for its boundary data at these times."""
        builder = self._builder_for(query, times, space or self.builder.space, None)
        model = builder.model(workers)
        self._keep(builder.base or builder)
        return model

    def prepare(self, times: Array, offsets: Sequence[float] | Array, workers: Workers) -> None:
        """Build the offline stage, with lifts for the boundary data at these times."""
        self.builder = self.builder.scanned(times, offsets)
        self.builder.model(workers)

    def with_snapshots(self, fields: Fields, time_scale: float, tolerance: float) -> "Spaces":
        """Return a copy whose queries start on an enriched space, which is not built yet."""
        other = copy.copy(self)
        space = self.builder.space.with_snapshots(fields, time_scale, tolerance)
        other.builder = self.builder.on(space)
        return other

    def _first(self, request: Request) -> tuple[CoarseSpace, Goal | None]:
        """Return the space to start on, and the goal with what may follow."""
        query, controller, goal = request[:3]
        space, builder = self.builder.space, self.builder
        if not self.may_change or self.is_fine:
            return space, goal
        is_pure = controller.is_steady and query.reaction is None and not query.has_flow
        fine = self._fine_for_one_solve if is_pure and not query.laws else self.fine
        serves = bool(builder.built) and not is_unrelated(builder, query.equations)
        queries, may_enrich = 1 if builder.built and not serves else self.queries, self.may_enrich
        if is_for_fine_mesh(query, controller):
            space = fine
        elif self.named and not serves:
            space = copy.copy(self.named) if builder.built else space
        elif not isinstance(controller, TimeSteps):
            # No multiscale space repays its offline stage in one solve.
            space = space if serves else fine
            may_enrich &= not builder.shares_operator(query.equations)
        elif queries < MANY and not self.named:
            costs = Costs.of(query, controller, goal is not None, queries)
            may_enrich &= costs.repays()
            space = space if serves else space_for(query, goal, costs) or fine
        return space, goal and replace(goal, fine_space=fine, may_enrich=may_enrich)

    def _keep(self, builder: Builder) -> None:
        if not builder.built:
            return
        if isinstance(builder.space, FineSpace) and builder.space is not self.builder.space:
            self._fine_builders = {builder.space: builder}
        elif not self.builder.built or self.builder.shares_operator(builder.equations):
            self.builder = builder

    def _builder_for(
        self, query: Query, times: Array, space: CoarseSpace, previous: Builder | None
    ) -> Builder:
        """Return the builder of an attempt; `previous` is that of the attempt before it."""
        kept = self._fine_builders.get(space) if isinstance(space, FineSpace) else None
        if previous and (previous.space is space or not kept):
            return previous.on(space)
        # Boundary data are only known once the times are, and each new shape of them needs a lift.
        builder = (kept or self.builder.on(space)).for_data(query.equations)
        builder = builder.scanned(times, query.offsets)
        # A copy, so that a basis which is built and given up is freed at once.
        return builder if builder.built else replace(builder)


def scan_times(request: Request) -> Array:
    """Return the times at which a run is expected to ask for boundary data."""
    query, controller = request[:2]
    return np.union1d(controller.scan_times(), controller.breaks(query).samples(query.t_end))
