"""Building the offline stage of a problem on a space when it is first needed."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from msfem.arrays import Array
from msfem.fine.equation import Equation
from msfem.patches.workers import Workers
from msfem.projection.offline import Offline
from msfem.saving.cache import cached
from msfem.spaces.base import CoarseSpace
from msfem.spaces.edge.space import EdgeSpace


@dataclass(eq=False)
class Builder:
    """The input of an offline stage, and the stage itself once it is built."""

    equations: list[Equation]
    space: CoarseSpace
    sampling: float | None
    cache: Path | None
    built: Offline | None = field(default=None, init=False)

    def offline(self, workers: Workers, checked_until: float | None = None) -> Offline:
        """The stage: the one at hand, the one in the cache, or a new one."""
        if self.built is None:
            given = self.equations, self.space, self.sampling, workers
            self.built = (
                cached(self.cache, *given) if self.cache else Offline.build(*given, checked_until)
            )
        return self.built

    def scanned(self, times: Array, levels: Sequence[float] | Array) -> "Builder":
        """A builder whose lifts cover the boundary data at `times`; this one if they do."""
        pairs = zip(self.equations, levels, strict=True)
        equations = [equation.scanned(times, level) for equation, level in pairs]
        return self if equations == self.equations else replace(self, equations=equations)

    def on(self, space: CoarseSpace) -> "Builder":
        """A builder for that space; this one if it is its own."""
        return self if space is self.space else replace(self, space=space)

    def enriched(self) -> "Builder":
        """A builder for a clearly more accurate space."""
        counts = self.space.cell_counts(self.equations[0].fine)
        return self.on(self.space.enriched() or EdgeSpace(counts).enriched())
