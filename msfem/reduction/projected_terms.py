"""The terms that depend on u, projected on the bases: Pᵀ term(P c), and its derivative."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse

from msfem.arrays import Array, Sparse, padded_stack, stacked
from msfem.fem.nonlinear_terms import FrozenDiffusion, NonlinearDiffusion, NonlinearTerm, Storage
from msfem.fem.query import Query
from msfem.linalg.columns import multiply
from msfem.reduction.galerkin import Galerkin
from msfem.reduction.reduced_model import ReducedModel
from msfem.reduction.sampled_diffusion import SampledDiffusion
from msfem.threads import in_threads


class ProjectedTerm(ABC):
    """A term on its species' basis, without the lifts.

    Its methods take the coefficients by species, and the mask of the coarse cells that are not to
    be hyper-reduced; None stands for all.
    """

    sampled: SampledDiffusion | None = None

    def __init__(self, term: NonlinearTerm, species: Sequence[Galerkin], query: Query) -> None:
        self.term, self.number, self._species, self._query = term, term.number, species, query

    @abstractmethod
    def vector(self, coefficients: list[Array], t: float, is_full: Array | None = None) -> Array:
        """Return the term."""

    @abstractmethod
    def derivatives(
        self, coefficients: list[Array], t: float, is_full: Array | None = None
    ) -> dict[int, Sparse]:
        """Return its derivative by the unknowns of each species that it depends on."""

    def frozen(self, coefficients: list[Array], t: float) -> "ProjectedTerm":
        """Return a diffusion on the fine mesh with its law held at these values; else this term."""
        return self


def projected(term: NonlinearTerm, model: ReducedModel, query: Query) -> ProjectedTerm:
    """Return a term's projection in the form that suits it."""
    is_nodal = all(each.basis.is_nodal for each in model.species)
    if is_nodal or not isinstance(term, NonlinearDiffusion | Storage):
        return SparseTerm(term, model.species, query)
    result, galerkin = CellwiseTerm(term, model.species, query), model.species[term.number]
    # Without a stated error of the space, the law would be allowed none, and all cells be full.
    if model.deim and model.deim.space_error and isinstance(term, NonlinearDiffusion):
        result.sampled = SampledDiffusion(galerkin, model.deim, query, term.number)
    return result


class SparseTerm(ProjectedTerm):
    """Any term on the fine mesh's basis, or that of a wall, for which P has few rows.

    Attributes:
        bases: By species, P at the term's nodes.
        tests: The transpose of its own species'.
    """

    def __init__(self, term: NonlinearTerm, species: Sequence[Galerkin], query: Query) -> None:
        super().__init__(term, species, query)
        self._with_lifts = [each.basis.rows(each.grid, term.nodes) for each in species]
        pairs = zip(self._with_lifts, species, strict=True)
        self.bases = [rows[:, : each.size] for rows, each in pairs]
        self.tests = self.bases[term.number].T.tocsr()

    def values(self, coefficients: list[Array]) -> Array:
        """Return u at the term's nodes."""
        v = stacked([rows @ own for rows, own in zip(self._with_lifts, coefficients, strict=True)])
        return v + self._query.offsets[:, None]

    def vector(self, coefficients: list[Array], t: float, is_full: Array | None = None) -> Array:
        return self.tests @ self.term.vector(self.values(coefficients), t)

    def derivatives(
        self, coefficients: list[Array], t: float, is_full: Array | None = None
    ) -> dict[int, Sparse]:
        blocks = self.term.derivatives(
            u := self.values(coefficients), t, self._query.laws.ranges(u)
        )
        return {s: self.tests @ block @ self.bases[s] for s, block in blocks.items()}

    def frozen(self, coefficients: list[Array], t: float) -> ProjectedTerm:
        other = copy.copy(self)
        if isinstance(self.term, NonlinearDiffusion):
            other.term = FrozenDiffusion(self.term, self.values(coefficients), t)
        return other


class CellwiseTerm(ProjectedTerm):
    """A diffusion or a storage on multiscale bases, added up from the coarse cells' blocks."""

    def __init__(
        self, term: NonlinearDiffusion | Storage, species: Sequence[Galerkin], query: Query
    ) -> None:
        super().__init__(term, species, query)
        self._regions = species[0].grid.partition.regions
        self._terms = [type(term)(term.equation, term.number, each) for each in self._regions]
        # The padding and the lifts get the number −1.
        self._columns = [
            padded_stack([(b.columns + 1) * (b.columns < each.size) for b in each.basis.blocks]) - 1
            for each in species
        ]

    def vector(self, coefficients: list[Array], t: float, is_full: Array | None = None) -> Array:
        shares, rows = self.shares(coefficients, t, is_full), self._columns[self.number]
        return np.bincount(rows.ravel() + 1, shares.ravel(), self._species[self.number].size + 1)[
            1:
        ]

    def shares(self, coefficients: list[Array], t: float, is_full: Array | None = None) -> Array:
        """Return the term on each coarse cell, `(cells, k)`."""
        if self.sampled and is_full is not None and not is_full.all():
            shares = self.sampled.shares(coefficients, t)
        else:
            shares, is_full = np.zeros(self._columns[self.number].shape), None

        def fill(cell: int, u: Array) -> None:
            block = self._species[self.number].basis.blocks[cell]
            shares[cell, : len(block.columns)] = block.integrate(self._terms[cell].vector(u, t))

        self._on_cells(fill, coefficients, is_full)
        return shares

    def derivatives(
        self, coefficients: list[Array], t: float, is_full: Array | None = None
    ) -> dict[int, Sparse]:
        rows = self._columns[self.number]
        blocks = [np.zeros((*rows.shape, columns.shape[1])) for columns in self._columns]
        if self.sampled and is_full is not None and not is_full.all():
            for s, own in self.sampled.derivatives(coefficients, t).items():
                blocks[s][~is_full] = own[~is_full]
        else:
            is_full = None

        def fill(cell: int, u: Array) -> None:
            tests = self._species[self.number].basis.blocks[cell].values
            for s, own in self._terms[cell].derivatives(u, t, self._query.laws.ranges(u)).items():
                block = tests.T.dot(multiply(own, self._species[s].basis.blocks[cell].values))
                blocks[s][cell, : len(block), : block.shape[1]] = block

        self._on_cells(fill, coefficients, is_full)
        return {s: self._summed(s, b) for s, b in enumerate(blocks) if s == self.number or b.any()}

    def _on_cells(
        self, work: Callable[[int, Array], None], coefficients: list[Array], chosen: Array | None
    ) -> None:
        """Call `work` with the number of each chosen coarse cell, and u at its nodes."""
        cells = np.arange(len(self._regions)) if chosen is None else np.flatnonzero(chosen)

        def on(k: int) -> None:
            blocks = (each.basis.blocks[cells[k]] for each in self._species)
            v = [b.values.dot(own[b.columns]) for b, own in zip(blocks, coefficients, strict=True)]
            work(cells[k], stacked(v) + self._query.offsets[:, None])

        in_threads(on, len(cells), len(cells) * len(self._regions[0].nodes))

    def _summed(self, s: int, blocks: Array) -> Sparse:
        rows, columns = np.broadcast_arrays(
            self._columns[self.number][:, :, None], self._columns[s][:, None]
        )
        used, shape = (
            (rows >= 0) & (columns >= 0),
            [self._species[k].size for k in (self.number, s)],
        )
        return sparse.csr_array((blocks[used], (rows[used], columns[used])), tuple(shape))
