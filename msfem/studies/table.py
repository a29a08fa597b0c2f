"""The table of a convergence study, its rates and its plot."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby, pairwise
from numbers import Integral, Real
from os import PathLike
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from msfem.multiscale.space import Cells
from msfem.registry import Strategy
from msfem.results.export import write_csv
from msfem.results.plots import add_legend, new_figure, save
from msfem.writers.console import printable

_AXIS_LABELS = {"cells": "coarse cells per side", "level": "2^level"}


class _Fields(NamedTuple):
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


class Row(_Fields):
    """One species in one run. A rate is against the row above; the first of a series has None.

    Attributes:
        space: The label of the space, in a study of a list of them. It is no field of the tuple.
        options: The values of the options in `vary`, but for `cells` and `level`; likewise.
    """

    space: str | None = None
    options: Mapping[str, Any] = MappingProxyType({})

    def labelled(self, space: str | None, options: Mapping[str, Any]) -> "Row":
        """Return this row with a space and options."""
        row = Row(*self)
        row.space, row.options = space, dict(options)
        return row


@dataclass(frozen=True)
class Study:
    """A table of the errors ε₀ in L² and ε₁ in energy, with their rates.

    `convergence_study` makes one. Print it, or loop over its `rows`. A row has the fields
    `species`, `cells`, `level`, `steps`, `unknowns`, `seconds`, `l2`, `energy`, `l2_rate` and
    `energy_rate`, and the attributes `space` and `options`.

    Attributes:
        over: What changes along a series. For `"cells"`, `"level"` and `"steps"`, the rates are
            orders in H, 2^−ℓ and Δt. For an option with whole values n they are orders in 1/n, and
            for one with real values, orders in the value. Other options and `"space"` have none.

    Examples:
        >>> problem = msfem.Problem(msfem.box((16, 16)), [msfem.Species("u", source=1.0)])
        >>> study = msfem.convergence_study(problem, 0.1, 1, cells=[2, 4], space="polynomial")
        >>> study.over, [row.unknowns for row in study.rows]
        ('cells', [1, 9])
    """

    rows: tuple[Row, ...]
    over: str

    def __str__(self) -> str:
        labels = _labels(self.rows[0]) if self.rows else {}
        lines = [[Row._fields[0], *labels, *Row._fields[1:6], "ε₀", "rate", "ε₁", "rate"]]
        for row in self.rows:
            rates = [
                "" if rate is None else f"{rate:.2f}" for rate in (row.l2_rate, row.energy_rate)
            ]
            setting = ["" if value is None else str(value) for value in row[1:5]]
            figures = f"{row.seconds:.1f}", f"{row.l2:.2e}", rates[0], f"{row.energy:.2e}", rates[1]
            lines.append([row.species, *map(text, _labels(row).values()), *setting, *figures])
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        rows = ("  ".join(map(str.rjust, line, widths)).rstrip() for line in lines)
        return printable("\n".join(rows))

    def write(self, path: str | PathLike[str]) -> None:
        """Save the table as CSV: the fields of a row, then its space and options if it has any."""
        lines: list[list[Any]] = [[*Row._fields, *(_labels(self.rows[0]) if self.rows else ())]]
        for row in self.rows:
            labels = _labels(row).values()
            lines.append([*row, *(each if is_number(each) else text(each) for each in labels)])
        write_csv(path, lines)

    def plot(self, path: str | PathLike[str] | None = None) -> Any:
        """Return a Matplotlib figure of both errors, which is saved if `path` is given."""
        figure = new_figure(path)
        figure.set_size_inches(9, 3.8)
        series = list(_series(self.rows, self.over))
        sizes = [[_size(row, self.over) for row in rows] for rows in series]
        is_numeric = all(size is not None for own in sizes for size in own)
        ticks = {size: f"{size:g}" for own in sizes for size in own if is_numeric}
        if not is_numeric:
            ticks = {k: text(_value(row, self.over)) for k, row in enumerate(series[0])}
            sizes = [list(range(len(rows))) for rows in series]
        label = _AXIS_LABELS.get(self.over, self.over) if is_numeric else self.over
        for axes, field, symbol in zip(figure.subplots(1, 2), ("l2", "energy"), "₀₁", strict=True):
            names = [_legend(rows[0], self.over) for rows in series]
            for rows, places, name in zip(series, sizes, names, strict=True):
                errors = [getattr(row, field) for row in rows]
                axes.semilogy(places, errors, "o-" if is_numeric else "o:", label=name)
            axes.set_xscale("log" if is_numeric else "linear")
            axes.set_xticks(list(ticks), list(ticks.values()), parse_math=False)
            axes.set_xticks([], minor=True)
            axes.set(xlabel=label, ylabel=f"ε{symbol}")
            add_legend(axes, axes.lines, names)
        return save(figure, path)


def with_rates(rows: Sequence[Row], over: str) -> Iterator[Row]:
    """Yield the rows, each with the slope of log error over log resolution from the row above."""
    for series in _series(rows, over):
        values = [_value(row, over) for row in series]
        is_real = any(is_number(each) and not isinstance(each, Integral) for each in values)
        yield series[0]
        for above, row in pairwise(series):
            before, after = _size(above, over), _size(row, over)
            if before is None or after is None:
                yield row
                continue
            refinement = before / after if is_real else after / before
            with np.errstate(divide="ignore", invalid="ignore"):
                gain = np.log(np.divide((above.l2, above.energy), (row.l2, row.energy)))
                l2, energy = (gain / np.log(refinement)).tolist()
            yield row._replace(l2_rate=l2, energy_rate=energy).labelled(row.space, row.options)


def is_number(value: Any) -> bool:
    """Return whether an option's value is a number; True and False are not."""
    return isinstance(value, Real) and not isinstance(value, bool)


def text(value: Any) -> str:
    """Return an option's value as a table shows it."""
    if isinstance(value, Strategy) and value.name and not vars(value):
        return value.name
    if is_number(value) and not isinstance(value, Integral):
        return f"{float(value):g}"
    return str(getattr(value, "__name__", value))


def _labels(row: Row) -> dict[str, Any]:
    return ({} if row.space is None else {"space": row.space}) | dict(row.options)


def _value(row: Row, over: str) -> Any:
    return row.options[over] if over in row.options else getattr(row, over)


def _size(row: Row, over: str) -> float | None:
    """Return the row's place on a logarithmic axis, if it has one."""
    value = _value(row, over)
    if over == "level":
        return 2.0**value
    if over == "cells" and value is not None:
        return float(np.exp(np.log(value).mean()))
    return float(value) if is_number(value) and 0 < value < np.inf else None


def _legend(row: Row, over: str) -> str:
    """Return the name of a row's series."""
    parts = [row.species, *([row.space] if row.space and over != "space" else [])]
    parts += [f"{name} = {text(value)}" for name, value in row.options.items() if name != over]
    return ", ".join(parts + [f"ℓ = {row.level}"] * (over == "cells" and row.level is not None))


def _series(rows: Sequence[Row], over: str) -> Iterator[list[Row]]:
    def key(row: Row) -> tuple[Any, ...]:
        # Two values, such as two lambdas, may have one text; a study passes the same object on.
        others = [value for name, value in row.options.items() if name != over]
        return _legend(row, over), [each if is_number(each) else id(each) for each in others]

    return (list(group) for _, group in groupby(rows, key))
