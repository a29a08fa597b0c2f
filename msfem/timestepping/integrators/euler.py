"""The first-order schemes.

All take the boundary data of t + Δt, so that the new state agrees with its own boundary values.
"""

from msfem.arrays import Array
from msfem.reduction.system import System
from msfem.timestepping.integrators.base import TimeIntegrator


class ExponentialEuler(TimeIntegrator, name="exponential-euler"):
    """c⁺ = c + Δt φ₁(−Δt M⁻¹A) M⁻¹(f(c, t) − A c); exact if f is constant."""

    order = 1

    def step(self, system: System, c: Array, t: float, dt: float) -> Array:
        residual = system.load(c, t, boundary_time=t + dt) - system.stiffness(c)
        return c + system.response(residual, c, t, dt)


class ImexEuler(TimeIntegrator, name="imex-euler"):
    """(M + Δt A) c⁺ = M c + Δt f(c, t); one solve per step."""

    order, _solves = 1, 1

    def step(self, system: System, c: Array, t: float, dt: float) -> Array:
        load = system.load(c, t, boundary_time=t + dt)
        return c + system.solve(dt, dt * (load - system.stiffness(c)), rough=True)


class BackwardEuler(TimeIntegrator, name="backward-euler"):
    """(M + Δt A) c⁺ = M c + Δt f(c⁺, t + Δt), by Newton's method. For stiff reactions."""

    order = 1

    def step(self, system: System, c: Array, t: float, dt: float) -> Array:
        return system._implicit(c, (t, t + dt), dt)
