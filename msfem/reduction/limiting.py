"""Cutting Newton's correction short at single nodes, so that it stays with the physical root.

An implicit step of a fast reaction has spurious roots, with negative concentrations. Damping does
not avoid them, as they solve the equations too. Circuit and reservoir simulators therefore limit
each node's update. A limited value is free to go on in the next iteration, which sees the
reaction's true slope there, so no root is changed or excluded.
"""

from math import ceil

import numpy as np

from msfem.arrays import Array
from msfem.fem.kinetics import Kinetics
from msfem.fem.query import Query

_AT_ZERO = 1e-10  # of a change; what rounding leaves of a value that was stopped at zero
_LEFT = 0.01  # of a value that must stay positive; five such steps bring it to `_AT_ZERO`
_SMALL = 1e-6  # of a species' size; such changes only polish the root that has been reached
_GROWTH = 0.5  # γ · Re λ(∂R/∂u) at which a node is stopped; at 1, its own equation is singular
_RESOLUTION = 1e9  # parts of the way; a fast reaction turns from decay to growth within few
_POINTS_AT_ONCE = 400


def limited(
    query: Query, kinetics: Kinetics, before: Array, after: Array, t: float, shift: float
) -> Array:
    """Return the nodal values `after`, or a copy in which some stop on their way from `before`.

    Args:
        shift: The γ of the step's matrix M + γ (A − J).
    """
    moves = np.abs(after - before) > _SMALL * np.abs(before).max(axis=1, keepdims=True)
    if not moves.any():
        return after
    above_zero = _kept_positive if query.keeps_bounds else _stopped_at_zero
    after = above_zero(kinetics, before, after, query.offsets[:, None], t)
    return _stopped_before_growth(kinetics, before, after, t, _GROWTH / shift)


def _kept_positive(
    kinetics: Kinetics, before: Array, after: Array, offsets: Array, t: float
) -> Array:
    """Let a value fall only most of the way to zero, if R does not consume it there.

    The monotone scheme's true root is then positive, unless the data take it below zero. At zero
    itself, a product of two rate laws would have no slope to hold the other species by.
    """
    above = before + offsets
    crosses = (after + offsets < 0) & (above > _AT_ZERO * (before - after))
    if crosses.any():
        crosses &= kinetics.raw_rates(np.where(crosses, -offsets, after), t) >= 0
    return np.where(crosses, _LEFT * above - offsets, after) if crosses.any() else after


def _stopped_at_zero(
    kinetics: Kinetics, before: Array, after: Array, offsets: Array, t: float
) -> Array:
    """Stop a value at zero if R consumes it on both sides, as beyond the pole of Monod's law."""
    below = after + offsets
    crosses = (below < 0) & (before + offsets > -_AT_ZERO * below)
    if crosses.any():
        crosses &= (kinetics.raw_rates(before, t) < 0) & ~(kinetics.raw_rates(after, t) >= 0)
    return np.where(crosses, -offsets, after) if crosses.any() else after


def _stopped_before_growth(
    kinetics: Kinetics, before: Array, after: Array, t: float, rate: float
) -> Array:
    """Stop a node where R starts to grow at this rate, as it does in an overfilled trap."""
    nodes = np.flatnonzero(kinetics.growth_rates(after, t, rate) > rate)
    if len(nodes):
        nodes = nodes[kinetics.at(nodes).growth_rates(before[:, nodes], t, rate / 2) < rate / 2]
    if not len(nodes):
        return after
    # The way is searched at many points at once, as a call of R costs as much as hundreds.
    count, each = max(2, _POINTS_AT_ONCE // len(nodes)), np.arange(len(nodes))
    own, shares = kinetics.at(np.repeat(nodes, count)), np.arange(1, count + 1) / count
    beyond, way = after[:, nodes], (after - before)[:, nodes]
    for _ in range(ceil(np.log(_RESOLUTION) / np.log(count))):
        points = beyond[..., None] - way[..., None] * (1 - shares)
        rates = own.growth_rates(points.reshape(len(way), -1), t, rate).reshape(-1, count)
        rates[:, -1] = np.inf
        beyond, way = points[:, each, (rates > rate).argmax(axis=1)], way / count
    after = after.copy()
    after[:, nodes] = beyond
    return after
