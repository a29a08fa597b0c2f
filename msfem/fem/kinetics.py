"""The reaction term at the fine nodes: its rates, its Jacobian, and that Jacobian's spectrum."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from msfem.arrays import Array, finite_or_zero, scattered_indices
from msfem.problem.reactions.base import Reaction, jacobian_of, trial_rates

_SAMPLES = 2048  # nodes, so that eigenvalues cost the same on any mesh


class Spectrum(NamedTuple):
    """The extremes over the domain of the eigenvalues λ of ∂R/∂u / capacity."""

    growth_rate: float = 0.0  # max Re λ, or zero
    radius: float = 0.0  # max |λ|


@dataclass(frozen=True, eq=False)
class Kinetics:
    """The ordinary equations capacity · v′ = R(v, x, t) at some nodes; v is `(species, nodes)`.

    Attributes:
        reaction: R as a function of v; None for zero.
        x: The nodes, `(dim, nodes)`.
        capacity: The mean capacity around each, `(species, nodes)`.
    """

    reaction: Reaction | None
    x: Array
    capacity: Array

    def at(self, nodes: Array) -> "Kinetics":
        """Return the equations of some of the nodes."""
        return replace(self, x=self.x[:, nodes], capacity=self.capacity[:, nodes])

    def rates(self, v: Array, t: float) -> Array:
        """Return R, with zeros where it is undefined."""
        return finite_or_zero(self.raw_rates(v, t))

    def raw_rates(self, v: Array, t: float) -> Array:
        """Return R, with NaN where it is undefined."""
        if self.reaction is None:
            return np.zeros_like(v)
        return trial_rates(self.reaction, v, self._points, t)

    def jacobian(self, v: Array, t: float) -> Array:
        """Return ∂R/∂u / capacity, as `(species, species, nodes)`."""
        if self.reaction is None:
            return np.zeros((len(v), *v.shape))
        return jacobian_of(self.reaction, v, self._points, t) / self.capacity[:, None]

    def sample(self, v: Array) -> Array:
        """Return scattered nodes, and those where each species is least and greatest."""
        return scattered_indices(v.shape[1], _SAMPLES, v.argmin(axis=1), v.argmax(axis=1))

    def spectrum(self, v: Array, t: float) -> Spectrum:
        """Return the spectrum at a `sample` of the nodes."""
        if self.reaction is None:
            return Spectrum()
        nodes = self.sample(v)
        values = _eigenvalues(self.at(nodes).jacobian(v[:, nodes], t))
        return Spectrum(float(values.real.max(initial=0.0)), float(np.abs(values).max()))

    def growth_rates(self, v: Array, t: float, least: float) -> Array:
        """Return max Re λ at each node; zero where Gershgorin's discs show it below `least`."""
        jacobian, rates = self.jacobian(v, t), np.zeros(v.shape[1])
        is_diagonal = np.eye(len(v), dtype=bool)[..., None]
        fast = np.where(is_diagonal, jacobian, np.abs(jacobian)).sum(axis=1).max(axis=0) >= least
        rates[fast] = _eigenvalues(jacobian[..., fast]).real.max(axis=1, initial=0.0)
        return rates

    def spectral_bounds(self, v: Array, t: float) -> Spectrum:
        """Return Gershgorin's bounds of the spectrum at all nodes.

        They are taken in the units that make each pair of species couple symmetrically.
        """
        if self.reaction is None:
            return Spectrum()
        jacobian = self.jacobian(v, t)
        own = np.einsum("ssn->sn", jacobian)
        radii = np.sqrt(np.abs(jacobian * jacobian.swapaxes(0, 1))).sum(axis=1)
        return Spectrum(float((radii + own - np.abs(own)).max(initial=0.0)), float(radii.max()))

    @property
    def _points(self) -> Array:
        """x, such that a user's reaction cannot change it."""
        points = self.x.view()
        points.flags.writeable = False
        return points


def _eigenvalues(jacobian: Array) -> Array:
    """Return the eigenvalues `(nodes, species)` of a Jacobian `(species, species, nodes)`."""
    if len(jacobian) != 2:
        return jacobian[0].T if len(jacobian) == 1 else np.linalg.eigvals(jacobian.T)
    # LAPACK takes fifty times as long. The lesser root comes from the product, as it may be tiny.
    (a, b), (c, d) = jacobian
    mean = (a + d) / 2
    with np.errstate(all="ignore"):
        greater = mean + np.where(mean < 0, -1, 1) * np.sqrt((a - d) ** 2 / 4 + b * c + 0j)
        return np.column_stack([greater, finite_or_zero((a * d - b * c) / greater)])
