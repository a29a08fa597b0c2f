"""The load of a reaction: sampled in most coarse cells, and full in some."""

from collections.abc import Sequence

import numpy as np

from msfem.arrays import Array
from msfem.linalg.rounded import Rounded
from msfem.problem.reactions.base import Reaction
from msfem.reduction.deim import DEIM
from msfem.reduction.full_load import Copies, FullLoad
from msfem.reduction.galerkin import Galerkin
from msfem.reduction.sampled_load import SampledLoad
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
        sampling: DEIM,
        reaction: Reaction,
        full: Array,
        before: "MixedLoad | None" = None,
    ) -> None:
        self._reaction, self._sizes = reaction, [galerkin.size for galerkin in species]
        cells: list[int] = np.flatnonzero(full).tolist()
        self._copies: Copies = {}
        self._sampled: SampledLoad | None = None
        if not full.all():  # which is to have no shortcut
            self._sampled = SampledLoad(species, sampling, np.flatnonzero(~full))
            if min(sampling.space_error, sampling.tolerance) >= _LEAST_ERROR_TO_ROUND:
                self._copies = _copies(species, cells, before._copies if before else {})
        self._rest = FullLoad(species, cells, self._copies) if cells else None

    def __call__(self, coefficients: Sequence[Array], t: float) -> list[Array]:
        """The load of each species."""
        return self.with_misses(coefficients, t)[0]

    def with_misses(self, coefficients: Sequence[Array], t: float) -> tuple[list[Array], Array]:
        """By species, the load, and the L² norm of what sampling misses of R."""
        loads, misses = self.sampled(coefficients, t)
        if self._rest is not None:
            exact = self._rest(self._reaction, coefficients, t)
            loads = [load + rest for load, rest in zip(loads, exact, strict=True)]
        return loads, misses

    def sampled(self, coefficients: Sequence[Array], t: float) -> tuple[list[Array], Array]:
        """The same for the sampled cells alone."""
        if self._sampled is None:
            return list(map(np.zeros, self._sizes)), np.zeros(len(self._sizes))
        return self._sampled(self._reaction, coefficients, t)


def _copies(species: Sequence[Galerkin], cells: list[int], known: Copies) -> Copies:
    """The cells' blocks in single precision, since a step's time goes into reading them."""

    def copy(number: int) -> Sequence[Rounded]:
        cell = cells[number]
        return known.get(cell) or [Rounded(each.basis.blocks[cell].values) for each in species]

    nodes = sum(len(species[0].grid.cells[cell]) for cell in cells if cell not in known)
    return dict(zip(cells, in_threads(copy, len(cells), nodes), strict=True))
