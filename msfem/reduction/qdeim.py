"""The choice of interpolation points by Q-DEIM (Drmač and Gugercin, 2016)."""

from scipy.linalg import qr

from msfem.arrays import Array


def interpolation_points(functions: Array) -> Array:
    """Return k rows of `functions`, `(points, k)`, from which their span is interpolated stably.

    These are the first pivots of a QR factorisation of the transpose: each row is the farthest
    from the span of those before it.
    """
    pivots = qr(functions.T, mode="raw", pivoting=True, check_finite=False)[-1]
    return pivots[: functions.shape[1]]
