"""The functions inside one cell: the extensions of the skeleton's, and the bubbles."""

from collections.abc import Mapping, Sequence

import numpy as np

from msfem.arrays import Array
from msfem.linalg.columns import multiply
from msfem.multiscale.adapted.interior import Interior
from msfem.multiscale.basis import Block


def leading_bubbles(interior: Interior, rest: Array, tolerance: float) -> Array:
    """Return the bubbles of some samples less their harmonic extensions, both `(nodes, k)`.

    They are the singular vectors above `tolerance` in the norm of L, times their singular values.
    """
    gram = np.dot(rest.T, multiply(interior.matrix, rest))
    # Convection drops out of the symmetric part, but for a divergence of either sign.
    energies, vectors = np.linalg.eigh(gram + gram.T)
    sizes = np.sqrt(np.abs(energies) / 2)
    # Directions that rounding alone sets apart are no functions.
    floor = max(tolerance, 3e-8 * sizes.max(initial=0.0))
    count = min((sizes > floor).sum(), (~interior.interface).sum())
    return np.dot(rest, vectors[:, np.argsort(-sizes, kind="stable")[:count]])


def cell_block(
    interior: Interior,
    on_interface: Array,
    bubbles: Array,
    snapshots: Array,
    earlier: Block | None,
    tolerance: float,
) -> Block | None:
    """Return a cell's functions: the skeleton's extended, its bubbles, then the lifts.

    The functions are numbered from zero, and the lifts by negative numbers, from the end.

    Args:
        on_interface: The skeleton's functions and the lifts, on the cell's interface.
        bubbles: The bubbles of the random samples, `(nodes, k)`.
        snapshots: Further fields that the bubbles are to hold, `(nodes, k)`.
        earlier: A block with these values on the interface. If it holds the snapshots, the result
            is None, and the cell is not factorised.
    """
    if earlier and _holds(interior, earlier.values, snapshots, tolerance):
        interior.forget()
        return None
    cell, interface, width = interior.cell, interior.interface, on_interface.shape[1]
    count = width - cell.dirichlet_modes.shape[1]
    on_interface[cell.nodes.fixed[interface], count:] = cell.dirichlet_modes
    extended = interior.extend(np.hstack([on_interface, snapshots[interface]]))
    own, lifts, harmonic = np.split(extended, [count, width], axis=1)
    if snapshots.size:
        bubbles = leading_bubbles(interior, np.hstack([bubbles, snapshots - harmonic]), tolerance)
    interior.forget()
    present = np.flatnonzero(lifts.any(axis=0))
    columns = np.append(np.arange(count + bubbles.shape[1]), count - width + present)
    return Block(np.ascontiguousarray(np.hstack([own, bubbles, lifts[:, present]])), columns)


def _holds(interior: Interior, functions: Array, fields: Array, tolerance: float) -> bool:
    """Return whether the best approximation of fields in the norm of L leaves them no bubble."""
    images = multiply(interior.matrix, functions)
    weights = np.linalg.lstsq(np.dot(images.T, functions), np.dot(images.T, fields), 1e-13)[0]
    return not leading_bubbles(interior, fields - np.dot(functions, weights), tolerance).size


def renumbered(
    blocks: Mapping[int, Block], shared: Sequence[Array], modes: int
) -> tuple[list[Block], int]:
    """Return the blocks of all cells with the numbers of the basis, and its size.

    Args:
        shared: By cell, the numbers of the skeleton's functions.
    """
    counts = [(blocks[cell].columns >= len(own)).sum() for cell, own in enumerate(shared)]
    ends = np.cumsum([np.concatenate(shared).max(initial=-1) + 1, *counts])
    lifts, result = ends[-1] + np.arange(modes), []
    for cell, own in enumerate(shared):
        numbers = np.concatenate([own, np.arange(ends[cell], ends[cell + 1]), lifts])
        result.append(Block(blocks[cell].values, numbers[blocks[cell].columns]))
    return result, int(ends[-1])
