"""The interface of error estimators, what they judge, and what they find."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from msfem.arrays import Array
from msfem.multiscale.space import CoarseSpace
from msfem.timestepping.controller import State, StepController


class Attempt(NamedTuple):
    """One way to run a query.

    Attributes:
        misses: The errors in space of the attempts before it that were on other spaces.
    """

    space: CoarseSpace
    controller: StepController
    misses: tuple[float, ...] = ()


class ErrorEstimate(NamedTuple):
    """The estimated errors of an attempt by species, relative to the spread of the solution.

    Attributes:
        steps: A number of equal steps that would do; zero if none was sought.
        stiff: Whether the run was stopped because the reaction holds its steps down.
    """

    space: Array
    time: Array
    steps: int = 0
    stiff: bool = False

    @classmethod
    def failed(cls, species: int) -> "ErrorEstimate":
        """Return the estimate for a space on which the run blew up, or was given up."""
        return cls(np.full(species, np.inf), np.zeros(species))


class Estimator:
    """Sees the states of a run, as an observer does, and gives its error.

    This base sees nothing, and serves a run that is not checked.

    Attributes:
        rejection: The estimate that shows a run not to be worth finishing; else None.
    """

    rejection: ErrorEstimate | None = None

    def see(self, states: Sequence[State]) -> None:
        """Take the next states. The work on them may go on in the background."""

    def wait(self) -> None:
        """Block until all states seen have been dealt with."""

    def estimate(self, frames: Sequence[Array], last: State) -> ErrorEstimate | None:
        """Return the errors of the finished run, from all its frames and its last state."""
        return None

    def corrected_states(self) -> Iterable[Array]:
        """Return some states plus their estimated errors, each `(species, nodes)`."""
        return []

    def saved(self) -> dict[str, Array]:
        """Return what `resume` needs."""
        return {}

    def resume(
        self,
        arrays: dict[str, Array],
        frames: Iterable[tuple[float, Array]],
        state: State,
    ) -> None:
        """Continue at a state from what was `saved`, or from the frames if that is empty."""

    def close(self) -> None:
        """Stop any work in the background."""
