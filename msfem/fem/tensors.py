"""Diffusion as `(components, ...)`: one component, one per axis, or all dim² row by row."""

import numpy as np

from msfem.arrays import Array


def is_full(diffusion: Array) -> bool:
    """Return whether a diffusion has entries off the diagonal."""
    return len(diffusion) > 3


def diagonal(diffusion: Array) -> Array:
    """Return the components along the axes, or the one for all."""
    return diffusion[:: round(len(diffusion) ** 0.5) + 1] if is_full(diffusion) else diffusion


def widened(diffusion: Array, components: int) -> Array:
    """Return the same diffusion, such that it broadcasts to that many components."""
    if components <= 3 or is_full(diffusion):
        return diffusion
    full = np.zeros((components, *diffusion.shape[1:]))
    diagonal(full)[:] = diffusion
    return full


def applied(diffusion: Array, vectors: Array) -> Array:
    """Return κ times vectors of shape `(dim, ...)`."""
    if not is_full(diffusion):
        return diffusion * vectors
    return (diffusion.reshape(len(vectors), len(vectors), *diffusion.shape[1:]) * vectors).sum(
        axis=1
    )


def dispersed(longitudinal: Array, transverse: Array, molecular: Array, velocity: Array) -> Array:
    """Return molecular + transverse · |v| I + (longitudinal − transverse) v vᵀ / |v|."""
    speed = np.linalg.norm(velocity, axis=0, keepdims=True)
    dim, excess = len(velocity), (longitudinal - transverse) / np.where(speed > 0, speed, 1.0)
    if not (excess.any() or is_full(molecular)):
        return molecular + transverse * speed
    along = (velocity[:, None] * velocity).reshape(dim**2, *velocity.shape[1:])
    return widened(molecular, dim**2) + widened(transverse * speed, dim**2) + excess * along


def paired(diffusion: Array, first: Array, second: Array) -> tuple[Array, Array]:
    """Return the components of two vectors that each component of κ joins in firstᵀ κ second."""
    if not is_full(diffusion):
        return first, second
    return np.repeat(first, len(first), axis=0), np.concatenate([second] * len(second))
