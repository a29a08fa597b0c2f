"""An implicit scheme of second order, for stiff reactions."""

from msfem.arrays import Array
from msfem.linalg.newton import newton
from msfem.reduction.system import System
from msfem.timestepping.integrators.base import TimeIntegrator

_FIRST = 2 - 2**0.5  # of the step; both stages then solve with one matrix


class TRBDF2(TimeIntegrator):
    """The trapezoidal rule up to t + γΔt, then BDF2 through that stage. It is L-stable.

    It has no name, as it is for adaptive steps alone. A step that is too long for a decay flips its
    sign; step doubling sees that, but two runs in equal steps can agree on it.
    """

    order = 2

    def step(self, system: System, c: Array, t: float, dt: float) -> Array:
        span, tolerance = _FIRST * dt / 2, system.accuracy / 100
        slope = system.load(c, t) - system.stiffness(c)
        stage = newton(system, c, t + _FIRST * dt, span, span * slope, tolerance)
        momentum = (1 / (_FIRST * (2 - _FIRST)) - 1) * system.mass(stage - c)
        return newton(system, stage, t + dt, span, momentum, tolerance)
