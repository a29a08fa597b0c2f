"""Watching a run. An observer is any function of a `Frame`; it sees t = 0 and every step."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from os import PathLike
from typing import Any, Self

import numpy as np

from msfem.arguments import real_array, whole_number
from msfem.arrays import Array
from msfem.exceptions import InputError
from msfem.fem.locator import Located, Locator
from msfem.fem.mesh import FineMesh
from msfem.reduction.reconstruction import BySpecies
from msfem.results.export import write_csv
from msfem.results.fluxes.boundary_flux import named_part
from msfem.results.frame import Frame, coefficients_of
from msfem.results.plots import add_legend, new_figure, save

_LONGEST_LEGEND = 12


class Recorder(ABC):
    """An observer that keeps a measurement over time. Each run starts it afresh.

    `recorder["u"]` is the history of one species, for measurements that are made by species.

    Args:
        every: Measure at every so many steps.

    Examples:
        >>> class Median(msfem.Recorder):
        ...     def measure(self, frame):
        ...         return float(np.median(frame["u"]))
        >>> u = msfem.Species("u", source=2.0, boundary=msfem.Neumann())
        >>> problem = msfem.Problem(msfem.box((4, 4)), [u])
        >>> solution = msfem.solve(problem, 1.0, 4, observers=[median := Median(every=2)])
        >>> median.times, median.values.round(4)
        (array([0. , 0.5, 1. ]), array([0., 1., 2.]))
    """

    _made_with: tuple[tuple[Any, ...], dict[str, Any]]

    def __new__(cls, *arguments: Any, **keywords: Any) -> Self:
        """Note the arguments, by which a checkpoint tells two recorders of one class apart."""
        recorder = super().__new__(cls)
        recorder._made_with = arguments, keywords
        return recorder

    def __init__(self, every: int = 1) -> None:
        self.every = whole_number(every, "every")
        self.reset()

    @abstractmethod
    def measure(self, frame: Frame) -> Any:
        """Return a number, or a dict of numbers by species."""

    def reset(self) -> None:
        """Forget the history."""
        self._calls = 0
        self._times: list[float] = []
        self._records: list[Any] = []

    def __call__(self, frame: Frame) -> None:
        if self._calls % self.every == 0:
            self._records.append(self.measure(frame))
            self._times.append(frame.time)
        self._calls += 1

    @property
    def times(self) -> Array:
        """The times of the measurements."""
        return np.array(self._times)

    @property
    def values(self) -> Any:
        """The history as an array, or as a dict of arrays by species."""
        if self._records and isinstance(self._records[0], dict):
            return BySpecies((name, self[name]) for name in self._records[0])
        return np.array(self._records)

    def __getitem__(self, name: str) -> Array:
        return np.array([BySpecies(record)[name] for record in self._records])

    def to_checkpoint(self) -> list[Any]:
        """Return what a checkpoint keeps, in JSON's types."""
        records = [
            {name: np.asarray(value).tolist() for name, value in record.items()}
            if isinstance(record, dict)
            else np.asarray(record).tolist()
            for record in self._records
        ]
        return [self._label(), self._calls, self._times, records]

    def from_checkpoint(self, history: list[Any]) -> None:
        """Continue the history that `to_checkpoint` gave, if it measured the same."""
        if history[0] == self._label():
            self._calls, self._times, self._records = history[1:]

    def write(self, path: str | PathLike[str]) -> None:
        """Save the history as CSV: the time, then a column per species and entry."""
        columns = self._columns()
        write_csv(path, [["t", *columns], *np.transpose([self.times, *columns.values()]).tolist()])

    def plot(self, path: str | PathLike[str] | None = None) -> Any:
        """Return a Matplotlib figure of the history, saved if `path` is given."""
        columns, figure = self._columns(), new_figure(path)
        figure.set_size_inches(6, 3.8)
        axes = figure.subplots()
        lines = [axes.plot(self.times, values)[0] for values in columns.values()]
        axes.set_xlabel("t")
        axes.set_ylabel(self._label().partition("; at ")[0], parse_math=False)
        if len(lines) <= _LONGEST_LEGEND:
            add_legend(axes, lines, list(columns))
        return save(figure, path)

    def _label(self) -> str:
        """Return the name of what is measured."""
        return type(self).__name__

    def _columns(self) -> dict[str, Array]:
        if not self._records:
            raise InputError("this recorder has no history; pass it to a run, in observers=[...]")
        values, columns = self.values, {}
        for name, own in (values if isinstance(values, dict) else {self._label(): values}).items():
            for number, column in enumerate(own.reshape(len(own), -1).T):
                columns[f"{name}[{number}]" if own[0].size > 1 else name] = column
        return columns


class Mass(Recorder):
    """A recorder of ∫ capacity · u by species. It does no work on the fine mesh.

    Examples:
        >>> u = msfem.Species("u", source=2.0, boundary=msfem.Neumann())
        >>> problem = msfem.Problem(msfem.box((4, 4)), [u])
        >>> solution = msfem.solve(problem, 1.0, 2, observers=[mass := msfem.Mass()])
        >>> mass["u"].round(4)
        array([0., 1., 2.])
    """

    def measure(self, frame: Frame) -> dict[str, float]:
        return {name: frame.mass(name) for name in frame}


class Flux(Recorder):
    """A recorder of the amount per time that leaves through a named part, by species.

    Examples:
        >>> ends = {"left": msfem.Dirichlet(1.0), "right": msfem.Dirichlet(0.0)}
        >>> u = msfem.Species("u", initial=lambda x: 1 - x[0], boundary=ends)
        >>> problem = msfem.Problem(msfem.box((4, 4)), [u])
        >>> solution = msfem.solve(problem, 1.0, 2, observers=[flux := msfem.Flux("right")])
        >>> flux["u"].round(4)
        array([1., 1., 1.])
    """

    def __init__(self, part: str, every: int = 1) -> None:
        super().__init__(every)
        self.part = part

    def check(self, fine: FineMesh) -> None:
        """Refuse a mesh that has no such part."""
        named_part(fine.mesh, self.part)

    def measure(self, frame: Frame) -> dict[str, float]:
        return frame.flux(self.part)

    def _label(self) -> str:
        return f"Flux through {self.part}"


class Probe(Recorder):
    """A recorder of the values at points `(dim, n)`; `recorder["u"]` has shape `(times, n)`.

    Examples:
        >>> u = msfem.Species("u", source=2.0, boundary=msfem.Neumann())
        >>> problem = msfem.Problem(msfem.box((4, 4)), [u])
        >>> probe = msfem.Probe([[0.1, 0.6], [0.5, 0.5]])
        >>> solution = msfem.solve(problem, 1.0, 2, observers=[probe])
        >>> probe["u"].round(4).tolist()
        [[0.0, 0.0], [1.0, 1.0], [2.0, 2.0]]
    """

    def __init__(self, points: Any, every: int = 1) -> None:
        super().__init__(every)
        self.points = real_array(points, "points").copy()
        self._located: tuple[FineMesh, Located] | None = None

    def check(self, fine: FineMesh) -> Located:
        """Return where the points are, and refuse a mesh that does not hold them all."""
        if self._located is None or self._located[0] is not fine:
            self._located = fine, Locator(fine).locate_all(self.points)
        return self._located[1]

    def measure(self, frame: Frame) -> dict[str, Array]:
        located = self.check(frame.layout.fine)
        return {name: located.interpolate(values) for name, values in frame.items()}

    def _label(self) -> str:
        return f"Probe; at {self.points.tolist()}"


class MaxNorm(Recorder):
    """A recorder of the largest |u| at a fine node, by species.

    Examples:
        >>> u = msfem.Species("u", source=2.0, boundary=msfem.Neumann())
        >>> problem = msfem.Problem(msfem.box((4, 4)), [u])
        >>> solution = msfem.solve(problem, 1.0, 2, observers=[largest := msfem.MaxNorm()])
        >>> largest["u"].round(4)
        array([0., 1., 2.])
    """

    def measure(self, frame: Frame) -> dict[str, float]:
        return {name: float(np.abs(values).max()) for name, values in frame.items()}


class Range(Recorder):
    """A recorder of the lowest and highest nodal value; `recorder["u"]` has shape `(times, 2)`.

    Examples:
        >>> problem = msfem.Problem(msfem.box((4, 4)), [msfem.Species("u", source=1.0)])
        >>> solution = msfem.solve(problem, 2.0, 1, observers=[extremes := msfem.Range()])
        >>> extremes["u"][-1].round(2)
        array([0.  , 0.08])
    """

    def measure(self, frame: Frame) -> dict[str, tuple[float, float]]:
        return {name: (float(u.min()), float(u.max())) for name, u in frame.items()}


class FreeEnergy(Recorder):
    """A recorder of the energy E = ∫ Σ ½ κ|∇u|² + F(u), where R = −∂F/∂u.

    Args:
        potential: F, of values of shape `(species, nodes)`; None takes the reaction's own.
        every: Measure at every so many steps.

    Examples:
        >>> u = msfem.Species("u", initial=0.5, boundary=msfem.Neumann())
        >>> problem = msfem.Problem(msfem.box((4, 4)), [u], msfem.AllenCahn(1.0))
        >>> energy = msfem.FreeEnergy()
        >>> solution = msfem.solve(problem, 1.0, 5, integrator="etdrk2", observers=[energy])
        >>> bool((np.diff(energy.values) < 0).all())
        True
    """

    def __init__(self, potential: Callable[[Array], Array] | None = None, every: int = 1) -> None:
        if not (potential is None or callable(potential)):
            raise InputError(f"potential must be a function of u, not {potential!r}")
        super().__init__(every)
        self.potential = potential

    def measure(self, frame: Frame) -> float:
        fields = np.array(list(frame.values()))
        regions, total = frame.layout.partition.regions, 0.0
        for name, values in zip(frame, fields, strict=True):
            kappa = coefficients_of(frame, name)[0]
            total += sum(each.energy(each.cut(kappa), values[each.nodes]) for each in regions) / 2
        if potential := self.potential or getattr(frame.reaction, "potential", None):
            density = np.reshape(potential(fields), (-1, fields.shape[1])).sum(axis=0)
            total += sum((each.unit_mass @ density[each.nodes]).sum() for each in regions)
        return float(total)
