"""Convergence studies."""

import time
from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np

from msfem.arguments import positive_number, whole_number
from msfem.exceptions import InputError
from msfem.fem.mesh import FineMesh
from msfem.limits import check_steps
from msfem.model.model import SAMPLING, solve
from msfem.multiscale.space import Cells, CoarseSpace
from msfem.problem.problem import Problem
from msfem.results.exact_solution import ExactSolution
from msfem.results.frame import Frame
from msfem.results.norms import Reference, check_reference, errors
from msfem.results.solution import Solution
from msfem.studies.table import Row, Study, is_number, text, with_rates
from msfem.studies.variants import Variants
from msfem.timestepping.integrators.base import TimeIntegrator

# Times the most steps of a study in time. At order 1, the last rate is then 0.05 too high.
_REFERENCE_STEPS = 16


def convergence_study(
    problem: Problem,
    t_end: float,
    steps: int | Sequence[int],
    *,
    cells: Sequence[Cells] | None = None,
    levels: Sequence[int] | None = None,
    vary: Mapping[str, Sequence[Any]] | None = None,
    space: CoarseSpace | str | Sequence[CoarseSpace | str] = "edge",
    integrator: TimeIntegrator | str | None = None,
    reference: Reference | None = None,
    sampling: float | None = SAMPLING,
) -> Study:
    """Return the errors and rates over several `steps`, or over options of the space.

    Every combination of `space`, `vary`, `levels` and `cells` is solved, with the error estimate
    off. The rates run along `cells`, or else `levels`, or else the last option of `vary` that has
    numbers. Each combination of the others is a series.

    Args:
        problem: The problem.
        t_end: The final time.
        steps: The number of steps, or several for a study in time.
        cells: The numbers of coarse cells to try; each is an int, or a tuple by axis.
        levels: The levels to try.
        vary: The values to try, by the name of any argument of the space's constructor.
        space: The space whose options are varied, or a list of spaces. Its constructor is called
            for each run, with the other arguments taken from attributes of the same names.
        integrator: A `TimeIntegrator` or its name; None is the default of `solve` with `steps`.
        reference: Anything that `errors` takes. None is the fine space with the same steps; in a
            study in time, it is the same space with 16 times the most steps.
        sampling: As in `discretize`.

    Examples:
        >>> def exact(x, t):
        ...     return np.exp(-2 * np.pi**2 * t) * np.sin(np.pi * x).prod(axis=0)
        >>> u = msfem.Species("u", initial=lambda x: exact(x, 0))
        >>> problem = msfem.Problem(msfem.box((32, 32)), [u])
        >>> study = msfem.convergence_study(
        ...     problem, 0.05, 1, vary={"cells": [4, 8]}, space="polynomial", reference=exact
        ... )
        >>> round(study.rows[1].l2_rate), round(study.rows[1].energy_rate)
        (2, 1)
    """
    is_list, in_time = isinstance(space, list | tuple), np.ndim(steps) > 0
    given = _listed(space, "space") if is_list else [space]
    templates, options = list(map(CoarseSpace.create, given)), _options(vary, levels, cells)
    if in_time == bool(options) and (in_time or not is_list):
        raise InputError(
            "give several steps, or else cells, levels, vary or a list of spaces, to study"
        )
    counts: list[Any] = [steps]
    if in_time:
        counts = [whole_number(n, "steps") for n in _listed(steps, "steps")]
        check_steps(max(counts))
    over = list(options)[-1] if options else "steps" if in_time else "space"
    settings = [dict(zip(options, each, strict=True)) for each in product(*options.values())]
    spaces = [list(map(Variants(template, options), settings)) for template in templates]
    if reference is not None:
        _try_reference(reference, problem, t_end)

    def run(chosen: CoarseSpace | str, count: Any) -> Solution:
        stepping: dict[str, Any] = {"integrator": integrator, "frames": 1, "accuracy": None}
        return solve(problem, t_end, count, space=chosen, sampling=sampling, **stepping)

    if reference is None and not in_time:
        reference = run("fine", steps)
    rows = []
    for label, variants in zip(_labels(templates) if is_list else [None], spaces, strict=True):
        truth = run(variants[0], _REFERENCE_STEPS * max(counts)) if reference is None else reference
        for (chosen, setting), count in product(zip(variants, settings, strict=True), counts):
            start = time.perf_counter()
            solution = run(chosen, count)
            seconds = time.perf_counter() - start
            level = setting.get("level", getattr(chosen, "level", None))
            figures = chosen.cells, level, solution.steps, solution.dofs, seconds
            others = {name: setting[name] for name in setting if name not in ("cells", "level")}
            for name, error in errors(solution, truth).items():
                rows.append(Row(name, *figures, *error).labelled(label, others))
            del solution  # its basis would double the memory of the next run
    rows.sort(key=lambda row: problem.names.index(row.species))
    return Study(tuple(with_rates(rows, over)), over)


def _options(vary: Any, levels: Any, cells: Any) -> dict[str, list[Any]]:
    """Return the values of each varied option. The one that the rates run along comes last."""
    if vary is not None and not (isinstance(vary, Mapping) and all(type(k) is str for k in vary)):
        raise InputError(f"vary must be a dict of lists by the name of an option, not {vary!r}")
    options = {name: _listed(values, f"vary[{name!r}]") for name, values in (vary or {}).items()}
    for name, argument, values in (("level", "levels", levels), ("cells", "cells", cells)):
        if values is not None and name in options:
            raise InputError(f"give either {argument} or vary[{name!r}], not both")
        if values is not None:
            options[name] = _listed(values, argument)
    if "level" in options:
        options["level"] = [whole_number(n, "levels", minimum=0) for n in options["level"]]

    def rank(name: str) -> tuple[bool, bool, bool]:
        return name == "cells", name == "level", any(map(is_number, options[name]))

    return {name: options[name] for name in sorted(options, key=rank)}


def _listed(values: Any, name: str) -> list[Any]:
    is_list = isinstance(values, Sequence) or (isinstance(values, np.ndarray) and values.ndim > 0)
    if not is_list or isinstance(values, str) or len(values) == 0:
        raise InputError(f"{name} must be a list of values to try, not {values!r}")
    return values.tolist() if isinstance(values, np.ndarray) else list(values)


def _labels(spaces: Sequence[CoarseSpace]) -> list[str]:
    """Return a distinct name for each space, with the options that set it apart from its like."""
    names = [space.name or type(space).__name__ for space in spaces]
    options = [
        {f"{key}={text(value)}" for key, value in vars(space).items() if key[0] != "_"}
        for space in spaces
    ]
    labels = []
    for name, own in zip(names, options, strict=True):
        shared = own.intersection(*(b for a, b in zip(names, options, strict=True) if a == name))
        labels.append(f"{name}({', '.join(sorted(own - shared))})" if own - shared else name)
    return [f"{each} #{k + 1}" if labels.count(each) > 1 else each for k, each in enumerate(labels)]


def _try_reference(reference: Any, problem: Problem, t_end: float) -> None:
    """Refuse a wrong kind of reference, or a faulty function, before the first run."""
    check_reference(reference)
    if isinstance(problem, Problem) and not isinstance(reference, Solution | Frame):
        x = FineMesh(problem.mesh).quadrature_points(np.arange(1))
        ExactSolution(reference, problem.names, x, positive_number(t_end, "t_end"))
