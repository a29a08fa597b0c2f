"""Many runs with other parameters, on one basis that learns from those that it does not serve.

The samples run in generations of 2, 2, 4, 8, … Within one, the basis stays, so the runs are
independent. A run that misses its accuracy goes on to the fine mesh, and before the next generation
the basis learns some of its frames. So the result does not depend on the workers.
"""

import copy
from collections.abc import Callable, Iterable
from contextlib import closing
from dataclasses import dataclass, replace
from os import PathLike
from typing import Any

import numpy as np

from msfem.arguments import refuse_unknown
from msfem.exceptions import InputError, collected_warnings
from msfem.model.costs import Costs
from msfem.model.goal import (
    SNAPSHOT_TOLERANCE,
    is_for_fine_mesh,
    is_unrelated,
    space_for,
    time_scale_of,
)
from msfem.model.keywords import Keywords, Request
from msfem.model.model import SAMPLING, Model
from msfem.model.spaces import Spaces, scan_times
from msfem.multiscale.fine_space import FineSpace
from msfem.multiscale.space import CoarseSpace
from msfem.multiscale.workers import Workers, progress_bar
from msfem.problem.problem import Problem
from msfem.results.solution import Solution
from msfem.saving.lock import claimed
from msfem.studies.dispatch import Dispatcher
from msfem.studies.ensemble_file import EnsembleFile
from msfem.studies.ensemble_result import Ensemble, Sample, Tally
from msfem.studies.family import Family, OtherMeshError
from msfem.studies.snapshots import snapshots_of
from msfem.timestepping.fixed import TimeSteps

_FIRST_GENERATION = 2
_OF_ONE_RUN = ("observers", "output")


def ensemble(
    make_problem: Callable[[Any], Problem],
    samples: Iterable[Any],
    t_end: float | None = None,
    steps: int | None = None,
    *,
    measure: Callable[[Solution], Any] | None = None,
    space: CoarseSpace | str = "auto",
    sampling: float | None = SAMPLING,
    executor: Any = None,
    cache: str | PathLike[str] | None = None,
    **run: Any,
) -> Ensemble:
    """Run the problem of each sample, and return their mean, their spread and what was measured.

    Each run is checked as that of `solve` is. The basis is built for the first sample, and learns
    from the runs that it does not serve, also if `space` is named. A sample that fails is noted,
    and the others go on.

    Args:
        make_problem: From a sample to a `Problem`, always on the same mesh. Several problems are
            run at once, so the functions in one must not change when the next is made.
        samples: Whatever that takes, such as the rows of an array or seeds.
        t_end: The final time. With neither it nor `times`, the runs are steady states.
        measure: From a run's `Solution` to what is to be kept of it.
        executor: A `concurrent.futures.Executor` or a Dask `Client`; None is a thread per core.
        run: The other keywords of `solve` or `steady`. A `checkpoint` keeps the finished samples.

    Examples:
        >>> ends = {"left": msfem.Dirichlet(1.0), "right": msfem.Dirichlet(0.0)}
        >>> def wall(kappa):
        ...     u = msfem.Species("u", diffusion=kappa, boundary=ends)
        ...     return msfem.Problem(msfem.box((4, 4)), [u])
        >>> runs = msfem.ensemble(wall, [1.0, 2.0, 4.0], measure=lambda s: s.flux("right")["u"])
        >>> runs.values.round(6)
        array([1., 2., 4.])
    """
    run |= {k: v for k, v in {"t_end": t_end, "steps": steps}.items() if v is not None}
    keywords, listed = _keywords(run, measure), _listed(samples)
    workers, family = Workers(executor, keywords.progress), _family(make_problem, listed)
    each = replace(keywords, checkpoint=None, progress=False)
    first = each.request(family.first, family.equations)
    spaces = _spaces(first, Spaces(family.equations, space, sampling, cache), len(listed))
    with claimed(keywords.checkpoint) as folder:
        file = EnsembleFile(folder, first, spaces, listed, measure) if folder else None
        tally = (file and file.read()) or Tally()
        with progress_bar(len(listed), "samples", keywords.progress) as bar:
            bar.update(len(tally.values))
            job = _Job(family, each, measure, spaces)
            try:
                for _ in _run_all(job, first, listed, tally, workers, executor):
                    bar.update()
                    if file:
                        file.write_if_due(tally)
            finally:
                if file:
                    file.write(tally)
    return Ensemble(tally, family.first)


@dataclass(frozen=True, eq=False)
class _Job:
    """Runs any sample, and changes nothing that another one reads."""

    family: Family
    keywords: Keywords
    measure: Callable[[Solution], Any] | None
    spaces: Spaces

    def __call__(self, parameters: Any) -> Sample:
        with collected_warnings() as warnings:
            try:
                request = self.keywords.request(*self.family(parameters))
                outcome = copy.copy(self.spaces).answer(request)
            except Exception as error:  # whatever a user's functions raise
                return Sample.failed(error)
            solution, layout = outcome.solution, outcome.system.reconstruction
            try:
                value = self.measure(solution) if self.measure else None
            except Exception as error:
                return Sample.failed(error, in_measure=True)
        fields = layout.expand_all([solution.at(t).coefficients for t in solution.times])
        fields += request.query.offsets[:, None]
        fields[0] = list(solution.at(solution.times[0]).values())
        has_left = isinstance(solution.space, FineSpace) and not self.spaces.is_fine
        teaches = has_left and not is_unrelated(self.spaces.builder, request.query.equations)
        worst = max(solution.error.values()) if request.goal else np.nan
        snapshots = snapshots_of(outcome) if teaches else {}
        return Sample(value, worst, solution.times, fields, snapshots, warnings)


def _run_all(
    job: _Job, first: Request, samples: list[Any], tally: Tally, workers: Workers, executor: Any
) -> Iterable[None]:
    """Add the samples that are left to the tally, and yield after each."""
    start, is_ready = job.spaces, False
    with closing(Dispatcher(executor)) as dispatcher:
        while (done := len(tally.values)) < len(samples):
            begins = done >= _FIRST_GENERATION and done & (done - 1) == 0
            if (begins and tally.learn()) or not is_ready:
                job = replace(job, spaces=_built(job.spaces, start, first, tally, workers))
                is_ready = True
            end = max(_FIRST_GENERATION, 1 << done.bit_length())
            for sample in dispatcher.map(job, samples[done:end], Sample.failed):
                tally.add(sample)
                yield


def _built(latest: Spaces, start: Spaces, first: Request, tally: Tally, workers: Workers) -> Spaces:
    """Return the spaces with the first one built, and enriched with all snapshots so far."""
    spaces, (query, controller, goal, *_) = copy.copy(latest), first
    if tally.snapshots and goal:
        tolerance, scale = SNAPSHOT_TOLERANCE * goal.accuracy, time_scale_of(query, controller)
        space = start.builder.space.with_snapshots(tally.snapshots, scale, tolerance)
        spaces.builder = latest.builder.on(space)
    # Not the samples of the build before, so that a resumed ensemble has the same basis.
    workers.memo.clear()
    spaces.prepare(scan_times(first), query.offsets, workers)
    return spaces


def _spaces(first: Request, spaces: Spaces, count: int) -> Spaces:
    """Return the spaces for that many runs like the first; each may end on the fine mesh."""
    query, controller, goal = first[:3]
    space = spaces.builder.space
    may_choose = spaces.may_change and not spaces.is_fine
    if may_choose and is_for_fine_mesh(query, controller):
        space = spaces.fine
    elif may_choose and isinstance(controller, TimeSteps):
        costs = Costs.of(query, controller, goal is not None, count)
        space = space_for(query, goal, costs, count) or spaces.fine
    spaces.builder = spaces.builder.on(space).for_data(query.equations)
    spaces.may_change, spaces.may_enrich = True, False
    return spaces


def _keywords(run: dict[str, Any], measure: Any) -> Keywords:
    if not (measure is None or callable(measure)):
        raise InputError(f"measure must be a function of a solution, not {measure!r}")
    if given := [name for name in _OF_ONE_RUN if run.get(name)]:
        raise InputError(
            f"an ensemble takes no `{given[0]}`, as all runs would share it; use `measure`, or "
            "write the mean and the spread with the result's `write`"
        )
    is_steady = run.get("t_end") is None and run.get("times") is None
    if is_steady and "steps" in run:
        raise InputError("an ensemble with `steps` needs `t_end` or `times` too")
    refuse_unknown(run, *([Model.steady] if is_steady else [ensemble, Model.solve]))
    return Keywords(**run, is_steady=is_steady)


def _listed(samples: Any) -> list[Any]:
    if (
        isinstance(samples, str)
        or not isinstance(samples, Iterable)
        or not (listed := list(samples))
    ):
        raise InputError(f"samples must be a list or an array with at least one, not {samples!r}")
    return listed


def _family(make_problem: Any, samples: list[Any]) -> Family:
    """Return the family of the first sample that gives a problem, and try the next one on it."""
    family, errors = None, []
    for parameters in samples:
        try:
            if family is not None:
                with collected_warnings():
                    family(parameters)
                break
            family = Family(make_problem, parameters)
        except OtherMeshError:
            raise
        except Exception as error:  # it is noted when its turn comes
            errors.append(error)
    if family is None:
        raise errors[0]
    return family
