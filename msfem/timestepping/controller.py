"""The state of a run, and the interface of the step controllers that advance it."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from msfem.arrays import Array
from msfem.fem.breaks import Breaks
from msfem.fem.query import Query
from msfem.reduction.quasilinear import system_of
from msfem.reduction.reduced_model import ReducedModel
from msfem.reduction.reduced_system import Rates, ReducedSystem


class State(NamedTuple):
    """All that the rest of a run depends on, so that it can go back to it or resume from it.

    Attributes:
        c: The unknowns of the system at time t.
        tick: The time in the controller's own whole units, so that no rounding builds up.
        steps: The number of steps so far.
        start: The time at which the last step started.
        frames: The times and unknowns of the frames that the last step reached.
        control: The controller's own data, such as the length of the next step.
        window: The number of steps up to the next validation, at the most.
        settings: `ReducedSystem.settings` after the last validation.
        rates: `ReducedSystem.rates` as the last step saw them.
    """

    c: Array
    t: float = 0.0
    tick: int = 0
    steps: int = 0
    start: float = 0.0
    frames: tuple[tuple[float, Array], ...] = ()
    control: Any = None
    window: int = 1
    settings: Mapping[str, Any] = {}
    rates: Rates | None = None


class StepController(ABC):
    """Chooses the steps of a run. It keeps nothing of a run itself; that is all in the `State`.

    Attributes:
        ticks: The number of whole units that the run's time is divided into.
        accuracy: The relative error allowed to the Krylov methods within a step.
        is_steady: Whether the run's only frame is the state that it ends at, with the time 0.
    """

    ticks: int
    accuracy: float
    is_steady: ClassVar[bool] = False

    def system(self, model: ReducedModel, query: Query) -> ReducedSystem:
        """Return the system to advance."""
        return system_of(model, query, self.accuracy, self.breaks(query))

    def breaks(self, query: Query) -> Breaks:
        """Return the times that no step is to cross."""
        return query.breaks

    def start(self, system: ReducedSystem, c: Array) -> State:
        """Return the state at t = 0."""
        return State(c, frames=((0.0, c),))

    @abstractmethod
    def attempt(self, system: ReducedSystem, state: State) -> State:
        """Try one step, and return the next state. A rejected step changes only its `control`."""

    def guided_by(self, last: State) -> Self:
        """Return a controller that first tries the steps by which a run has reached `last`."""
        return self

    def repeated(self, last: State) -> "StepController":
        """Return a controller that takes a finished run's steps again, whatever the errors."""
        return self

    def is_ahead(self, state: State) -> bool:
        """Return whether the next step came with this one, so that no checkpoint parts them."""
        return False

    def is_finished(self, state: State) -> bool:
        """Return whether the run has ended."""
        return state.tick >= self.ticks

    @abstractmethod
    def time(self, tick: float) -> float:
        """Return the time of a tick."""

    def saved(self, state: State) -> dict[str, Any]:
        """Return what `resume` needs of a state's `control`, in JSON's types."""
        return {}

    def resume(self, system: ReducedSystem, c: Array, saved: dict[str, Any]) -> State:
        """Return the state with these unknowns, from its tick, its steps and what was `saved`."""
        return State(c, self.time(saved["tick"]), saved["tick"], saved["steps"])

    @property
    def times(self) -> Array:
        """The times of the frames after t = 0."""
        return np.zeros(0)

    def scan_times(self) -> Array:
        """Return the times at which the run is expected to ask for boundary data."""
        return np.zeros(1)
