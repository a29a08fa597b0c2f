"""The norm of an error, and the spread that it is divided by."""

from collections.abc import Callable, Iterable
from itertools import islice

import numpy as np

from msfem.arrays import Array
from msfem.linalg.columns import dots, multiply
from msfem.multiscale.partition import Partition
from msfem.reduction.reconstruction import Reconstruction
from msfem.threads import in_threads

_FRAMES_AT_ONCE = 20
_FLAT = 1e-6  # a spread below this share of that with the initial values is rounding noise


def moments(partition: Partition, values: Callable[[int], Array]) -> Array:
    """Return the means of k fields and their squares, `(2, k)`, from `(nodes, k)` by region."""

    def share(number: int) -> Array:
        own = values(number)
        weighted = multiply(partition.regions[number].unit_mass, own)
        return np.array([np.dot(np.ones(len(own)), weighted), dots(weighted, own)])

    shares = in_threads(share, len(partition.regions), partition.fine.node_count)
    return np.sum(shares, axis=0) / partition.volumes.sum()


def nodal_moments(partition: Partition, fields: Array) -> Array:
    """Return the `moments` of nodal fields, `(k, nodes)`."""
    return moments(partition, lambda number: fields[:, partition.regions[number].nodes].T)


def lumped_moments(partition: Partition, fields: Array) -> Array:
    """Return nearly the same by the lumped mass, which is far cheaper, as `(k, 2)`."""
    volumes = partition.volumes
    return np.column_stack([fields @ volumes, fields**2 @ volumes]) / volumes.sum()


def frame_moments(layout: Reconstruction, frames: Iterable[Array]) -> Array:
    """Return the `moments` of the coefficient vectors of a run, `(species, 2, frames)`."""

    def of(name: str, table: Array) -> Array:
        blocks, own = layout.bases[name].blocks, table[layout.parts[name]]
        return moments(layout.partition, lambda n: blocks[n].values.dot(own[blocks[n].columns]))

    batches, remaining = [], iter(frames)
    while batch := list(islice(remaining, _FRAMES_AT_ONCE)):
        batches.append([of(name, np.column_stack(batch)) for name in layout.parts])
    return np.concatenate(batches, axis=2)


def spread(moments: Array) -> Array:
    """Return the largest root mean square of u − ū, from `(..., 2, frames)`; ū is their mean."""
    means, squares = moments[..., 0, :], moments[..., 1, :]
    centre = means.mean(axis=-1, keepdims=True)
    return np.sqrt(np.maximum(squares - centre * (2 * means - centre), 0).max(axis=-1))


def reference_norm(initial: Array, later: Array, floor: float = 0.0) -> Array:
    """Return by species what an error is relative to, from the moments at t = 0 and after.

    That is the spread. Frames that are all flat have none, and their change since t = 0 stands in.
    The result is at least `floor` times that change.
    """
    every = np.concatenate([initial, later], axis=-1)
    whole = np.maximum(spread(every), 0.1 * np.sqrt(every[:, 1].max(axis=-1)))
    return np.where(spread(later) > _FLAT * whole, np.maximum(spread(later), floor * whole), whole)
