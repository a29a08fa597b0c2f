"""The parameters of a fit: their bounds, their prior, and how well the readings fix them."""

from typing import Any

import numpy as np
from scipy.special import chdtri

from msfem.arguments import check_values, real_array
from msfem.arrays import Array
from msfem.exceptions import AccuracyWarning, InputError, warn

_DEPENDENT = 1e-3  # a singular value of unit columns that their differences cannot tell from zero
_NO_EFFECT = 1e-7  # of a column over its parameter's scale, relative to the largest
_INVOLVED = 0.03  # a parameter's share in a direction that the readings do not see
_MOSTLY_PRIOR = 0.9  # of its standard deviation
_UNLIKELY = 1e-3  # the chance of a χ² at which the stated noise is doubted


class Parameters:
    """The checked arguments of `fit` that concern its parameters, each with an entry for each.

    Attributes:
        prior: Infinite where there is none.
        scales: The size of a notable change.
    """

    def __init__(self, start: Any, bounds: Any, prior: Any) -> None:
        self.start = np.atleast_1d(real_array(start, "start")).copy()
        if self.start.ndim != 1:
            raise InputError(f"start must be a flat list of parameters, not {self.start.shape}")
        check_values(self.start, "start", "finite")
        self.prior = self._for_each(np.inf if prior is None else prior, "prior")
        if not (self.prior > 0).all():
            raise InputError(f"prior must be a positive standard deviation, not {prior!r}")
        pair = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
        pair = (-np.inf, np.inf) if pair is None else pair
        if not hasattr(pair, "__len__") or len(pair) != 2:
            raise InputError(f"bounds must be a pair (lower, upper), not {bounds!r}")
        self.lower, self.upper = (self._for_each(each, "bounds") for each in pair)
        if not (self.lower < self.upper).all():
            raise InputError("each of the lower bounds must be below its upper one")
        if (outside := self.start != self.clipped(self.start)).any():
            raise InputError(f"start[{outside.argmax()}] is outside its bounds")
        sizes = np.where(self.start == 0, 1.0, np.abs(self.start))
        self.scales = np.minimum(
            np.where(self.prior < np.inf, self.prior, sizes), self.upper - self.lower
        )

    def clipped(self, theta: Array) -> Array:
        """Return the nearest parameters within the bounds."""
        return np.clip(theta, self.lower, self.upper)

    def departures(self, theta: Array) -> Array:
        """Return the prior's residuals."""
        return (theta - self.start) / self.prior

    def steps(self, theta: Array, share: float) -> Array:
        """Return steps for differences: a `share` of each parameter's size, within bounds."""
        sizes = np.clip(np.abs(theta), self.scales / 10, self.scales)
        return share * sizes * np.where(theta + share * sizes > self.upper, -1, 1)

    def gain(self, theta: Array, jacobian: Array, residuals: Array) -> float:
        """Return by how much a Gauss–Newton step would lower the objective.

        Parameters that a bound holds stay, as do directions that the readings do not see.
        """
        matrix = np.vstack([jacobian, np.diag(1 / self.prior)])
        residuals = np.append(residuals, self.departures(theta))
        gradient, norms = residuals @ matrix, np.linalg.norm(matrix, axis=0)
        room = np.where(gradient > 0, theta - self.lower, self.upper - theta)
        is_free = ~self._has_no_effect(matrix) & (room > _DEPENDENT * self.scales)
        left, sizes, _ = np.linalg.svd(matrix[:, is_free] / norms[is_free], full_matrices=False)
        return float(((residuals @ left[:, sizes > _DEPENDENT]) ** 2).sum() / 2)

    def covariance(self, jacobian: Array, residuals: Array) -> tuple[Array, list[int]]:
        """Return (JᵀJ + prior⁻²)⁻¹, and the parameters that the readings do not fix.

        It warns of those that nothing fixes, whose variance is infinite. And if the residuals are
        too large for the stated noise, it warns and takes them as the noise.
        """
        covariance, is_open = self._inverse(jacobian)
        known = ~is_open  # the trace is the number of parameters that the readings have spent
        spent = np.einsum("ij,jk,ik->", *(jacobian, covariance, jacobian))
        free, squares = len(residuals) - spent, residuals @ residuals
        if free >= 1 and squares > chdtri(free, _UNLIKELY):
            factor = np.sqrt(squares / free)
            warn(
                f"the residuals of the fit are {factor:.3g} times the stated noise, so the model "
                "or the noise is wrong. The covariance takes the noise to be that much larger",
                AccuracyWarning,
            )
            covariance = self._inverse(jacobian / factor)[0]
        covariance[is_open], covariance[:, is_open] = np.nan, np.nan
        np.fill_diagonal(covariance, np.where(known, covariance.diagonal(), np.inf))
        if (unseen := is_open | self._has_no_effect(jacobian)).any():
            warn(
                f"the readings cannot fix the parameters {np.flatnonzero(unseen).tolist()}: they "
                "have no effect there, or one that others can undo. Their values come from the "
                "start; leave some out, or add other readings"
                + ", or give a `prior`"
                * bool(np.isinf(self.prior)[unseen].any())
            )
        is_loose = covariance.diagonal() >= (_MOSTLY_PRIOR * self.prior) ** 2
        return covariance, np.flatnonzero(unseen | is_loose).tolist()

    def _inverse(self, jacobian: Array) -> tuple[Array, Array]:
        """Return the pseudo-inverse of the Hessian, and which parameters its null space moves."""
        matrix = np.vstack([jacobian * ~self._has_no_effect(jacobian), np.diag(1 / self.prior)])
        norms = np.linalg.norm(matrix, axis=0)
        norms[norms == 0] = 1.0
        _, sizes, right = np.linalg.svd(matrix / norms, full_matrices=False)
        has_prior = np.linalg.norm(right / (self.prior * norms), axis=1) > sizes / 2
        seen = (sizes > _DEPENDENT) | (has_prior & (sizes > 1e-12))
        root = right[seen] / sizes[seen, None] / norms
        return root.T @ root, np.linalg.norm(right[~seen], axis=0) > _INVOLVED

    def _has_no_effect(self, jacobian: Array) -> Array:
        effects = np.linalg.norm(jacobian, axis=0) * self.scales
        return np.asarray(effects <= _NO_EFFECT * effects.max())

    def _for_each(self, given: Any, name: str) -> Array:
        values = real_array(given, name)
        if values.shape not in ((), (1,), self.start.shape) or np.isnan(values).any():
            raise InputError(
                f"{name} needs a number, or one for each of the {len(self.start)} parameters; "
                f"not {given!r}"
            )
        return np.broadcast_to(values, self.start.shape)
