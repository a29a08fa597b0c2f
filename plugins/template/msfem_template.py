"""A plugin to copy. Rename this module here and in pyproject.toml, then `pip install -e .`."""

import numpy as np
from numpy.typing import NDArray

import msfem

Array = NDArray[np.floating]


class Legendre(msfem.EdgeBasis, name="legendre"):
    """The first 2^ℓ Legendre polynomials on each side.

    Examples:
        >>> Legendre().functions(np.array([0.0, 1.0]), level=1).tolist()
        [[1.0, -1.0], [1.0, 1.0]]
    """

    def functions(self, s: Array, level: int) -> Array:
        return np.polynomial.legendre.legvander(2 * s - 1, 2**level - 1)


class Nagumo(msfem.Reaction, name="nagumo"):
    """R = rate · u (1 − u)(u − threshold): growth above the threshold, decay below.

    Examples:
        >>> Nagumo(rate=8.0)(np.array([[0.25, 0.5]])).tolist()
        [[0.0, 0.5]]
    """

    def __init__(self, rate: float = 1.0, threshold: float = 0.25) -> None:
        self.rate, self.threshold = rate, threshold

    # Take x, or x and t, as further arguments only if R depends on them, as each costs time.
    def __call__(self, u: Array) -> Array:  # type: ignore[override]
        return self.rate * u * (1 - u) * (u - self.threshold)

    def jacobian(self, u: Array) -> Array:  # type: ignore[override]
        """Return ∂Rᵢ/∂uⱼ, `(species, species, ...)`. Without this method, R is differenced."""
        slopes = self.rate * ((1 - 2 * u) * (u - self.threshold) + u * (1 - u))
        return np.einsum("ij,j...->ij...", np.eye(len(u)), slopes)
