"""Snapshots: nodal fields that a coarse space is to approximate well."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from msfem.arguments import positive_number
from msfem.arrays import Array
from msfem.exceptions import InputError
from msfem.multiscale.grid import CoarseGrid

_MOST_SNAPSHOTS, _MOST_NUMBERS = (32, 64), 2**26  # per species; the latter take half a gigabyte
# The relative L² error of a run is at least about this share of a tolerance in the norm of L.
L2_SHARE = 1 / 15


def shift_of(time_scale: float) -> float:
    """Return σ of L = A + σM: one over the step of three that make up `time_scale`."""
    return 3 / time_scale


def compressed(fields: Array, least: int = 0) -> Array:
    """Return fields `(k, nodes)`; or if they are too many, at least `least` leading modes of them.

    Each mode is weighted by its singular value, so that any sum of squares over them changes least.
    """
    most = max(int(np.clip(_MOST_NUMBERS // fields.shape[1], *_MOST_SNAPSHOTS)), least)
    if len(fields) <= most:
        return fields
    return np.linalg.eigh(fields @ fields.T)[1][:, -most:].T @ fields


@dataclass(frozen=True, eq=False)
class Snapshots:
    """Fields, each divided by the error that it may have.

    Attributes:
        fields: By species, `(k, nodes)`.
        tolerance: The least relative tolerance among them.
    """

    fields: Mapping[str, Array] = field(default_factory=dict)
    tolerance: float = 1.0

    def __bool__(self) -> bool:
        return bool(self.fields)

    def plus(self, fields: Mapping[str, Array], tolerance: float) -> "Snapshots":
        """Return these snapshots and further `fields`, to be held to a relative `tolerance`.

        Beyond 64 fields, or 32 on a huge mesh, their leading singular vectors take their place. A
        species whose new fields are zero or not finite, as after a run that blew up, gains none.
        """
        tolerance, joined = positive_number(tolerance, "tolerance"), dict(self.fields)
        if not isinstance(fields, Mapping):
            raise InputError("snapshots must be a dict from species names to arrays (k, nodes)")
        for name, given in fields.items():
            new = np.asarray(given, dtype=float)
            if new.ndim != 2:
                raise InputError(f"the snapshots of {name!r} must be (k, nodes), not {new.shape}")
            size = np.sqrt(np.mean(new**2, axis=1).max(initial=0.0) * len(new))
            if 0 < size < np.inf:
                earlier = joined.get(name, new[:0])
                earlier = earlier if earlier.shape[1] == new.shape[1] else new[:0]
                both = np.vstack([earlier, new / (size * tolerance)])
                joined[name] = compressed(both, len(new))
        return Snapshots(joined, min(self.tolerance, tolerance))

    def tightened(self, factor: float) -> "Snapshots":
        """Return the same fields with tolerances that are `factor` times smaller."""
        fields = {name: factor * own for name, own in self.fields.items()}
        return Snapshots(fields, self.tolerance / factor)

    def on(self, grid: CoarseGrid, shift: float) -> tuple[Array, Array]:
        """Return the fields of a grid's species `(k, nodes)` and their Dirichlet data `(modes, k)`.

        They are scaled so that one coarse cell's share of the allowed error is 1 in the norm of
        L = A + `shift` · M. Fields from a mesh of another size are left out.
        """
        equation, size = grid.equation, grid.equation.fine.node_count
        fields = self.fields.get(equation.name)
        if fields is None or fields.shape[1] != size:
            return np.zeros((0, size)), np.zeros((equation.dirichlet_modes.shape[1], 0))
        fields = fields / np.sqrt(shift * grid.total_capacity / len(grid.cells))
        return fields, (fields[:, equation.boundary.fixed] @ equation.dirichlet_modes).T
