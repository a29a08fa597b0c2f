"""Building the offline stage of a problem on a space when it is first needed."""

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from msfem.arrays import Array
from msfem.fine.equation import Equation
from msfem.patches.grid import CoarseGrid
from msfem.patches.partition import Partition
from msfem.patches.workers import Workers
from msfem.projection.offline import Offline
from msfem.saving.cache import cached
from msfem.saving.checkpoint import Checkpoint
from msfem.saving.fingerprint import offline_key
from msfem.spaces.base import CoarseSpace
from msfem.spaces.edge.space import EdgeSpace


@dataclass(eq=False)
class Builder:
    """The input of an offline stage, and the stage itself once it is built."""

    equations: list[Equation]
    space: CoarseSpace
    sampling: float | None
    cache: Path | None
    built: Offline | None = None

    @property
    def key(self) -> str:
        """The hash of the input."""
        return offline_key(self.equations, self.space, self.sampling)

    def offline(self, workers: Workers) -> Offline:
        """The stage: the one at hand, the one in the cache, or a new one."""
        if self.built is None:
            grids = self._grids(workers)
            build = partial(Offline.build, grids, self.space, self.sampling, workers)
            self.built = (
                cached(self.cache, self.key, grids, self.space, build) if self.cache else build()
            )
        return self.built

    def offline_for(self, checkpoint: Checkpoint | None, workers: Workers) -> Offline:
        """The stage of a run, which is the checkpoint's own if the run resumes."""
        if checkpoint is None:
            return self.offline(workers)
        if checkpoint.saved is None:
            checkpoint.save_offline(self.offline(workers))
            return self.offline(workers)
        return checkpoint.load_offline(self._grids(workers), self.space)

    def scanned(self, times: Array) -> "Builder":
        """A builder whose lifts cover the boundary data at `times`; this one if they do."""
        equations = [equation.scanned(times) for equation in self.equations]
        return (
            self if equations == self.equations else replace(self, equations=equations, built=None)
        )

    def enriched(self) -> "Builder":
        """A builder for a clearly more accurate space."""
        counts = self.space.cell_counts(self.equations[0].fine)
        space = self.space.enriched() or EdgeSpace(counts).enriched()
        return replace(self, space=space, built=None)

    def _grids(self, workers: Workers) -> list[CoarseGrid]:
        fine = self.equations[0].fine
        partition = Partition(fine, self.space.cell_counts(fine), workers)
        return [CoarseGrid(partition, equation, workers) for equation in self.equations]
