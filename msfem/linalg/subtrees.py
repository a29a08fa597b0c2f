"""The parts of an elimination tree that threads can work on at the same time."""

from math import log
from typing import NamedTuple

import numpy as np

from msfem.arrays import Array
from msfem.linalg.dissection import Plan

_FEWEST_ENTRIES = 1_000_000  # of the factors; a smaller solve ends before a thread has woken
_DEEPEST = 4  # 16 subtrees saturate the memory's bandwidth


class Task(NamedTuple):
    """The fronts from `first` to before `end`: a whole subtree, or one front above the subtrees.

    Attributes:
        children: The fronts of other tasks whose updates it takes over.
    """

    first: int
    end: int
    children: Array


def stages(plan: Plan, entries: int) -> list[list[Task]]:
    """Return the tasks from the leaves up. Those of one stage are independent; the last is alone.

    They depend on the matrix and not on the machine, so that sums have the same order everywhere.
    """
    depth = min(int(log(max(entries, 1) / _FEWEST_ENTRIES, 4) + 1), _DEEPEST)
    fronts, none = len(plan.parents), np.zeros(0, dtype=np.int64)
    if depth < 1:
        return [[Task(0, fronts, none)]]
    found: list[list[Task]] = [[] for _ in range(depth + 1)]

    def add(first: int, root: int, end: int, stage: int) -> None:
        children = np.flatnonzero(plan.parents[:root] == root) if stage else none
        found[stage].append(Task(root if stage else first, end, children))
        for start, child in zip([first, *children + 1], children.tolist(), strict=False):
            add(int(start), child, child + 1, stage - 1)

    add(0, fronts - 2, fronts, depth)  # the very last front eliminates nothing
    return [stage for stage in found if stage]


def with_private_sums(
    plan: Plan, tasks: list[Task]
) -> tuple[Array, dict[int, tuple[slice, Array]]]:
    """Return `plan.outer` for a forward substitution in which no two tasks write to one place.

    What a task adds to later unknowns goes to places of its own, beyond the last unknown. The
    second result has those places, and the unknowns that they stand for, by the task's first front.
    """
    outer, sums, free = plan.outer.copy() if tasks else plan.outer, {}, len(plan.order)
    for first, end, _ in tasks:
        targets = plan.outer[plan.outer_starts[end - 1] : plan.outer_starts[end]].astype(np.int64)
        own = outer[plan.outer_starts[first] : plan.outer_starts[end]]
        later = np.flatnonzero(own >= plan.starts[end])
        own[later] = free + np.searchsorted(targets, own[later])
        sums[first], free = (slice(free, free + len(targets)), targets), free + len(targets)
    return outer, sums
