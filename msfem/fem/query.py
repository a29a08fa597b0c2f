"""The initial value problem of one run, on the fine mesh."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from msfem.arrays import Array, stacked
from msfem.fem.breaks import Breaks
from msfem.fem.equation import Equation
from msfem.fem.forcing import ForcingSamples
from msfem.fem.laws import Laws
from msfem.fem.offsets import offsets_of
from msfem.lazy import lazy
from msfem.problem.coefficients import Coefficient
from msfem.problem.reactions.base import Reaction, WithOffsets


@dataclass(frozen=True, eq=False)
class Query:
    """M u′ + A u = M₁ R(u) + loads on the fine mesh, from `initial` up to `t_end`.

    M₁ is the mass matrix without the capacity. A run steps v = u − offset, so that no tolerance
    and no rounding error is relative to a large constant such as 300 K.

    Attributes:
        equations: M, A and the loads of each species.
        initial: u at the nodes, by species.
        offsets: By species; mostly zero.
        stated: The initial data as the user gave them.
        breaks: Those that the user gave, and the times of each `Series`.
        laws: The terms that depend on u besides R, which take the place of parts of M and A.
    """

    equations: Sequence[Equation]
    t_end: float
    initial: Sequence[Array]
    reaction: Reaction | None
    offsets: Array
    stated: Sequence[Coefficient] = ()
    breaks: Breaks = field(default_factory=Breaks)
    laws: Laws = field(default_factory=Laws)

    @classmethod
    def of(
        cls,
        equations: Sequence[Equation],
        t_end: float,
        initial: Sequence[Array],
        reaction: Reaction | None,
        stated: Sequence[Coefficient] = (),
        breaks: Sequence[Array] = (),
    ) -> "Query":
        """Return the query with the offsets that suit it."""
        offsets = offsets_of(equations, t_end, initial, reaction)
        listed = [series.times for each in equations for _, series in each.series()]
        known = Breaks.of(t_end, *breaks, *(times[times > 0] for times in listed))
        return cls(
            equations, t_end, initial, reaction, offsets, stated, known, Laws(equations, initial)
        )

    @property
    def has_flow(self) -> bool:
        """Whether any species has a velocity, or a form, which may act as one."""
        return any(each.species.velocity is not None or each.has_form for each in self.equations)

    @property
    def is_linear(self) -> bool:
        """Whether there is neither a reaction nor a law, and A is constant."""
        varies = any(each.operator_varies for each in self.equations)
        return self.reaction is None and not (self.laws or varies)

    @property
    def keeps_bounds(self) -> bool:
        """Whether the fine scheme has a maximum principle, which the steps must then keep."""
        return self.equations[0].fine.scheme.keeps_bounds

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
    def breaks_of_wells(self) -> Breaks:
        """`breaks`, and the times at which the rate of a well is found to jump."""
        breaks = self.breaks
        for each in self.equations:
            breaks = each.wells.with_jumps(breaks, self.t_end) if each.wells else breaks
        return breaks

    @lazy
    def forcing(self) -> ForcingSamples:
        """Samples of all data that vary in time."""
        given = self.equations, self.t_end, self.start, self.reaction_of_v, self.offsets
        return ForcingSamples(*given, self.breaks_of_wells, self.laws)
