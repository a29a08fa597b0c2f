"""The Jacobian of a pointwise function, by finite differences."""

from collections.abc import Callable

import numpy as np

from msfem.arrays import Array, finite_or_zero

_INCREMENT = 1e-5  # near ε^⅓, which balances rounding and truncation at second order
_NEAR_ZERO = 1e-3  # of the largest value: the scale of a value that is smaller still
_NEAR_CONSTANT = 1e-2  # likewise: the scale of a species that varies by less
_WIDE_INCREMENT = 0.1  # of the largest value, for a secant across a discontinuity


def differenced(function: Callable[[Array], Array], u: Array) -> Array:
    """Return ∂fᵢ/∂uⱼ as `(species, species, points)`, for u of shape `(species, points)`.

    With the quotient q(h) = (f(u + h eⱼ) − f(u)) / h, this is 2 q(h) − q(2h), which has second
    order and never reads f below u. Where f jumps, q grows like 1/h, and a wide secant takes its
    place. The result is zero where f is not finite.
    """
    values, columns = function(u), []

    def quotient(species: int, increment: Array | float) -> Array:
        moved = u.copy()
        moved[species] += increment
        return (function(moved) - values) / (moved[species] - u[species])

    with np.errstate(all="ignore"):
        values = values.copy()  # the function may reuse its result's memory
        for species, own in enumerate(u):
            largest = np.abs(own).max(initial=0.0) or 1.0
            variation = max(np.ptp(own), _NEAR_CONSTANT * largest) if own.size else 0.0
            h = _INCREMENT * np.minimum(np.abs(own) + _NEAR_ZERO * largest, variation)
            short, long = quotient(species, h), quotient(species, 2 * h)
            column, gap = 2 * short - long, np.abs(short - long)
            if (is_suspect := gap > np.maximum(np.abs(short), np.abs(long)) / 4).any():
                wide = quotient(species, _WIDE_INCREMENT * largest)
                column = np.where(is_suspect & (gap > np.abs(wide)), wide, column)
            columns.append(column)
    return finite_or_zero(np.stack(columns, axis=1))
