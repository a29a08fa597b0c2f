"""One call of `steady`: settle on a space, check the result, and make a solution of it."""

import time
from dataclasses import dataclass, replace

import numpy as np

from msfem.arrays import Array, scattered
from msfem.estimators.bounds import warn_of_overshoots
from msfem.estimators.goal import ADVICE, miss_in_words
from msfem.estimators.steady_check import steady_errors
from msfem.exceptions import AccuracyWarning, InputError, SolverError, warn
from msfem.lazy import lazy
from msfem.linalg.automatic import BySize
from msfem.model.builder import Builder
from msfem.multiscale.fine_space import FineSpace
from msfem.multiscale.workers import Workers
from msfem.problem.coefficients import depends_on_time
from msfem.problem.reactions.base import reads, trial_rates
from msfem.reduction.reconstruction import BySpecies, Reconstruction
from msfem.results.saved_frames import SavedFrames
from msfem.results.solution import Solution
from msfem.saving.steady_checkpoint import SteadyCheckpoint
from msfem.threads import one_blas_thread
from msfem.timestepping.balance import Balance, balance_of
from msfem.timestepping.query import Query
from msfem.timestepping.settling import Settling


@dataclass(eq=False)
class SteadyJob:
    """What the attempts of one call share."""

    query: Query
    accuracy: float | None
    workers: Workers
    checkpoint: SteadyCheckpoint | None

    def solve(self, builder: Builder, may_leave: bool) -> Solution | None:
        """The solution on the builder's space; None if it may be left, and cannot be trusted."""
        query, balances, accuracy = self.query, self._balances, self.accuracy
        offline, started = builder.offline(self.workers), time.perf_counter()
        layout = Reconstruction.of(offline, query.offsets, query.initial)
        may_leave = bool(may_leave and accuracy)
        keeper, errors = self.checkpoint, None
        with one_blas_thread(), np.errstate(all="ignore"):
            settling = Settling(offline, layout, query, balances)
            try:
                for stage in settling.stages(keeper.stage_on(builder.space) if keeper else None):
                    if may_leave and settling.may_branch:
                        return None  # no check of the end could tell that it took the right way
                    if keeper:
                        keeper.save(builder.space, stage)
            except SolverError:
                if may_leave:
                    return None
                raise
            if accuracy is not None:
                errors = steady_errors(offline, layout, query, balances, stage.v)
        if accuracy is not None and errors is not None and errors.max() > accuracy:
            if may_leave:
                return None
            miss = miss_in_words(errors, accuracy, tuple(layout.grids))
            warn(f"on {builder.space!r}, {miss}. {ADVICE}", AccuracyWarning)
        u = stage.v + query.offsets[:, None]
        warn_of_overshoots(query, [(0.0, u)], np.zeros(1))
        layout = replace(
            layout, initial=BySpecies(zip(layout.grids, u, strict=True)), is_steady=True
        )
        frames = SavedFrames()
        frames.append(0.0, settling.coefficients)
        given = layout, frames, query.reaction, builder.space
        return Solution(*given, stage.steps, time.perf_counter() - started, errors)

    @lazy
    def _balances(self) -> list[Balance]:
        return [balance_of(each, self.query.reaction is not None) for each in self.query.equations]


def fine_space_for(query: Query) -> FineSpace:
    """The fine mesh with its fastest solver. Multigrid is sure only of pure diffusion."""
    is_pure = query.reaction is None and not query.has_flow
    return FineSpace(solver=BySize() if is_pure else None)


def check_constant(query: Query) -> None:
    """Refuse data that vary in time."""
    varying = [
        each.species.label(argument)
        for each in query.equations
        for argument, varies in [
            ("source", depends_on_time(each.species.source)),
            ("velocity", depends_on_time(each.species.velocity)),
            ("boundary", each.boundary.data_vary),
        ]
        if varies
    ]
    if varying or _reaction_varies(query):
        raise InputError(
            f"the {(varying or ['reaction'])[0]} depends on the time t, so there is no steady "
            "state. Give it as a function without t, or follow it in time with `solve`"
        )


def _reaction_varies(query: Query) -> bool:
    """Code that only passes t on mentions it too, so R is tried at times of any size."""
    if query.reaction is None or not reads(query.reaction, "t"):
        return False
    reaction, start, x = query.reaction, np.array(query.initial), query.equations[0].fine.mesh.p
    u = start + 0.37 * (np.ptp(start) or 1.0) * (np.arange(start.shape[1]) % 2)

    def at(t: float) -> Array:
        return trial_rates(reaction, u, x.copy(), t)

    first = at(0.0)
    return any(not np.array_equal(at(t), first, True) for t in 10 ** (24 * scattered(97) - 12))
