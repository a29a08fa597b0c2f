"""Diffusion as `(components, ...)`: one component, one per axis, or all dim² row by row."""

import numpy as np

from msfem.arrays import Array


def is_full(diffusion: Array) -> bool:
    """Whether it has entries off the diagonal."""
    return len(diffusion) > 3


def diagonal(diffusion: Array) -> Array:
    """The components along the axes, or the one for all."""
    return diffusion[:: round(len(diffusion) ** 0.5) + 1] if is_full(diffusion) else diffusion


def widened(diffusion: Array, components: int) -> Array:
    """The same diffusion, such that it broadcasts to that many components."""
    if components <= 3 or is_full(diffusion):
        return diffusion
    full = np.zeros((components, *diffusion.shape[1:]))
    diagonal(full)[:] = diffusion
    return full


def paired(diffusion: Array, first: Array, second: Array) -> tuple[Array, Array]:
    """For each component of κ, the components of two vectors that it joins in firstᵀ κ second."""
    if not is_full(diffusion):
        return first, second
    return np.repeat(first, len(first), axis=0), np.concatenate([second] * len(second))
