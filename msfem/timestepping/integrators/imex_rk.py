"""An implicit–explicit Runge–Kutta scheme."""

import numpy as np

from msfem.arrays import Array
from msfem.reduction.system import System
from msfem.timestepping.integrators.base import TimeIntegrator

_TIMES = (0, 1 / 2, 2 / 3, 1 / 2, 1)
_EXPLICIT: tuple[list[float], ...] = (
    [1 / 2],
    [11 / 18, 1 / 18],
    [5 / 6, -5 / 6, 1 / 2],
    [1 / 4, 7 / 4, 3 / 4, -7 / 4],
)
# The implicit tableau also has ½ on its diagonal.
_IMPLICIT: tuple[list[float], ...] = (
    [0],
    [0, 1 / 6],
    [0, -1 / 2, 1 / 2],
    [0, 3 / 2, -3 / 2, 1 / 2],
)


class ImexRK3(TimeIntegrator, name="imex-rk3"):
    """The (4, 4, 3) scheme of Ascher, Ruuth and Spiteri (1997): four solves with M + ½ Δt A.

    It is L-stable. Boundary data that change in time lower its order to about 2.
    """

    order, _solves = 3, 4

    def step(self, system: System, c: Array, t: float, dt: float) -> Array:
        return self._stages(system, c, t, dt)[-1]

    def with_difference(self, system: System, c: Array, t: float, dt: float) -> tuple[Array, Array]:
        """Return the state c⁺ at `t + dt`, and its difference to an embedded one of second order.

        With the stages U₀ = c, …, U₄ = c⁺, that is ĉ = (U₀ + U₁)/2 + 9 (U₂ − U₃)/2.
        """
        u = self._stages(system, c, t, dt)
        return u[4], u[4] - (u[0] + u[1]) / 2 - 9 * (u[2] - u[3]) / 2

    def _stages(self, system: System, c: Array, t: float, dt: float) -> list[Array]:
        times = [t + fraction * dt for fraction in _TIMES]
        stages, reactions, drains = [c], [], []
        for now, then, explicit, implicit in zip(
            times, times[1:], _EXPLICIT, _IMPLICIT, strict=False
        ):
            # Boundary data are as stiff as A, so they go with the implicit part.
            boundary = system.boundary_load(now)
            reactions.append(system.load(stages[-1], now) - boundary)
            drains.append(system.stiffness(stages[-1]) - boundary)
            diagonal = (system.boundary_load(then) - system.boundary_load(t) - drains[0]) / 2
            change = np.dot(explicit, reactions) - np.dot(implicit, drains) + diagonal
            stages.append(c + system.solve(dt / 2, dt * change, rough=True))
        return stages
