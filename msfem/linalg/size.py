"""Estimates of a factorisation's size, made before it starts."""

import ctypes
from contextlib import suppress

import numpy as np
from scipy.sparse.csgraph import shortest_path

from msfem.arrays import Sparse
from msfem.exceptions import TooLargeError
from msfem.linalg.dissection import reach
from msfem.machine import memory as _memory

SMALL_MATRIX = 20_000  # unknowns; below this a sparse LU is cheap in any dimension


def separator(matrix: Sparse) -> int:
    """Return about the size of the graph's widest separator: √n in 2D and n^⅔ in 3D."""
    if (points := getattr(matrix, "points", None)) is not None:  # dim times the cheapest plane
        extents = np.ptp(points, axis=1)
        planes = reach(matrix, points).sum(axis=1)[extents > 0] / extents[extents > 0]
        return int(len(points) * planes.min(initial=matrix.shape[0]))
    start = int(np.diff(matrix.indptr).argmin())
    levels = shortest_path(abs(matrix), method="D", unweighted=True, indices=start)
    return int(np.bincount(levels[np.isfinite(levels)].astype(int)).max())


def lu_bytes(matrix: Sparse) -> float:
    """Return the rough size of a well-ordered sparse LU; zero for a small matrix."""
    size = matrix.shape[0]
    if size < SMALL_MATRIX:
        return 0.0
    return 12.0 * (4 * size * np.log2(size) + 4.0 * separator(matrix) ** 2)


def fits(needed: float) -> bool:
    """Return whether the process may use that many bytes."""
    return needed <= _memory()


def require_memory(needed: float, what: str) -> None:
    """Refuse work that does not fit."""
    if not fits(needed):
        raise TooLargeError(
            f"{what} needs about {needed / 1e9:.3g} GB, and this process may use "
            f"{_memory() / 1e9:.3g} GB; "
            "change `cells`, lower `level` or raise `tolerance`; on the fine mesh, use `amg`"
        )


def return_free_memory() -> None:
    """Have glibc give back what threads have freed; it cannot use that for large arrays."""
    with suppress(AttributeError, OSError, TypeError):  # another C library
        ctypes.CDLL(None).malloc_trim(0)
