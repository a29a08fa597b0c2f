"""Convergence studies."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby, product
from os import PathLike
from typing import Any, NamedTuple

import numpy as np

from msfem.arguments import whole_number
from msfem.exceptions import InputError
from msfem.limits import MOST_LEVEL, check_limit, check_steps
from msfem.model.model import SAMPLING, solve
from msfem.multiscale.edge.space import EdgeSpace
from msfem.multiscale.space import Cells, CoarseSpace
from msfem.problem.problem import Problem
from msfem.results.export import write_csv
from msfem.results.norms import errors
from msfem.results.plots import add_legend, new_figure, save
from msfem.results.solution import Solution
from msfem.timestepping.integrators.base import TimeIntegrator
from msfem.writers.console import printable

_REFERENCE_STEPS = 16  # times the most steps of a study in time


class Row(NamedTuple):
    """One species in one run. A rate is against the row above; the first of a series has None."""

    species: str
    cells: Cells
    level: int | None
    steps: int
    unknowns: int
    seconds: float
    l2: float
    energy: float
    l2_rate: float | None = None
    energy_rate: float | None = None


@dataclass(frozen=True)
class Study:
    """A table of ε₀, ε₁ and their rates. Print it, or loop over its `rows`.

    Attributes:
        over: `"cells"`, `"level"` or `"steps"`: the rates are orders in H, 2^−ℓ or Δt.
    """

    rows: tuple[Row, ...]
    over: str

    def __str__(self) -> str:
        lines = [[*Row._fields[:6], "ε₀", "rate", "ε₁", "rate"]]
        for row in self.rows:
            rates = [
                "" if rate is None else f"{rate:.2f}" for rate in (row.l2_rate, row.energy_rate)
            ]
            setting = ["" if value is None else str(value) for value in row[:5]]
            figures = f"{row.seconds:.1f}", f"{row.l2:.2e}", rates[0], f"{row.energy:.2e}", rates[1]
            lines.append([*setting, *figures])
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        rows = ("  ".join(map(str.rjust, line, widths)).rstrip() for line in lines)
        return printable("\n".join(rows))

    def write(self, path: str | PathLike[str]) -> None:
        """Save the table as CSV."""
        write_csv(path, [Row._fields, *self.rows])

    def plot(self, path: str | PathLike[str] | None = None) -> Any:
        """A Matplotlib figure of both errors, saved if `path` is given."""
        figure = new_figure(path)
        figure.set_size_inches(9, 3.8)
        label = {"cells": "coarse cells per side", "level": "2^level", "steps": "steps"}[self.over]
        for axes, field, symbol in zip(figure.subplots(1, 2), Row._fields[6:], "₀₁", strict=False):
            names = []
            for rows in _series(self.rows, self.over):
                name = rows[0].species + (
                    f", ℓ = {rows[0].level}" * (self.over == "cells" and rows[0].level is not None)
                )
                sizes = [_resolution(row, self.over) for row in rows]
                axes.loglog(sizes, [getattr(row, field) for row in rows], "o-", label=name)
                names.append(name)
            axes.set_xticks(sizes, [f"{size:g}" for size in sizes])
            axes.set_xticks([], minor=True)
            axes.set(xlabel=label, ylabel=f"ε{symbol}")
            add_legend(axes, axes.lines, names)
        return save(figure, path)


def convergence_study(
    problem: Problem,
    t_end: float,
    steps: int | Sequence[int],
    *,
    cells: Sequence[Cells] | None = None,
    levels: Sequence[int] | None = None,
    space: CoarseSpace | str = "edge",
    integrator: TimeIntegrator | str = "exponential-euler",
    reference: Solution | None = None,
    sampling: float | None = SAMPLING,
) -> Study:
    """Solve for each of several `cells` and `levels`, or `steps`, and compare with a reference.

    Args:
        problem: The problem.
        t_end: The final time.
        steps: The number of steps, or several for a study in time.
        cells: The numbers of coarse cells to try; each is an int, or a tuple by axis.
        levels: The levels to try. With `cells`, each level gets its own rates in H.
        space: The space whose `cells` and `level` are varied.
        integrator: A `TimeIntegrator` or its name.
        reference: None is the fine space with the same steps; in a study in time, it is the same
            space with 16 times the most steps.
        sampling: As in `discretize`.
    """
    template, in_time = CoarseSpace.create(space), np.ndim(steps) > 0
    if in_time == (cells is not None or levels is not None):
        raise InputError("give several steps, or else cells or levels, to study")
    counts: list[Any] = [steps]
    if in_time:
        counts = [whole_number(n, "steps") for n in _listed(steps, "steps")]
        check_steps(max(counts))
    spaces = _variants(template, cells, levels)
    over = "steps" if in_time else "cells" if cells is not None else "level"

    def run(chosen: CoarseSpace | str, count: Any) -> Solution:
        return solve(
            problem,
            t_end,
            count,
            space=chosen,
            integrator=integrator,
            frames=1,
            sampling=sampling,
            accuracy=None,
        )

    if reference is None:
        reference = (
            run(template, _REFERENCE_STEPS * np.max(counts)) if in_time else run("fine", steps)
        )
    rows = []
    for chosen, count in product(spaces, counts):
        start = time.perf_counter()
        solution = run(chosen, count)
        seconds = time.perf_counter() - start
        setting = chosen.cells, getattr(chosen, "level", None), solution.steps, solution.dofs
        found = errors(solution, reference)
        rows += [Row(name, *setting, seconds, *found[name]) for name in found]
        del solution  # its basis would double the memory of the next run
    rows.sort(key=lambda row: problem.names.index(row.species))
    return Study(tuple(row for each in _series(rows, over) for row in _rated(each, over)), over)


def _listed(values: Any, name: str) -> list[Any]:
    if not isinstance(values, Sequence | np.ndarray) or len(values) == 0:
        raise InputError(f"{name} must be a list of values to try, not {values!r}")
    return list(values)


def _variants(template: CoarseSpace, cells: Any, levels: Any) -> list[CoarseSpace]:
    if levels is not None and not hasattr(template, "level"):
        raise InputError(f"levels cannot be varied: {template!r} has no level")
    spaces = []
    for level in [None] if levels is None else _listed(levels, "levels"):
        for count in [template.cells] if cells is None else _listed(cells, "cells"):
            spaces.append(variant := template.with_cells(count))
            if level is not None:
                vars(variant)["level"] = whole_number(level, "levels", minimum=0)
                if isinstance(variant, EdgeSpace):
                    check_limit(level, MOST_LEVEL, "level")
    return spaces


def _series(rows: Sequence[Row], over: str) -> Iterator[list[Row]]:
    for _, group in groupby(rows, lambda row: (row.species, over == "cells" and row.level)):
        yield list(group)


def _resolution(row: Row, over: str) -> float:
    value = getattr(row, over)
    return 2.0**value if over == "level" else float(np.exp(np.log(value).mean()))


def _rated(rows: list[Row], over: str) -> Iterator[Row]:
    yield rows[0]
    for above, row in zip(rows, rows[1:], strict=False):
        with np.errstate(divide="ignore", invalid="ignore"):
            gain = np.log(np.divide((above.l2, above.energy), (row.l2, row.energy)))
            l2, energy = (gain / np.log(_resolution(row, over) / _resolution(above, over))).tolist()
        yield row._replace(l2_rate=l2, energy_rate=energy)
