"""Watching a run. An observer is any function of a `Frame`; it sees t = 0 and every step."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from msfem.arguments import whole_number
from msfem.arrays import Array
from msfem.exceptions import InputError
from msfem.projection.layout import BySpecies
from msfem.results.frame import Frame
from msfem.results.norms import energy


class Recorder(ABC):
    """An observer that keeps a measurement over time. Each run starts it afresh.

    `recorder["u"]` is the history of one species, for measurements that are made by species.

    Args:
        every: Measure at every so many steps.
    """

    def __init__(self, every: int = 1) -> None:
        self.every = whole_number(every, "every")
        self.reset()

    @abstractmethod
    def measure(self, frame: Frame) -> Any:
        """A number, or a dict of numbers by species."""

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
        """What a checkpoint keeps, in JSON's types."""
        records = [
            {name: np.asarray(value).tolist() for name, value in record.items()}
            if isinstance(record, dict)
            else np.asarray(record).tolist()
            for record in self._records
        ]
        return [type(self).__name__, self._calls, self._times, records]

    def from_checkpoint(self, history: list[Any]) -> None:
        """Continue the history that `to_checkpoint` gave, if it is one of this class."""
        if history[0] == type(self).__name__:
            self._calls, self._times, self._records = history[1:]


class Mass(Recorder):
    """∫ capacity · u by species. It never touches the fine mesh."""

    def measure(self, frame: Frame) -> dict[str, float]:
        return {name: frame.mass(name) for name in frame}


class MaxNorm(Recorder):
    """The largest |u| at a fine node, by species."""

    def measure(self, frame: Frame) -> dict[str, float]:
        return {name: float(np.abs(values).max()) for name, values in frame.items()}


class Range(Recorder):
    """The lowest and highest nodal value, by species; `recorder["u"]` has shape `(times, 2)`."""

    def measure(self, frame: Frame) -> dict[str, tuple[float, float]]:
        return {name: (float(u.min()), float(u.max())) for name, u in frame.items()}


class FreeEnergy(Recorder):
    """E = ∫ Σ ½ κ|∇u|² + F(u), where R = −∂F/∂u.

    Args:
        potential: F, of values of shape `(species, nodes)`; None takes the reaction's own.
        every: Measure at every so many steps.
    """

    def __init__(self, potential: Callable[[Array], Array] | None = None, every: int = 1) -> None:
        if not (potential is None or callable(potential)):
            raise InputError(f"potential must be a function of u, not {potential!r}")
        super().__init__(every)
        self.potential = potential

    def measure(self, frame: Frame) -> float:
        fields = np.array(list(frame.values()))
        pairs = zip(frame.layout.grids.values(), fields, strict=True)
        total = sum(energy(grid, values) for grid, values in pairs) / 2
        if potential := self.potential or getattr(frame.reaction, "potential", None):
            density = np.reshape(potential(fields), (-1, fields.shape[1])).sum(axis=0)
            regions = frame.layout.partition.regions
            total += sum((each.unit_mass @ density[each.nodes]).sum() for each in regions)
        return float(total)
