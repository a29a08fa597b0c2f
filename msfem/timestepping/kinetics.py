"""The reaction near a state: how fast it acts, and what it does to an error."""

from functools import partial
from typing import NamedTuple

import numpy as np

from msfem.arrays import GOLDEN, Array, finite_or_zero, scattered_indices
from msfem.problem.reactions.base import Reaction, trial_rates
from msfem.reduction.reconstruction import Reconstruction

_SAMPLES = 2048
_KINKED_SHARE, _PIECES = 2e-3, 16  # the former of the nodes
_BISECTIONS, _SMALLEST_JUMP = 40, 1e-4  # the latter of the largest rate
_NUDGES = (1e-6, 1e-3, 0.1)  # of the size of a species


class Pace(NamedTuple):
    """The extremes of the eigenvalues of ∂R/∂u / capacity over the domain."""

    growth: float = 0.0  # the largest real part, or zero
    speed: float = 0.0  # the largest modulus


class Kinetics:
    """The reaction at the fine nodes, or at some. States have shape `(species, nodes)`."""

    def __init__(
        self, layout: Reconstruction, reaction: Reaction | None, nodes: Array | slice = slice(None)
    ) -> None:
        self._reaction, self._x = reaction, layout.fine.mesh.p[:, nodes]
        self._x.flags.writeable = False
        self._levels = np.abs(list(layout.offsets.values()))
        self.capacity = layout.capacities[:, nodes]

    def rates(self, v: Array, t: float) -> Array:
        """R; zero where it is undefined."""
        if self._reaction is None:
            return np.zeros_like(v)
        return finite_or_zero(trial_rates(self._reaction, v, self._x, t))

    def change(self, v: Array, rates: Array, error: Array, t: float) -> Array:
        """R(v + e) − R(v), given the latter; zero where R is undefined."""
        if self._reaction is None:
            return rates
        # An error far beyond the solution says no more, and would only overflow.
        bound = 10 * _peaks(v)[:, None]
        u = np.clip(error, -bound, bound)
        u += v
        return finite_or_zero(np.subtract(trial_rates(self._reaction, u, self._x, t), rates, out=u))

    def feared(self, v: Array, rates: Array, error: Array, t: float, doubt: float) -> Array:
        """The error, raised up to `doubt` times where that would put u + e on an unstable state.

        Ahead of a front the truth may rest on such a state, and never leave it. An estimate that
        misses it by however little does leave it, and soon agrees with the run again.
        """
        if doubt <= 1:
            return error
        change = self.change(v, rates, error, t)
        factor = -rates / change  # to the root of R, by its secant
        return np.where(
            (change * error > 0) & (factor > 1) & (factor < doubt), factor * error, error
        )

    def is_kinked(self, v: Array, error: Array, t: float, growth: float) -> bool:
        """Whether R has a corner between v ± 2e where it grows, and so rectifies a ripple."""
        assert self._reaction is not None
        nodes = self._sample(v)
        v, error, x = v[:, nodes], error[:, nodes], self._x[:, nodes]
        shares = np.linspace(-2, 2, _PIECES + 1)
        rates = [trial_rates(self._reaction, v + share * error, x, t) for share in shares]
        slopes = np.diff(rates, axis=0) * _PIECES / (4 * error * self.capacity[:, nodes])
        flatter, steeper = np.sort([half.mean(axis=0) for half in np.split(slopes, 2)], axis=0)
        # A smooth R bends a little in every piece, and a corner in one or two.
        is_abrupt = np.abs(slopes[2:] - slopes[:-2]).max(axis=0) > (steeper - flatter) / 2
        corners = (steeper > growth / 4) & (flatter < steeper / 2) & is_abrupt
        corners &= np.abs(error) > 1e-10 * np.abs(v)
        return bool(corners.mean(axis=1).max() > _KINKED_SHARE)

    def jumps(self, v: Array, t: float) -> bool:
        """Whether R jumps anywhere within the range of v and zero, by bisecting random paths."""
        assert self._reaction is not None
        nodes = self._sample(v)
        rates = partial(trial_rates, self._reaction, x=self._x[:, nodes], t=t)
        lowest, highest = v.min(axis=1, initial=0.0), v.max(axis=1, initial=0.0)
        upwards = np.random.default_rng(0).random((len(v), len(nodes))) < 0.5
        near, far = v[:, nodes], np.where(upwards, highest[:, None], lowest[:, None])
        at_near, at_far = rates(near), rates(far)
        between = rates(near + GOLDEN * (far - near))  # both ends may be equilibria
        sizes = finite_or_zero(np.abs([at_near, between, at_far])).max(axis=(0, 2))
        sizes = np.where(sizes > 0, sizes, np.inf)[:, None]

        def gap(first: Array, second: Array) -> Array:
            return finite_or_zero(np.abs(first - second) / sizes).max(axis=0)

        for _ in range(_BISECTIONS):
            at_middle = rates(middle := (near + far) / 2)
            beyond = gap(at_middle, at_far) > gap(at_near, at_middle)
            near, at_near = np.where(beyond, (middle, at_middle), (near, at_near))
            far, at_far = np.where(beyond, (far, at_far), (middle, at_middle))
        return bool(gap(at_near, at_far).max() > _SMALLEST_JUMP)

    def pace(self, v: Array, t: float) -> Pace:
        """The pace at a sample of the nodes."""
        if self._reaction is None:
            return Pace()
        values = _eigenvalues(self._jacobians(v, t, self._sample(v)))
        return Pace(float(values.real.max(initial=0.0)), float(np.abs(values).max()))

    def growths(self, v: Array, t: float, least: float) -> Array:
        """The growth at each node; zero where Gershgorin's discs show that it is below `least`."""
        jacobians, growths = self._jacobians(v, t, slice(None)), np.zeros(v.shape[1])
        reaches = np.where(np.eye(len(v), dtype=bool), jacobians, np.abs(jacobians)).sum(axis=2)
        fast = reaches.max(axis=1) >= least
        growths[fast] = _eigenvalues(jacobians[fast]).real.max(axis=1, initial=0.0)
        return growths

    def likeliest_seeds(self, v: Array, t: float) -> Array:
        """The nodes where a species drives itself most, and where it is least and greatest."""
        own = np.einsum("nss->sn", self._jacobians(v, t, slice(None)))
        return np.concatenate([own.argmax(axis=1), v.argmin(axis=1), v.argmax(axis=1)])

    def stiff_part(self, v: Array, t: float, growth: float) -> Array:
        """∂R/∂u at each node, less its growth, which an implicit step would misread."""
        stable = self._jacobians(v, t, slice(None)) - growth * np.eye(len(v))
        return stable * self.capacity.T[:, :, None]

    def _sample(self, v: Array) -> Array:
        """Scattered nodes, and those where each species is least and greatest."""
        return scattered_indices(v.shape[1], _SAMPLES, v.argmin(axis=1), v.argmax(axis=1))

    def _jacobians(self, v: Array, t: float, nodes: Array | slice) -> Array:
        """`(nodes, species, species)`, by forward differences; zero where R is undefined."""
        reaction, state, x = self._reaction, v[:, nodes], self._x[:, nodes]
        assert reaction is not None
        sizes = np.maximum(_peaks(v), 1e-6 * self._levels)
        sizes, rates = np.where(sizes > 0, sizes, 1e-20), trial_rates(reaction, state, x, t)

        def slopes(nudge: float) -> Array:
            steps = np.diag(nudge * sizes)
            columns = [
                (trial_rates(reaction, state + h[:, None], x, t) - rates) / h.sum() for h in steps
            ]
            return finite_or_zero((np.array(columns) / self.capacity[:, nodes]).T)

        with np.errstate(all="ignore"):
            close, near, far = map(slopes, _NUDGES)
        # Two slopes that disagree have a jump of R between them, which the third spreads out.
        smooth = (np.abs(near) <= 10 * np.abs(close)) & (np.abs(close) <= 10 * np.abs(near))
        return np.where(smooth, near, far)


def _eigenvalues(jacobians: Array) -> Array:
    return jacobians[:, 0] if jacobians.shape[1] == 1 else np.linalg.eigvals(jacobians)


def _peaks(v: Array) -> Array:
    return np.maximum(v.max(axis=1), -v.min(axis=1))
