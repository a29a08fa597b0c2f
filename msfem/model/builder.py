"""The offline stage: building the reduced model on a space when it is first needed."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

from msfem.arrays import Array
from msfem.fem.equation import Equation
from msfem.multiscale.edge.space import EdgeSpace
from msfem.multiscale.fine_space import FineSpace
from msfem.multiscale.grid import CoarseGrid, coarse_grids
from msfem.multiscale.space import CoarseSpace
from msfem.multiscale.workers import Workers
from msfem.reduction.fine_matrices import FineMatrices
from msfem.reduction.new_data import with_data
from msfem.reduction.reduced_model import ReducedModel
from msfem.saving.cache import cached


@dataclass(eq=False)
class Builder:
    """The input of the offline stage, and the reduced model once it is built.

    Attributes:
        base: A builder for other data or coefficients, whose bases are to serve.
        grids: The coarse grids of a model on another space, and its fine matrices.
    """

    equations: list[Equation]
    space: CoarseSpace
    sampling: float | None
    cache: Path | None
    base: "Builder | None" = None
    grids: tuple[list[CoarseGrid], Sequence[FineMatrices]] | None = None
    built: ReducedModel | None = field(default=None, init=False)

    def model(self, workers: Workers, checked_until: float | None = None) -> ReducedModel:
        """Return the model at hand, the one in the cache, or a new one.

        The estimator of a run to `checked_until` is set up meanwhile, while cores would idle.
        """
        if self.built is None and self.base:
            self.built = with_data(self.base.model(workers), self.equations, workers)
        if self.built is None:
            build = partial(self._build, workers, checked_until)
            given = self.equations, self.space, self.sampling, workers
            self.built = cached(self.cache, *given, build) if self.cache else build()
        return self.built

    def for_data(self, equations: Sequence[Equation]) -> "Builder":
        """Return a builder for these equations, on this one's bases if they are built and fit."""
        pairs = list(zip(self.equations, equations, strict=True))
        if all(a.species is b.species and a.shares_operator(b) for a, b in pairs):
            return self
        if not (self.built and all(a.boundary.is_laid_as(b.boundary) for a, b in pairs)):
            return replace(self, equations=list(equations), base=None, grids=None)
        modes = [each.grid.equation.dirichlet_modes for each in self.built.species]
        return replace(self, equations=_with_modes(equations, modes), base=self, grids=None)

    def shares_operator(self, equations: Sequence[Equation]) -> bool:
        """Return whether these differ from its own in no more than sources and boundary data."""
        return all(map(Equation.shares_operator, self.equations, equations))

    def scanned(self, times: Array, offsets: Sequence[float] | Array) -> "Builder":
        """Return a builder whose lifts cover the boundary data at `times`; this one if they do."""
        pairs = zip(self.equations, offsets, strict=True)
        equations = [equation.scanned(times, offset) for equation, offset in pairs]
        return (
            self if equations == self.equations else replace(self, equations=equations, grids=None)
        )

    def on(self, space: CoarseSpace) -> "Builder":
        """Return a builder for that space; this one if it is its own."""
        if space is self.space:
            return self
        if (base := self.base) and not (base.shares_operator(self.equations) or _is_fine(space)):
            # A basis for many coefficients stays with those that it was first built for.
            modes = [each.dirichlet_modes for each in self.equations]
            if any(a is not b.dirichlet_modes for a, b in zip(modes, base.equations, strict=True)):
                base = replace(base, equations=_with_modes(base.equations, modes), grids=None)
            return replace(self, space=space, base=base.on(space))
        mesh, grids = self.equations[0].fine, None
        if self.built and space.cell_counts(mesh) == self.space.cell_counts(mesh):
            grids = [each.grid for each in self.built.species], self.built.fine_matrices
        return replace(self, space=space, base=None, grids=grids)

    def enriched(self) -> "Builder":
        """Return a builder for a clearly more accurate space."""
        counts = self.space.cell_counts(self.equations[0].fine)
        return self.on(self.space.enriched() or EdgeSpace(counts).enriched())

    def _build(self, workers: Workers, checked_until: float | None) -> ReducedModel:
        if self.grids:
            grids, fine = self.grids
        else:
            counts = self.space.cell_counts(self.equations[0].fine)
            grids = coarse_grids(self.equations, counts, workers)
            fine = list(map(FineMatrices, grids))
        if checked_until and not _is_fine(self.space):
            for each in fine:
                each.prepare(checked_until)
        return ReducedModel.build(grids, self.space, self.sampling, workers, fine)


def _is_fine(space: CoarseSpace) -> bool:
    return isinstance(space, FineSpace)


def _with_modes(equations: Sequence[Equation], dirichlet: Sequence[Array]) -> list[Equation]:
    pairs = zip(equations, dirichlet, strict=True)
    return [each.with_modes(modes, each.flux_modes) for each, modes in pairs]
