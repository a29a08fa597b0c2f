"""The time integrator interface."""

from abc import abstractmethod
from typing import ClassVar

from msfem.arrays import Array
from msfem.reduction.system import System
from msfem.registry import Strategy


class TimeIntegrator(Strategy, kind="integrator"):
    """One step for M c′ + A c = f(c, t).

    A step must depend on its arguments alone: a run may repeat it, or take it at another size.

    Attributes:
        order: The order of convergence, which adaptive stepping relies on.
    """

    order: ClassVar[int]

    @abstractmethod
    def step(self, system: System, c: Array, t: float, dt: float) -> Array:
        """The state at `t + dt`."""
