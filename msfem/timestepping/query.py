"""What one run solves, on whichever space and with whichever steps."""

from collections.abc import Sequence
from dataclasses import dataclass

from msfem.arrays import Array, stacked
from msfem.fem.equation import Equation
from msfem.lazy import lazy
from msfem.problem.coefficients import Coefficient
from msfem.problem.reactions.base import Reaction, WithOffsets
from msfem.timestepping.levels import levels_of
from msfem.timestepping.signals import Signals


@dataclass(frozen=True, eq=False)
class Query:
    """The equations with their initial values and reaction, up to `t_end`.

    A run steps v = u − level, so that no tolerance and no rounding is relative to an offset.

    Attributes:
        initial: u at the nodes, by species.
        offsets: By species; zero unless its data are near one constant, or rest on an unstable one.
        stated: The initial data as the user gave them.
    """

    equations: Sequence[Equation]
    t_end: float
    initial: Sequence[Array]
    reaction: Reaction | None
    offsets: Array
    stated: Sequence[Coefficient] = ()

    @classmethod
    def of(
        cls,
        equations: Sequence[Equation],
        t_end: float,
        initial: Sequence[Array],
        reaction: Reaction | None,
        stated: Sequence[Coefficient] = (),
    ) -> "Query":
        """The query, with the offsets that suit it."""
        offsets = levels_of(equations, t_end, initial, reaction)
        return cls(equations, t_end, initial, reaction, offsets, stated)

    @property
    def has_flow(self) -> bool:
        """Whether any species has a velocity."""
        return any(each.species.velocity is not None for each in self.equations)

    @lazy
    def start(self) -> Array:
        """v at t = 0, `(species, nodes)`."""
        initial = stacked(self.initial)
        return initial - self.offsets[:, None] if self.offsets.any() else initial

    @lazy
    def reaction_of_v(self) -> Reaction | None:
        """The reaction as a function of v."""
        return None if self.reaction is None else WithOffsets(self.reaction, self.offsets)

    @lazy
    def signals(self) -> Signals:
        """How the data change in time."""
        return Signals(self.equations, self.t_end, self.start, self.reaction_of_v, self.offsets)
