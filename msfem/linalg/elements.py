"""A matrix that is given as a sum of dense blocks, and not assembled."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from msfem.arrays import Array, Sparse, sum_blocks


class Elements(NamedTuple):
    """The sum of element matrices, such as the Schur complements of some coarse cells.

    Attributes:
        blocks: The dense square matrices.
        indices: For each, the unknown of each row and column; −1 for one that is left out.
        size: The number of unknowns.
        centres: Where the elements are, `(elements, dim)`. They only guide the elimination order.
    """

    blocks: Sequence[Array]
    indices: Sequence[Array]
    size: int
    centres: Array

    def assembled(self) -> Sparse:
        """Return the sum in CSR."""
        used = [index >= 0 for index in self.indices]
        blocks = [block[np.ix_(own, own)] for block, own in zip(self.blocks, used, strict=True)]
        return sum_blocks(blocks, [index[index >= 0] for index in self.indices], self.size)
