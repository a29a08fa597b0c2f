"""Building the offline stage of a problem on a space when it is first needed."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

from msfem.arrays import Array
from msfem.fine.equation import Equation
from msfem.patches.grid import coarse_grids
from msfem.patches.workers import Workers
from msfem.projection.fine_matrices import FineMatrices
from msfem.projection.offline import Offline
from msfem.saving.cache import cached
from msfem.spaces.base import CoarseSpace
from msfem.spaces.edge.space import EdgeSpace
from msfem.spaces.fine import FineSpace


@dataclass(eq=False)
class Builder:
    """The input of an offline stage, and the stage itself once it is built.

    Attributes:
        fine: The grids of an earlier stage, with what its check has made on them.
    """

    equations: list[Equation]
    space: CoarseSpace
    sampling: float | None
    cache: Path | None
    fine: Sequence[FineMatrices] = ()
    built: Offline | None = field(default=None, init=False)

    def offline(self, workers: Workers, checked_until: float | None = None) -> Offline:
        """The stage: the one at hand, the one in the cache, or a new one.

        The check of a run to `checked_until` is set up meanwhile, in the time that the cores idle.
        """
        if self.built is None:
            build = partial(self._build, workers, checked_until)
            given = self.equations, self.space, self.sampling, workers
            self.built = cached(self.cache, *given, build) if self.cache else build()
        return self.built

    def scanned(self, times: Array, levels: Sequence[float] | Array) -> "Builder":
        """A builder whose lifts cover the boundary data at `times`; this one if they do."""
        pairs = zip(self.equations, levels, strict=True)
        equations = [equation.scanned(times, level) for equation, level in pairs]
        return self if equations == self.equations else replace(self, equations=equations, fine=())

    def on(self, space: CoarseSpace) -> "Builder":
        """A builder for that space; this one if it is its own."""
        if space is self.space:
            return self
        mesh = self.equations[0].fine
        same_grid = self.built if space.cell_counts(mesh) == self.space.cell_counts(mesh) else None
        return replace(self, space=space, fine=same_grid.fine_matrices if same_grid else ())

    def enriched(self) -> "Builder":
        """A builder for a clearly more accurate space."""
        counts = self.space.cell_counts(self.equations[0].fine)
        return self.on(self.space.enriched() or EdgeSpace(counts).enriched())

    def _build(self, workers: Workers, checked_until: float | None) -> Offline:
        counts = self.space.cell_counts(self.equations[0].fine)
        fine = self.fine or list(map(FineMatrices, coarse_grids(self.equations, counts, workers)))
        if checked_until and not isinstance(self.space, FineSpace):
            for each in fine:
                each.prepare(checked_until)
        return Offline.build(fine, self.space, self.sampling, workers)
