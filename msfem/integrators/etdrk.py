"""Exponential Runge–Kutta schemes. φₖ stands for φₖ(−Δt M⁻¹A) M⁻¹."""

import numpy as np

from msfem.arrays import Array
from msfem.integrators.base import TimeIntegrator
from msfem.integrators.system import System


class ETDRK2(TimeIntegrator, name="etdrk2"):
    """An exponential Euler step to a, then c⁺ = a + Δt φ₂ (f(a, t + Δt) − f(c, t))."""

    order = 2

    def step(self, system: System, c: Array, t: float, dt: float) -> Array:
        load = system.load(c, t)
        (change,) = system.phi(load - system.stiffness(c), dt, scales=1e-3 * system.norms(c))
        difference = system.load(c + change, t + dt) - load
        scales = np.maximum(system.norms(change), 1e-3 * system.norms(c))
        return c + change + system.phi(difference, dt, [(2, 1.0)], scales=scales)[0]


class ETDRK4(TimeIntegrator, name="etdrk4"):
    """Krogstad's four-stage scheme, with one Krylov space per stage.

    Its quadrature is quadratic in time, which would hold stiff boundary data to order 3, so
    those get a cubic term as well.
    """

    order = 4

    def step(self, system: System, c: Array, t: float, dt: float) -> Array:
        load, scales = system.load(c, t), 1e-3 * system.norms(c)

        def phi(vector: Array, *terms: tuple[int, float]) -> Array:
            return system.phi(vector, dt, terms, tolerance=system.accuracy / 100, scales=scales)

        half, change = phi(load - system.stiffness(c), (1, 0.5), (1, 1.0))
        scales = np.maximum(scales, system.norms(change))
        second = system.load(c + half / 2, t + dt / 2) - load
        second_half, second_2, second_3 = phi(second, (2, 0.5), (2, 1.0), (3, 1.0))
        third = system.load(c + half / 2 + second_half, t + dt / 2) - load
        third_2, third_3 = phi(third, (2, 1.0), (3, 1.0))
        fourth = system.load(c + change + 2 * third_2, t + dt) - load
        fourth_2, fourth_3 = phi(fourth, (2, 1.0), (3, 1.0))
        change += 2 * (second_2 + third_2) - fourth_2 - 4 * (second_3 + third_3 - fourth_3)

        start = system.boundary_load(t)
        quarter, middle, end = (system.boundary_load(t + s * dt) - start for s in (0.25, 0.5, 1.0))
        cubic = 64 / 3 * (quarter - 3 / 4 * middle + end / 8)  # times s (s − ½)(s − 1)
        if cubic.any():
            change += [0.5, -3, 6] @ phi(cubic, (2, 1.0), (3, 1.0), (4, 1.0))
        return c + change
