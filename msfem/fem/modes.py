"""Time-dependent data as a few fixed shapes with time-dependent amplitudes."""

from collections.abc import Iterable

import numpy as np

from msfem.arrays import Array
from msfem.exceptions import SolverError


def extend_modes(modes: Array, snapshots: Iterable[Array]) -> Array:
    """Return orthonormal columns that span `modes` and every snapshot, to a relative 1e-10."""
    for snapshot in snapshots:
        rest = snapshot.ravel()
        for _ in range(2):  # one pass of Gram–Schmidt is not orthogonal enough
            rest = rest - modes @ (modes.T @ rest)
        if (size := np.linalg.norm(rest)) > 1e-10 * np.linalg.norm(snapshot):
            modes = np.column_stack([modes, rest / size])
    return modes


def amplitudes(modes: Array, snapshot: Array, name: str, t: float) -> Array:
    """Return the amplitudes a with `modes @ a == snapshot`."""
    result = modes.T @ snapshot.ravel()
    if np.linalg.norm(modes @ result - snapshot.ravel()) > 1e-6 * np.linalg.norm(snapshot):
        raise SolverError(
            f"at t = {t:.6g}, {name} takes a shape that it had at none of the times scanned "
            "before the run; pass steps=, with enough steps to resolve the data"
        )
    return result
