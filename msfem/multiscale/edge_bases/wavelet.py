"""Piecewise constant edge functions."""

import numpy as np

from msfem.arrays import Array
from msfem.multiscale.edge_bases.base import EdgeBasis


class Wavelet(EdgeBasis, name="wavelet"):
    """The constant and the Haar wavelets below level ℓ on each side: 4·2^ℓ in 2D."""

    def functions(self, s: Array, level: int) -> Array:
        # The offset sends a node on a jump to one side, whatever the rounding.
        s = np.minimum(s + 1e-10, 1 - 1e-10)[:, None]
        columns = [np.ones_like(s)]
        for scale in range(level):
            half = np.floor(s * 2 ** (scale + 1))
            columns.append((half // 2 == np.arange(2**scale)) * (1 - 2 * (half % 2)))
        return np.hstack(columns)
