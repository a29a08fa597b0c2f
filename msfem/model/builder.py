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
        earlier: A model for other data, whose bases are to serve.
        grids: The coarse grids of a model on another space, and its fine matrices.
    """

    equations: list[Equation]
    space: CoarseSpace
    sampling: float | None
    cache: Path | None
    earlier: ReducedModel | None = None
    grids: tuple[list[CoarseGrid], Sequence[FineMatrices]] | None = None
    built: ReducedModel | None = field(default=None, init=False)

    def model(self, workers: Workers, checked_until: float | None = None) -> ReducedModel:
        """Return the model at hand, the one in the cache, or a new one.

        The estimator of a run to `checked_until` is set up meanwhile, while cores would idle.
        """
        if self.built is None and self.earlier:
            self.built = with_data(self.earlier, self.equations, workers)
        if self.built is None:
            build = partial(self._build, workers, checked_until)
            given = self.equations, self.space, self.sampling, workers
            self.built = cached(self.cache, *given, build) if self.cache else build()
        return self.built

    def for_data(self, equations: Sequence[Equation]) -> "Builder":
        """Return a builder for these sources and boundary data; this one if they are its own."""
        if all(a.species is b.species for a, b in zip(self.equations, equations, strict=True)):
            return self
        if self.built:
            pairs = zip(equations, self.built.species, strict=True)
            equations = [
                a.with_modes(b.grid.equation.dirichlet_modes, a.flux_modes) for a, b in pairs
            ]
        return replace(self, equations=list(equations), earlier=self.built, grids=None)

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
        mesh, grids = self.equations[0].fine, None
        if self.built and space.cell_counts(mesh) == self.space.cell_counts(mesh):
            grids = [each.grid for each in self.built.species], self.built.fine_matrices
        return replace(self, space=space, earlier=None, grids=grids)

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
        if checked_until and not isinstance(self.space, FineSpace):
            for each in fine:
                each.prepare(checked_until)
        return ReducedModel.build(grids, self.space, self.sampling, workers, fine)
