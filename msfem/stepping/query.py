"""What one run solves, on whichever space and with whichever steps."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from msfem.arrays import Array, stacked
from msfem.fine.equation import Equation
from msfem.lazy import lazy
from msfem.reactions.base import AboveLevels, Reaction, trial_rates
from msfem.stepping.signals import Signals

_NEAR = 0.1  # data this close to a constant, relative to it, are a signal on that constant


@dataclass(frozen=True, eq=False)
class Query:
    """The equations with their initial values and reaction, up to `t_end`.

    A run steps v = u − level, so that no tolerance and no rounding is relative to an offset.

    Attributes:
        initial: u at the nodes, by species.
        levels: By species; zero unless all its data are near one constant.
    """

    equations: Sequence[Equation]
    t_end: float
    initial: Sequence[Array]
    reaction: Reaction | None
    levels: Array

    @classmethod
    def of(
        cls,
        equations: Sequence[Equation],
        t_end: float,
        initial: Sequence[Array],
        reaction: Reaction | None,
    ) -> "Query":
        """The query, with the levels that suit it."""
        levels = np.array([level_of(*pair) for pair in zip(equations, initial, strict=True)])
        if reaction is not None and levels.any():
            levels[_dies_out(equations, t_end, initial, reaction, levels)] = 0.0
        return cls(equations, t_end, initial, reaction, levels)

    @property
    def has_flow(self) -> bool:
        """Whether any species has a velocity."""
        return any(each.species.velocity is not None for each in self.equations)

    @lazy
    def start(self) -> Array:
        """v at t = 0, `(species, nodes)`."""
        initial = stacked(self.initial)
        return initial - self.levels[:, None] if self.levels.any() else initial

    @lazy
    def reaction_of_v(self) -> Reaction | None:
        """The reaction as a function of v."""
        return None if self.reaction is None else AboveLevels(self.reaction, self.levels)

    @lazy
    def signals(self) -> Signals:
        """How the data change in time."""
        return Signals(self.equations, self.t_end, self.start, self.reaction_of_v, self.levels)


def level_of(equation: Equation, initial: Array) -> float:
    """The constant that the initial values and the walls' values are all near, or zero."""
    level = 0.0 if equation.dilution is not None else float(np.median(initial))
    data = (values for values in (initial, equation.walls.outside(0.0)) if len(values))
    near = all(np.sqrt(np.mean((values - level) ** 2)) <= _NEAR * abs(level) for values in data)
    return level if near else 0.0


def _dies_out(
    equations: Sequence[Equation],
    t_end: float,
    initial: Sequence[Array],
    reaction: Reaction,
    levels: Array,
) -> Array:
    """Whether R takes each species far towards zero, where v would have lost its digits."""
    fine = equations[0].fine
    nodes = np.linspace(0, fine.node_count - 1, 257).astype(int)
    verdicts = []
    for number, (equation, level) in enumerate(zip(equations, levels, strict=True)):
        u = np.array([values[nodes] for values in initial])
        u[number] = (1 - _NEAR) * level
        rate = trial_rates(reaction, u, fine.mesh.p[:, nodes], 0.0)[number].mean()
        verdicts.append(rate * level * t_end / equation.capacity.mean() < -_NEAR * level**2)
    return np.array(verdicts)
