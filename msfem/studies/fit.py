"""Fitting parameters to observations, by Gauss–Newton iterations on a coarse space.

1. Run the problem of the present parameters on the fine mesh. Stop if a Gauss–Newton step from its
   residuals would gain nothing that the noise does not hide.
2. Build a basis for that problem, with snapshots of the run and of the response to each point.
3. Minimise the residuals on that basis, plus their difference to the fine ones at the present
   parameters, in a trust region (Branch, Coleman and Li, 1999). Go back to step 1.

The shift in step 3 is a defect correction. The result thus has the residuals of the fine mesh, and
the basis needs only to be right about their derivatives.
"""

from collections.abc import Callable
from dataclasses import replace
from os import PathLike
from typing import Any, NamedTuple

import numpy as np

from msfem.arrays import Array
from msfem.exceptions import AccuracyWarning, InputError, SolverError, collected_warnings, warn
from msfem.model.adapt import Outcome
from msfem.model.builder import Builder
from msfem.model.costs import Costs
from msfem.model.goal import is_for_fine_mesh, space_for, time_scale_of
from msfem.model.keywords import Keywords, Request
from msfem.model.model import SAMPLING, Model
from msfem.model.probed import TOLERANCE, at_readings, responses
from msfem.model.spaces import Spaces, scan_times
from msfem.multiscale.space import CoarseSpace
from msfem.multiscale.workers import Workers, progress_bar
from msfem.problem.problem import Problem
from msfem.results.observations import Observations
from msfem.studies.family import Family, OtherMeshError
from msfem.studies.fit_result import Fit
from msfem.studies.parameters import Parameters
from msfem.studies.snapshots import snapshots_of
from msfem.studies.surrogate import Surrogate
from msfem.threads import in_threads
from msfem.timestepping.fixed import TimeSteps

_ROUNDS = (4, 2)  # on coarse spaces, and then on the fine mesh
_MOST_RUNS = 60  # of a round, besides those for derivatives
_JACOBIANS = 3  # that share a basis, as a rule
_LEARNING = 2  # offline stages, that one with its snapshots costs
_RUN_WORK = 5  # passes over the fine nodes, that a run is worth at the least
_DIFFERENCE = 1e-4  # of a parameter's scale; the runs are right to the square of this
_NO_GAIN = 0.02  # of the misfit: a step of a fifth of a standard error
_LEAST_NOISE = 1e-3  # of the readings' spread, so that exact data need no exact fit
_OF_NOISE = 0.3  # for the error in time, where the steps are chosen


def fit(
    make_problem: Callable[[Array], Problem],
    start: Any,
    observations: Observations,
    *,
    bounds: Any = None,
    prior: Any = None,
    space: CoarseSpace | str = "auto",
    sampling: float | None = SAMPLING,
    executor: Any = None,
    cache: str | PathLike[str] | None = None,
    **run: Any,
) -> Fit:
    """Return the parameters that minimise ½ Σ ((u − value) / noise)² + ½ Σ ((θ − start) / prior)².

    The iterations run on a coarse space, and are corrected by runs on the fine mesh until one of
    those confirms the result. With `accuracy=None`, the first result stands.

    Args:
        make_problem: From an array of parameters to a `Problem`, always on the same mesh. Anything
            in it may depend on them. Several problems are run at once, so the functions in one must
            not change when the next is made.
        start: The first parameters.
        observations: The readings. The runs meet their times, and by default end at the last.
        bounds: The lower and the upper ones, as in `scipy.optimize.least_squares`.
        prior: The standard deviation of the parameters about `start`, or one for each.
        run: The keywords of `solve`; those of `steady` if the readings have no times.

    Examples:
        A unit flux through a wall of κ = 4 raises u by a quarter.

        >>> ends = {"left": msfem.Dirichlet(0.0), "right": msfem.Neumann(1.0)}
        >>> def wall(theta):
        ...     u = msfem.Species("u", diffusion=np.exp(theta[0]), boundary=ends)
        ...     return msfem.Problem(msfem.box((4, 4)), [u])
        >>> data = msfem.Observations([1.0, 0.5], None, {"u": [0.25]}, noise=0.01)
        >>> best = msfem.fit(wall, [0.0], data)
        >>> np.exp(best.parameters).round(2), np.sqrt(best.covariance).round(3)
        (array([4.]), array([[0.04]]))
    """
    keywords = at_readings(observations, run, Model.steady, Model.solve)
    parameters = Parameters(start, bounds, prior)
    family = Family(make_problem, parameters.start.copy())
    spaces = Spaces(family.equations, space, sampling, cache)
    fitter = _Fitter(family, keywords, observations, parameters, spaces, executor)
    with progress_bar(None, "iterations of the fit", keywords.progress) as bar:
        return fitter.result(bar.update)


class _Checked(NamedTuple):
    """A run on the fine mesh."""

    parameters: Array
    request: Request
    outcome: Outcome
    residuals: Array
    warnings: list[Warning]


class _Fitter:
    def __init__(
        self,
        family: Family,
        keywords: Keywords,
        observations: Observations,
        parameters: Parameters,
        spaces: Spaces,
        executor: Any,
    ) -> None:
        self._family, self._keywords, self._observations = family, keywords, observations
        self._parameters, self._spaces, self._executor = parameters, spaces, executor
        self._readings = readings = observations.on(family.equations)
        self._used = readings.weights > 0
        keywords.request(family.first, family.equations)  # for its errors, before any long work
        self._quiet = replace(keywords, observers=(), output=None, checkpoint=None)
        self._quiet = replace(self._quiet, estimate=False, progress=False)
        means = readings.values.sum(axis=(0, 2)) / np.maximum(self._used.sum(axis=(0, 2)), 1)
        spread = np.sqrt(np.mean(readings.residuals(means[:, None])[self._used] ** 2))
        self._least_noise = min(_LEAST_NOISE * spread, 1.0) or _LEAST_NOISE
        if keywords.accuracy is not None and keywords.steps is None and keywords.tolerance is None:
            accuracy = min(max(_OF_NOISE / max(spread, 1.0), _LEAST_NOISE), keywords.accuracy)
            self._quiet = replace(self._quiet, accuracy=accuracy)

    def result(self, count_iteration: Callable[[], object]) -> Fit:
        """Return the fit, after as many rounds as it takes."""
        self._count_iteration = count_iteration
        best, jacobian = self._checked(self._parameters.start), None
        may_leave = self._spaces.may_change or self._spaces.is_fine
        for number in range(_ROUNDS[0] + may_leave * _ROUNDS[1]):
            builder = self._builder(best, is_last_resort=number >= _ROUNDS[0] and may_leave)
            found, slopes = self._minimised(builder, best)
            latest = self._checked(found)
            is_better = self._objective(latest) <= self._objective(best)
            if is_better or jacobian is None:
                best, jacobian = latest if is_better else best, slopes
            if self._keywords.accuracy is None or self._has_converged(best, jacobian):
                break
        else:
            warn(
                "the fit has not converged on the fine mesh: a further step would still lower its "
                "misfit. Start again from its parameters, with a `prior` if the data leave some "
                'of them open, or with space="fine"',
                AccuracyWarning,
            )
        assert jacobian is not None
        for each in best.warnings:
            warn(str(each), type(each))
        residuals, solution = best.residuals, self._shown(best).solution
        covariance, unresolved = self._parameters.covariance(jacobian, residuals[self._used])
        return Fit(best.parameters, covariance, unresolved, residuals, solution, self._observations)

    def _checked(self, parameters: Array) -> _Checked:
        with collected_warnings() as warnings:
            request = self._quiet.request(*self._family(parameters.copy()))
            outcome = self._spaces.answer(request, self._executor, self._fine)
        readings, solution = self._readings, outcome.solution
        times = solution.times[readings.frames(solution.times)]
        values = np.stack(list(solution.probe(self._observations.points, times).values()), axis=1)
        return _Checked(parameters, request, outcome, readings.residuals(values), warnings)

    def _shown(self, best: _Checked) -> Outcome:
        """Return the run of the best parameters; again, if observers or files are to get it."""
        given = self._keywords
        if not (given.observers or given.output or given.checkpoint or given.estimate):
            return best.outcome
        with collected_warnings():
            keywords = replace(given, accuracy=self._quiet.accuracy)
            request = keywords.request(*self._family(best.parameters.copy()))
            return self._spaces.answer(request, self._executor, self._fine)

    @property
    def _fine(self) -> CoarseSpace:
        return self._spaces.builder.space if self._spaces.is_fine else self._spaces.fine

    def _builder(self, run: _Checked, is_last_resort: bool) -> Builder:
        """Return a built basis for problems near that of a run; the fine mesh if that is faster."""
        (query, controller, *_), spaces = run.request, self._spaces
        space: CoarseSpace | None = spaces.builder.space
        if spaces.is_fine or (spaces.may_change and is_for_fine_mesh(query, controller)):
            space = None
        elif spaces.may_change and isinstance(controller, TimeSteps):
            runs = _JACOBIANS * (len(run.parameters) + 1)
            space = space_for(query, None, Costs.of(query, controller, False, runs / _LEARNING))
        if space is None or is_last_resort:
            return run.outcome.builder
        scale = time_scale_of(query, controller)
        probed = responses(run.outcome.system.model, self._readings.located, scale)
        for fields in (snapshots_of(run.outcome), probed):
            space = space.with_snapshots(fields, scale, TOLERANCE)
        given = list(query.equations), space, spaces.builder.sampling, spaces.builder.cache
        builder = Builder(*given).scanned(scan_times(run.request), query.offsets)
        builder.model(Workers(self._executor, self._keywords.progress))
        return builder

    def _minimised(self, builder: Builder, run: _Checked) -> tuple[Array, Array]:
        """Return the best parameters on a basis, and the Jacobian of the readings' residuals."""
        from scipy.optimize import least_squares  # a tenth of the time to import msfem

        own, used, first = self._parameters, self._used, run.parameters
        with collected_warnings():
            surrogate = Surrogate(
                self._family, self._quiet, self._readings, builder, run.outcome, first
            )
        defect, latest = (run.residuals - surrogate.first)[used], {first.tobytes(): surrogate.first}

        def predicted(theta: Array) -> Array:
            try:
                return surrogate(theta)
            except OtherMeshError:
                raise
            except (InputError, SolverError):  # such as a negative κ; a shorter step follows
                return np.full(used.shape, np.nan)

        def residuals(theta: Array) -> Array:
            if theta.tobytes() not in latest:
                latest[theta.tobytes()] = predicted(theta)
            return np.append(latest[theta.tobytes()][used] + defect, own.departures(theta))

        def jacobian(theta: Array) -> Array:
            centre, steps = residuals(theta)[: len(defect)] - defect, own.steps(theta, _DIFFERENCE)

            def column(k: int) -> Array:
                for step in (steps[k], -steps[k]):
                    moved = theta + step * (np.arange(len(theta)) == k)
                    if np.isfinite(slopes := (predicted(moved)[used] - centre) / step).all():
                        return slopes
                raise SolverError(f"the runs fail on both sides of parameter {k} = {theta[k]:g}")

            nodes = self._family.equations[0].fine.node_count
            columns = in_threads(column, len(theta), _RUN_WORK * nodes)
            self._count_iteration()
            return np.vstack([np.transpose(columns), np.diag(1 / own.prior)])

        # SciPy's first trust region is as large as the first point, or 1 at zero.
        unit = own.scales * np.sqrt(len(first))
        found = least_squares(
            lambda z: residuals(own.clipped(first + unit * z)),
            np.zeros(len(first)),
            lambda z: jacobian(own.clipped(first + unit * z)) * unit,
            ((own.lower - first) / unit, (own.upper - first) / unit),
            ftol=min(1e-5 * len(first) ** 2, 1e-3),
            xtol=1e-6,
            gtol=None,
            max_nfev=_MOST_RUNS,
        )
        return own.clipped(first + unit * found.x), found.jac[: len(defect)] / unit

    def _objective(self, run: _Checked) -> float:
        departures = self._parameters.departures(run.parameters)
        return float((run.residuals**2).sum() + (departures**2).sum()) / 2

    def _has_converged(self, run: _Checked, jacobian: Array) -> bool:
        residuals = run.residuals[self._used]
        gain = self._parameters.gain(run.parameters, jacobian, residuals)
        noise = np.clip(np.sqrt(np.mean(residuals**2)), self._least_noise, None)
        return bool(gain <= _NO_GAIN * noise**2 * max(1.0, len(run.parameters) / 10))
