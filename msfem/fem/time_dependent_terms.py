"""The terms of A that depend on t. Each run makes its own, as they remember their warnings."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from msfem.arrays import Array
from msfem.fem.equation import Equation
from msfem.fem.quadrature import rule
from msfem.fem.tensors import diagonal
from msfem.fem.terms import Convection, Exchange, Term, transport_terms

_WEAKEST_CELLS = 256  # at which the stability of explicit convection is always checked


class TimeDependentTerm(ABC):
    """A part of A that depends on t."""

    def __init__(self, equation: Equation) -> None:
        self._equation, self._has_warned = equation, equation.is_doubted

    @abstractmethod
    def at(self, t: float) -> Sequence[Term]:
        """Return the terms on the whole mesh that it consists of at time t."""

    def warn_of_mesh(self, t: float) -> None:  # noqa: B027
        """Warn once if the mesh does not suit the coefficients at time t, unless `at` does."""

    def _warn(self, diffusion: Array, velocity: Array | None) -> None:
        self._has_warned = self._has_warned or self._equation.warn_of_mesh(diffusion, velocity)


class LinearTerm(TimeDependentTerm):
    """A term that is linear in a coefficient of shape `(components, places, points)`.

    A place is a cell or a facet. A step may treat a small change of the coefficient explicitly.

    Attributes:
        is_cheap: Whether the coefficient may be read at all places in every step.
    """

    is_cheap = False

    @abstractmethod
    def coefficient(self, t: float, places: Array | None = None) -> Array:
        """Return the coefficient at some places, or at all."""

    @abstractmethod
    def with_coefficient(self, coefficient: Array) -> Term:
        """Return the term that has this coefficient at all places."""

    @abstractmethod
    def is_stable(self, frozen_at: float, t: float, dt: float, places: Array) -> bool:
        """Return whether a step may treat the change between two times explicitly.

        Args:
            places: Where to look, besides any places that the term knows to be critical.
        """

    def at(self, t: float) -> Sequence[Term]:
        return [self.with_coefficient(self.coefficient(t))]


class VaryingConvection(LinearTerm):
    """Galerkin convection by a velocity β(x, t)."""

    def __init__(self, equation: Equation) -> None:
        super().__init__(equation)
        damping = (diagonal(equation.diffusion) * equation.capacity).min(axis=(0, 2))
        self._damping = np.broadcast_to(damping, equation.fine.cell_count)
        self._weakest = np.argsort(self._damping, kind="stable")[:_WEAKEST_CELLS].copy()

    def coefficient(self, t: float, places: Array | None = None) -> Array:
        fine, velocity = self._equation.fine, self._equation.velocity_at(t, places)
        if places is None:
            self._warn(self._equation.diffusion, velocity)
        count = fine.cell_count if places is None else len(places)
        return np.broadcast_to(velocity, (fine.dim, count, len(rule(fine.mesh.elem).weights)))

    def with_coefficient(self, coefficient: Array) -> Term:
        return Convection(coefficient)

    def is_stable(self, frozen_at: float, t: float, dt: float, places: Array) -> bool:
        # Diffusion damps explicit convection while Δt |δβ|² ≤ 2 κ capacity. An eighth of that
        # leaves room for the cells that are not looked at.
        places = np.append(places, self._weakest)
        change = self.coefficient(t, places) - self.coefficient(frozen_at, places)
        return not (dt * (change**2).sum(axis=0).max(axis=1) > self._damping[places] / 4).any()


class VaryingExchange(LinearTerm):
    """A Robin coefficient α(x, t), or −β(x, t)·n on a closed wall."""

    is_cheap = True

    def coefficient(self, t: float, places: Array | None = None) -> Array:
        values = self._equation.boundary.exchange(t)[None]
        return values if places is None else values[:, places]

    def with_coefficient(self, coefficient: Array) -> Term:
        return Exchange(coefficient[0], self._equation.boundary.surface)

    def is_stable(self, frozen_at: float, t: float, dt: float, places: Array) -> bool:
        # The implicit part damps an explicit one that is smaller than itself, at any Δt.
        frozen = self.coefficient(frozen_at)
        return not (np.abs(self.coefficient(t) - frozen) > np.abs(frozen) / 4).any()


class VaryingTransport(TimeDependentTerm):
    """A diffusion κ(x, t), and dispersion and fitted convection under a velocity β(x, t).

    The latter are not linear in β. And at high contrast, no norm of κ shows an error where it is
    small.
    """

    def at(self, t: float) -> Sequence[Term]:
        equation = self._equation
        diffusion, velocity = equation.coefficients_at(t)
        on_edges = equation.edge_coefficient(diffusion, velocity)
        return transport_terms(diffusion if equation.diffusion_varies else None, velocity, on_edges)

    def warn_of_mesh(self, t: float) -> None:
        if not self._has_warned:
            self._warn(*self._equation.coefficients_at(t))


def time_dependent_terms(equation: Equation) -> list[TimeDependentTerm]:
    """Return the terms of an equation that depend on t."""
    terms: list[TimeDependentTerm] = []
    if equation.transport_varies:
        is_linear = not (equation.diffusion_varies or equation.fine.scheme.keeps_bounds)
        terms.append(VaryingConvection(equation) if is_linear else VaryingTransport(equation))
    if equation.boundary.exchange_varies:
        terms.append(VaryingExchange(equation))
    return terms
