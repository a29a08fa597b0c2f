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

    Examples:
        >>> class Imex(msfem.TimeIntegrator):
        ...     order = 1
        ...
        ...     def step(self, system, c, t, dt):
        ...         rate = system.load(c, t, boundary_time=t + dt) - system.stiffness(c)
        ...         return c + system.solve(dt, dt * rate)
        >>> u = msfem.Species("u", initial=1.0, boundary={})
        >>> problem = msfem.Problem(msfem.box((2, 2)), [u], lambda u: -u)
        >>> solution = msfem.solve(problem, 1, 2, integrator=Imex(), accuracy=None)
        >>> print(solution["u"].max().round(6))
        0.25
    """

    order: ClassVar[int]
    _solves: ClassVar[int] = 6  # in a step, roughly; `auto` weighs its spaces by them

    @abstractmethod
    def step(self, system: System, c: Array, t: float, dt: float) -> Array:
        """Return the state at `t + dt`."""
