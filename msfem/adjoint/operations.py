"""What an integrator may ask of a `System`, each with its adjoint.

An operation maps vectors to vectors. Its `backward` takes the derivatives of the misfit by its
results, counts what its own dependence on M, A and f contributes, and returns those by its inputs.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from msfem.adjoint.sensitivities import Sensitivities
from msfem.arrays import Array
from msfem.linalg.phi import phi_derivative
from msfem.reduction.reduced_system import ReducedSystem

Vectors = Sequence[Array]
_NUDGE = 1e-5  # of the state, for differences of ∂f/∂c


class Operation(ABC):
    """A function of some vectors."""

    @abstractmethod
    def forward(self, system: ReducedSystem, inputs: Vectors) -> Vectors:
        """Return the results."""

    @abstractmethod
    def backward(
        self, found: Sensitivities, inputs: Vectors, results: Vectors, weights: Vectors
    ) -> Vectors:
        """Return the derivatives by the inputs, from the `weights` of the results."""


class Mass(Operation):
    """M c."""

    def forward(self, system: ReducedSystem, inputs: Vectors) -> Vectors:
        return [system.mass(inputs[0])]

    def backward(
        self, found: Sensitivities, inputs: Vectors, _: Vectors, weights: Vectors
    ) -> Vectors:
        found.add_mass(weights[0], inputs[0])
        return [found.system.mass(weights[0])]


class Stiffness(Operation):
    """A c."""

    def forward(self, system: ReducedSystem, inputs: Vectors) -> Vectors:
        return [system.stiffness(inputs[0])]

    def backward(
        self, found: Sensitivities, inputs: Vectors, _: Vectors, weights: Vectors
    ) -> Vectors:
        found.add_stiffness(weights[0], inputs[0])
        return [found.system.transposed().stiffness(weights[0])]


@dataclass
class Load(Operation):
    """f(c, t)."""

    t: float
    boundary_time: float

    def forward(self, system: ReducedSystem, inputs: Vectors) -> Vectors:
        return [system.load(inputs[0], self.t, boundary_time=self.boundary_time)]

    def backward(
        self, found: Sensitivities, inputs: Vectors, _: Vectors, weights: Vectors
    ) -> Vectors:
        return [found.add_load(weights[0], inputs[0], self.t, self.boundary_time)]


@dataclass
class BoundaryLoad(Operation):
    """The part of f that comes from boundary data. It has no input."""

    t: float

    def forward(self, system: ReducedSystem, inputs: Vectors) -> Vectors:
        return [system.boundary_load(self.t)]

    def backward(
        self, found: Sensitivities, inputs: Vectors, _: Vectors, weights: Vectors
    ) -> Vectors:
        found.add_boundary_load(weights[0], self.t)
        return []


@dataclass
class Solve(Operation):
    """(M + γA)⁻¹ load."""

    shift: float

    def forward(self, system: ReducedSystem, inputs: Vectors) -> Vectors:
        return [system.solve(self.shift, inputs[0], rough=True)]

    def backward(
        self, found: Sensitivities, _: Vectors, results: Vectors, weights: Vectors
    ) -> Vectors:
        adjoint = found.system.transposed().solve(self.shift, weights[0], rough=True)
        found.add_shifted(-adjoint, self.shift, results[0])
        return [adjoint]


@dataclass
class Phi(Operation):
    """Δt φₖ(−θ Δt M⁻¹A) M⁻¹ load, for each (k, θ) of `terms`."""

    dt: float
    terms: Sequence[tuple[int, float]]

    def forward(self, system: ReducedSystem, inputs: Vectors) -> Vectors:
        return list(system.phi(inputs[0], self.dt, self.terms))

    def backward(
        self, found: Sensitivities, inputs: Vectors, _: Vectors, weights: Vectors
    ) -> Vectors:
        total, dt = np.zeros_like(inputs[0]), self.dt
        for s, part in enumerate(found.system.parts):
            terms = [(k, theta * dt) for k, theta in self.terms]
            own = [dt * each[part] for each in weights]
            total[part] = _phi_backward(found, s, dt, inputs[0][part], terms, own, 0.0)
        return [total]


@dataclass
class Response(Operation):
    """`System.response` to a load, from the state c. Its damping is constant near c."""

    t: float
    dt: float

    def forward(self, system: ReducedSystem, inputs: Vectors) -> Vectors:
        return [system.response(inputs[0], inputs[1], self.t, self.dt)]

    def backward(
        self, found: Sensitivities, inputs: Vectors, _: Vectors, weights: Vectors
    ) -> Vectors:
        (load, c), total = inputs, np.zeros_like(inputs[0])
        for s, (span, decay) in enumerate(found.system._damped(c, self.t, self.dt)):
            part = found.system.parts[s]
            given = load[part], [(1, span)], [span * weights[0][part]], decay
            total[part] = _phi_backward(found, s, self.dt, *given)
        return [total, 0 * total]


@dataclass
class Stored(Operation):
    """The change of the stored amounts from one state to another: M (end − start), without laws."""

    times: tuple[float, float]

    def forward(self, system: ReducedSystem, inputs: Vectors) -> Vectors:
        return [system._stored(inputs[0], inputs[1], self.times)]

    def backward(
        self, found: Sensitivities, inputs: Vectors, _: Vectors, weights: Vectors
    ) -> Vectors:
        return found.add_stored(weights[0], inputs[0], inputs[1], self.times)


@dataclass
class Implicit(Operation):
    """The c with `Stored`(start, c) + γ A c = γ f(c, t) + known, for the later of the `times`."""

    times: tuple[float, float]
    shift: float

    def forward(self, system: ReducedSystem, inputs: Vectors) -> Vectors:
        return [system._implicit(inputs[0], self.times, self.shift, inputs[1])]

    def backward(
        self, found: Sensitivities, inputs: Vectors, results: Vectors, weights: Vectors
    ) -> Vectors:
        (c,), shift, t = results, self.shift, self.times[1]
        linearization = found.system._step_linearization(c, t, shift)
        adjoint = linearization.solve(shift, weights[0], transposed=True)
        found.add_stiffness(-shift * adjoint, c)
        found.add_load(shift * adjoint, c, t, t)
        return [found.add_stored(-adjoint, inputs[0], c, self.times)[0], adjoint]


@dataclass
class JacobianProduct(Operation):
    """J(c) v, with J = ∂f/∂c."""

    t: float

    def forward(self, system: ReducedSystem, inputs: Vectors) -> Vectors:
        return [system.jacobian(inputs[0], self.t) @ inputs[1]]

    def backward(
        self, found: Sensitivities, inputs: Vectors, _: Vectors, weights: Vectors
    ) -> Vectors:
        (c, v), system = inputs, found.system
        by_v = system.jacobian(c, self.t).rmatvec(weights[0])
        return [_through_jacobian(found, weights[0], c, v, self.t), by_v]


@dataclass
class LinearizedSolve(Operation):
    """(M + γ (A − J(c)))⁻¹ load."""

    t: float
    shift: float

    def forward(self, system: ReducedSystem, inputs: Vectors) -> Vectors:
        return [system.linearize(inputs[0], self.t).solve(self.shift, inputs[1])]

    def backward(
        self, found: Sensitivities, inputs: Vectors, results: Vectors, weights: Vectors
    ) -> Vectors:
        c, shift = inputs[0], self.shift
        adjoint = found.system.linearize(c, self.t).solve(shift, weights[0], transposed=True)
        found.add_shifted(-adjoint, shift, results[0])
        return [_through_jacobian(found, shift * adjoint, c, results[0], self.t), adjoint]


def _through_jacobian(found: Sensitivities, weights: Array, c: Array, v: Array, t: float) -> Array:
    """Count weightsᵀ J(c) v, as a central difference of two loads; return the derivative by c."""
    if not v.any():
        return np.zeros_like(c)
    step = _NUDGE * max(np.abs(c).max() / np.abs(v).max(), 1.0)
    sides = [found.add_load(weights / (2 * each), c + each * v, t, t) for each in (step, -step)]
    return sides[0] + sides[1]


def _phi_backward(
    found: Sensitivities,
    s: int,
    dt: float,
    load: Array,
    terms: Sequence[tuple[int, float]],
    weights: Vectors,
    decay: float,
) -> Array:
    """Count φₖ(−τ (M⁻¹A + decay)) M⁻¹ load of species s by term; return that by the load."""
    system, total = found.system, np.zeros_like(load)
    forward = system._krylov_space(s, load, dt, terms, decay)
    for term, own in zip(terms, weights, strict=True):
        adjoint = system.transposed()._krylov_space(s, own, dt, [term], decay)
        total += adjoint.results[0]
        for vector, by_mass, by_stiffness in phi_derivative(forward, adjoint, *term):
            found.masses[s].add(by_mass, vector)
            found.stiffnesses[s].add(by_stiffness, vector)
    return total
