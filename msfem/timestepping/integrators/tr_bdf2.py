"""An implicit scheme of second order, for stiff reactions."""

from msfem.arrays import Array
from msfem.reduction.system import System
from msfem.timestepping.integrators.base import TimeIntegrator

_FIRST = 2 - 2**0.5  # of the step; both stages then solve with one matrix


class TRBDF2(TimeIntegrator, name="tr-bdf2"):
    """The trapezoidal rule up to t + γΔt, then BDF2 through that stage (Bank et al., 1985).

    It is L-stable, but a step of over 2.4 decay times flips the sign of what decays. So it suits
    adaptive steps better than equal ones.
    """

    order, _solves = 2, 12

    def step(self, system: System, c: Array, t: float, dt: float) -> Array:
        span, middle, tolerance = _FIRST * dt / 2, t + _FIRST * dt, system.accuracy / 100
        slope = system.load(c, t) - system.stiffness(c)
        stage = system._implicit(c, (t, middle), span, span * slope, tolerance)
        momentum = (1 / (_FIRST * (2 - _FIRST)) - 1) * system._stored(c, stage, (t, middle))
        return system._implicit(stage, (middle, t + dt), span, momentum, tolerance)
