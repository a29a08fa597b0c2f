"""A plugin to copy. Rename this module here and in pyproject.toml, then `pip install -e .`."""

import numpy as np
from numpy.typing import NDArray

import msfem

Array = NDArray[np.floating]


class Legendre(msfem.EdgeBasis, name="legendre"):
    """The first 2^ℓ Legendre polynomials on each side."""

    def functions(self, s: Array, level: int) -> Array:
        return np.polynomial.legendre.legvander(2 * s - 1, 2**level - 1)


class Nagumo(msfem.Reaction, name="nagumo"):
    """R = rate · u (1 − u)(u − threshold): growth above the threshold, decay below."""

    def __init__(self, rate: float = 1.0, threshold: float = 0.25) -> None:
        self.rate, self.threshold = rate, threshold

    def __call__(self, u: Array, x: Array, t: float) -> Array:
        return self.rate * u * (1 - u) * (u - self.threshold)
