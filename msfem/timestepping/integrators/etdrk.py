"""Exponential Runge–Kutta schemes (Cox and Matthews, 2002). φₖ stands for φₖ(−Δt M⁻¹A) M⁻¹.

Boundary data are as stiff as A, and would lower the order if the stages only sampled them. So
the schemes hold them at their first value, and every stage adds the response to their change.
"""

from collections.abc import Sequence
from math import factorial

import numpy as np

from msfem.arrays import Array
from msfem.reduction.system import System
from msfem.timestepping.integrators.base import TimeIntegrator


class ETDRK2(TimeIntegrator, name="etdrk2"):
    """An exponential Euler step to a, then c⁺ = a + Δt φ₂ (f(a, t + Δt) − f(c, t))."""

    order, _solves = 2, 12

    def step(self, system: System, c: Array, t: float, dt: float) -> Array:
        load, scales = system.load(c, t), system.negligible(c)
        (change,) = system.phi(load - system.stiffness(c), dt, scales=scales)
        change += _boundary_response(system, t, dt, [1.0], [1.0], system.accuracy)[0]
        difference = system.load(c + change, t + dt, boundary_time=t) - load
        scales = np.maximum(scales, system.norms(change))
        return c + change + system.phi(difference, dt, [(2, 1.0)], scales=scales)[0]


class ETDRK4(TimeIntegrator, name="etdrk4"):
    """The scheme of Hochbruck and Ostermann (2005), with one Krylov space per stage.

    It has five stages, since those with four drop to order 3 on stiff problems.
    """

    order, _solves = 4, 40

    def step(self, system: System, c: Array, t: float, dt: float) -> Array:
        load, scales, tolerance = system.load(c, t), system.negligible(c), system.accuracy / 100

        def phi(vector: Array, *terms: tuple[int, float]) -> Array:
            return system.phi(vector, dt, terms, tolerance=tolerance, scales=scales)

        def difference(change: Array, fraction: float) -> Array:
            return system.load(c + change, t + fraction * dt, boundary_time=t) - load

        linear = [[0.5], [1.0]] * phi(load - system.stiffness(c), (1, 0.5), (1, 1.0))
        driven = _boundary_response(system, t, dt, [0.25, 0.5, 1.0], [0.5, 1.0], tolerance)
        half, whole = linear + driven
        scales = np.maximum(scales, system.norms(whole))
        # Each row is Δt φₖ of a stage's difference: φ₂(½), φ₂(1), φ₃(½), φ₃(1).
        terms = (2, 0.5), (2, 1.0), (3, 0.5), (3, 1.0)
        second = phi(difference(half, 0.5), *terms)
        third = phi(difference(half + second[0], 0.5), *terms)
        fourth = phi(difference(whole + second[1] + third[1], 1.0), *terms)
        blend = [0.5, 0.25, -0.5, -1.0] @ (second + third - fourth) + fourth[0] / 4
        fifth = phi(difference(half + blend, 0.5), *terms[1::2])
        return c + whole + [-1, 4] @ fourth[1::2] + [4, -8] @ fifth


def _boundary_response(
    system: System,
    t: float,
    dt: float,
    nodes: Sequence[float],
    fractions: Sequence[float],
    tolerance: float,
) -> Array:
    """Return the response at fractions θ of the step to the change of the boundary load since t.

    The change is interpolated at `nodes` by Σ bₖ sᵏ, and sᵏ gives k! θᵏ⁺¹ Δt φₖ₊₁(θ) bₖ.
    """
    start = system.boundary_load(t)
    changes = np.array([system.boundary_load(t + s * dt) - start for s in nodes])
    response = np.zeros((len(fractions), len(start)))
    if not changes.any():
        return response
    powers = np.linalg.inv(np.vander(nodes, len(nodes) + 1, increasing=True)[:, 1:]) @ changes
    for k, load in enumerate(powers, 1):
        terms = system.phi(load, dt, [(k + 1, theta) for theta in fractions], tolerance=tolerance)
        response += factorial(k) * np.power(fractions, k + 1)[:, None] * terms
    return response
