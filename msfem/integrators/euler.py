"""The first-order schemes."""

from msfem.arrays import Array
from msfem.integrators.base import TimeIntegrator
from msfem.integrators.newton import newton
from msfem.integrators.system import System


class ExponentialEuler(TimeIntegrator, name="exponential-euler"):
    """c⁺ = c + Δt φ₁(−Δt M⁻¹A) M⁻¹(f(c, t) − A c); exact if f is constant."""

    order = 1

    def step(self, system: System, c: Array, t: float, dt: float) -> Array:
        # Near a steady state, the change need not be accurate relative to its own tiny size.
        scales = 1e-3 * system.norms(c)
        return c + system.phi(system.load(c, t) - system.stiffness(c), dt, scales=scales)[0]


class ImexEuler(TimeIntegrator, name="imex-euler"):
    """(M + Δt A) c⁺ = M c + Δt f(c, t), with the boundary data of t + Δt. One solve per step."""

    order = 1

    def step(self, system: System, c: Array, t: float, dt: float) -> Array:
        load = system.load(c, t) + (system.boundary_load(t + dt) - system.boundary_load(t))
        return c + system.solve(dt, dt * (load - system.stiffness(c)))


class BackwardEuler(TimeIntegrator, name="backward-euler"):
    """(M + Δt A) c⁺ = M c + Δt f(c⁺, t + Δt), by Newton's method. For stiff reactions."""

    order = 1

    def step(self, system: System, c: Array, t: float, dt: float) -> Array:
        return newton(system, c, t + dt, dt)
