"""The load of a reaction: sampled in most coarse cells, and full in some."""

from collections.abc import Sequence

import numpy as np

from msfem.arrays import Array
from msfem.local_solvers.rounded import Rounded
from msfem.projection.full_load import Copies, FullLoad
from msfem.projection.galerkin import Galerkin
from msfem.projection.sampling import Sampling
from msfem.reactions.base import Reaction, rates
from msfem.threads import in_threads

_LEAST_ERROR_TO_ROUND = 1e-5  # of the space and of sampling; a hundred times that of the rounding


class MixedLoad:
    """Pᵀ M_h R(P c), with the full load in the cells where `full` is true.

    Args:
        before: The load that this one replaces, whose copies of the basis serve again.
    """

    def __init__(
        self,
        species: Sequence[Galerkin],
        sampling: Sampling,
        reaction: Reaction,
        full: Array,
        before: "MixedLoad | None" = None,
    ) -> None:
        self._species, self._sampling, self._reaction = species, sampling, reaction
        self._columns = [self._columns_of(s, ~full) for s in range(len(species))]
        cells: list[int] = np.flatnonzero(full).tolist()
        self._copies: Copies = {}
        error = min(sampling.space_error, sampling.tolerance)
        if error >= _LEAST_ERROR_TO_ROUND and not full.all():  # which is to have no shortcut
            self._copies = _copies(species, cells, before._copies if before else {})
        self._rest = FullLoad(species, cells, self._copies) if cells else None
        self._x = sampling.x.reshape(len(sampling.x), -1)
        self._x.flags.writeable = False

    def __call__(self, coefficients: Sequence[Array], t: float) -> list[Array]:
        """The load of each species."""
        return self.with_densities(coefficients, t)[0]

    def with_densities(self, coefficients: Sequence[Array], t: float) -> tuple[list[Array], Array]:
        """The load of each species, and R at the sampled nodes."""
        densities = self.sampled_rates(self._sampling.fields(coefficients), t)
        shares = self._sampling.shares(densities)
        loads = [self._add_up(s, self._columns[s], own) for s, own in enumerate(shares)]
        if self._rest is not None:
            exact = self._rest(self._reaction, coefficients, t)
            loads = [load + rest for load, rest in zip(loads, exact, strict=True)]
        return loads, densities

    def sampled_rates(self, fields: Array, t: float) -> Array:
        """R from u at the sampled nodes, both `(species, cells, nodes)`."""
        flat = fields.reshape(len(fields), -1)
        return rates(self._reaction, flat, self._x, t).reshape(fields.shape)

    def collect(self, species: int, shares: Array, cells: Array) -> Array:
        """The load from the `(cells, k)` shares of the cells in a mask."""
        return self._add_up(species, self._columns_of(species, cells), shares)

    def _columns_of(self, species: int, cells: Array) -> Array:
        """Where each share goes; those of other cells go beyond the end."""
        size = self._species[species].size
        return np.where(cells[:, None], self._sampling.columns[species], size).ravel()

    def _add_up(self, species: int, columns: Array, shares: Array) -> Array:
        size = self._species[species].size
        return np.bincount(columns, shares.ravel(), size)[:size]


def _copies(species: Sequence[Galerkin], cells: list[int], known: Copies) -> Copies:
    """The cells' blocks in single precision, since a step's time goes into reading them."""

    def copy(number: int) -> Sequence[Rounded]:
        cell = cells[number]
        return known.get(cell) or [Rounded(each.basis.blocks[cell].values) for each in species]

    nodes = sum(len(species[0].grid.cells[cell]) for cell in cells if cell not in known)
    return dict(zip(cells, in_threads(copy, len(cells), nodes), strict=True))
