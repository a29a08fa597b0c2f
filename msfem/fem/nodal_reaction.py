"""A reaction that depends on x, as the nodes of a mesh see it."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple
from weakref import WeakSet

import numpy as np

from msfem.arrays import GOLDEN, Array, scattered
from msfem.fem.corners import INSIDE, Corners, jumping_nodes, means_are_unweighted
from msfem.fem.lookup import Lookup, PointsInCells
from msfem.fem.mesh import FineMesh
from msfem.fem.point_cache import PointCache
from msfem.lazy import DropsCachesWhenPickled, lazy
from msfem.problem.reactions.base import Reaction, jacobian_of, rates, reads, trial_rates
from msfem.problem.reactions.formula import Formula

# The states at which jumps are looked for, in units of the range of the initial values: within it,
# and far to either side, where a threshold may switch R on.
_TRIAL_STATES = (0.3, 30.0, -30.0)
_TRIAL_TIMES = 9


class _Rule(NamedTuple):
    """How R at n nodes follows from its values at `points`, of which each node has one or more.

    Attributes:
        owners: The node of each point, as a number below n.
        weights: Those of the points, which add up to 1 at each node.
        starts: The first point of each node.
    """

    points: PointsInCells
    owners: Array
    weights: Array
    starts: Array


class NodalReaction(Reaction, DropsCachesWhenPickled):
    """R̄ᵢ = Σₑ Vₑᵢ Rₑ(uᵢ) / Σₑ Vₑᵢ, over the cells e around node i, with Vₑᵢ = ∫ₑ φᵢ.

    Rₑ is the limit of R from within cell e. The total uptake Σᵢ Vᵢ R̄ᵢ is then that of the data,
    and R̄ is still a function of one node's values, so it can be sampled.

    Only nodes at which R jumps take a mean. Those of a `lookup` are known once it is called. Those
    of any other function of x are found before the run, at some trial states and times.

    Args:
        initial: The nodal values by species, which give the trial states their size.
    """

    def __init__(
        self, reaction: Reaction, fine: FineMesh, initial: Sequence[Array], t_end: float
    ) -> None:
        self.reaction, self._fine = reaction, fine
        self._jumps = np.zeros(fine.node_count, dtype=bool)
        lowest, ranges = (np.array([of(u) for u in initial]) for of in (np.min, np.ptp))
        sizes = np.where(ranges > 0, ranges, np.abs(lowest) + (lowest == 0))
        # The species get different values, as R may vanish where they are equal.
        states = lowest + np.outer(_TRIAL_STATES, sizes * (1 + GOLDEN * scattered(len(sizes))))
        times = t_end * scattered(_TRIAL_TIMES if reads(reaction, "t") else len(states))
        trials = list(zip(np.resize(states, (len(times), len(sizes))), times, strict=True))
        with np.errstate(all="ignore"):
            found = jumping_nodes(fine, partial(self._at_trials, trials))
        self._add_jumps(found)

    def __call__(self, u: Array, x: Array, t: float) -> Any:
        if means_are_unweighted() or np.ndim(x) != 2:
            return self.reaction(u, x, t)
        return self._mean(partial(rates, self.reaction, t=t), u, x)

    def __repr__(self) -> str:
        return repr(self.reaction)

    def _pointwise_jacobian(self, u: Array, x: Array, t: float) -> Array:
        """Return ∂R̄/∂u as `(species, species, n)`: the same mean of the cells' Jacobians."""
        if means_are_unweighted() or np.ndim(x) != 2:
            return jacobian_of(self.reaction, u, x, t)
        return self._mean(lambda u, x: jacobian_of(self.reaction, u, x, t), u, x)

    def potential(self, u: Array) -> Array:
        if not isinstance(reaction := self.reaction, Formula):
            return reaction.potential(u)
        return self._mean(lambda u, x: reaction.at(x).potential(u)[None], u, self._fine.mesh.p)[0]

    def in_corners(self, u: Array, corners: Corners, t: float) -> Array:
        """Return Rₑ(uᵢ) as `(species, corners)`, from the values u at all nodes."""
        points = self._points(corners, INSIDE * self._jumps[corners.nodes])
        with points.announced():
            return rates(self.reaction, u[:, corners.nodes], points.x, t)

    def _reads(self, argument: str) -> bool:
        return reads(self.reaction, argument)

    def _mean(self, function: Callable[[Array, Array], Array], u: Array, x: Array) -> Array:
        """Return the weighted mean of a function of u and x over the cells around each node x."""
        while True:
            rule = self._rules.get(x, self._rule) if self._jumps.any() else None
            points = rule.points if rule else PointsInCells(self._fine, x, None)
            is_plain = rule is None or len(rule.owners) == x.shape[1]
            with points.announced():
                # The function may write to its u, which a second round would need again.
                values = function(u.copy() if rule is None else u[:, rule.owners], points.x)
            if not self._note_lookups(points):
                break
        if rule is None or is_plain:
            return values
        return np.add.reduceat(values * rule.weights, rule.starts, axis=-1)

    def _rule(self, x: Array) -> _Rule | None:
        """Return the rule for nodes x; None for other points, at which R is read as it is."""
        nodes = self._fine.nodes_at(x)
        if not len(nodes) or (nodes < 0).any():
            return None
        corners, weights, first = self._corners
        counts = first[nodes + 1] - first[nodes]
        starts, owners = np.cumsum(counts) - counts, np.repeat(np.arange(len(nodes)), counts)
        chosen = (first[nodes] - starts)[owners] + np.arange(len(owners))
        own = corners.take(chosen)
        points = self._points(own, INSIDE * self._jumps[own.nodes])
        return _Rule(points, owners, weights[chosen], starts)

    @lazy
    def _corners(self) -> tuple[Corners, Array, Array]:
        """All corners at a jump and one at any other node, their weights, and each node's first."""
        fine = self._fine
        corners = Corners.at(fine, np.ones(fine.node_count, dtype=bool))
        is_first = np.diff(corners.nodes, prepend=-1) > 0
        corners = corners.take(is_first | self._jumps[corners.nodes])
        weights, at_jump = np.ones(len(corners.nodes)), self._jumps[corners.nodes]
        weights[at_jump] = corners.take(at_jump).shares(fine)
        return corners, weights, np.searchsorted(corners.nodes, np.arange(fine.node_count + 1))

    @lazy
    def _rules(self) -> PointCache[_Rule | None]:
        return PointCache(self._fine.node_count)

    @lazy
    def _lookups(self) -> WeakSet[Lookup]:
        """The lookups whose jumps are known."""
        return WeakSet()

    def _points(self, corners: Corners, share: float | Array) -> PointsInCells:
        x = corners.points(self._fine, share)
        x.flags.writeable = False
        return PointsInCells(self._fine, x, corners)

    def _at_trials(
        self, trials: list[tuple[Array, float]], corners: Corners, share: float
    ) -> Array:
        """Return R at each trial state and time, `(trials · species, corners)`."""
        points = self._points(corners, share)
        with points.announced():
            values = [
                trial_rates(
                    self.reaction, np.repeat(u[:, None], len(corners.nodes), 1), points.x, t
                )
                for u, t in trials
            ]
        self._note_lookups(points)
        return np.concatenate(values)

    def _note_lookups(self, points: PointsInCells) -> bool:
        """Take in the jumps of lookups that are called for the first time; True if any is new."""
        new = [each for each in points.lookups if each not in self._lookups]
        self._lookups.update(new)
        return bool(new) and self._add_jumps(np.any([each.jumps for each in new], axis=0))

    def _add_jumps(self, jumps: Array) -> bool:
        if not (jumps & ~self._jumps).any():
            return False
        self._jumps = self._jumps | jumps
        for outdated in ("_corners", "_rules"):
            vars(self).pop(outdated, None)
        return True
