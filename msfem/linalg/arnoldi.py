"""Arnoldi's process in a weighted inner product, and GMRES on it."""

from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np

from msfem.arrays import Array

MOST_VECTORS = 150  # bounds the memory


def arnoldi(
    apply: Callable[[Array, Array], Array], weigh: Callable[[Array], Array], start: Array
) -> Iterator[tuple[float, Array, Array]]:
    """Yield (‖start‖, V, H) for m = 1, 2, …, with Z V[:m]ᵀ = Vᵀ H and V orthonormal in uᵀWv.

    The Euclidean product would not do: it sees the directions in which a basis is dependent.

    Args:
        apply: From v and W v to Z v.
        weigh: From v to W v.
        start: The first direction. If its norm is zero, nothing is yielded.
    """
    vectors, weighted = np.empty((2, 8, len(start)))
    hessenberg = np.zeros((MOST_VECTORS + 1, MOST_VECTORS))
    vector, length = start, 0.0
    for m in range(MOST_VECTORS + 1):
        if m == len(vectors):
            vectors, weighted = (np.vstack([a, np.empty_like(a)]) for a in (vectors, weighted))
        for _ in range(2 if m else 0):  # one pass of Gram–Schmidt is not orthogonal enough
            overlap = weighted[:m] @ vector
            vector = vector - overlap @ vectors[:m]
            hessenberg[:m, m - 1] += overlap
        image = weigh(vector)
        norm = float(np.sqrt(abs(vector @ image)))
        vectors[m], weighted[m] = vector / (norm or 1.0), image / (norm or 1.0)
        if m == 0:
            length = norm
        else:
            hessenberg[m, m - 1] = norm
            yield length, vectors[: m + 1], hessenberg[: m + 1, :m]
        if norm == 0:
            return
        vector = apply(vectors[m], weighted[m])


def gmres(
    apply: Callable[[Array], Array],
    weigh: Callable[[Array], Array],
    target: Array,
    relative: float,
    absolute: float = 0.0,
    most: int = MOST_VECTORS,
) -> tuple[Array, bool]:
    """Return x with `apply(x)` = `target`, and whether it met a tolerance in `most` iterations.

    This is GMRES (Saad and Schultz, 1986), with the residual's norm weighted by `weigh`.
    """
    x, converged = target, True
    steps = arnoldi(lambda vector, _: apply(vector), weigh, target)
    for length, vectors, hessenberg in islice(steps, most):
        if not np.isfinite(hessenberg).all():
            break
        first = length * np.eye(len(hessenberg))[0]
        y = np.linalg.lstsq(hessenberg, first, rcond=None)[0]
        x, residual = y @ vectors[:-1], np.linalg.norm(hessenberg @ y - first)
        if converged := bool(residual <= max(absolute, relative * length)):
            break
    return x, converged
