"""An absolute tolerance for a species that is near zero, where a relative one cannot be met.

It is relative to the size that a rejected, longer step would have given the species. An unstable
step makes that far too large, and every later step would then pass. So only a size that can be
trusted counts.
"""

from collections.abc import Iterable
from contextlib import suppress
from itertools import pairwise

import numpy as np

from msfem.arrays import GOLDEN, Array
from msfem.exceptions import SolverError
from msfem.reduction.system import System

_NOTHING = 1e-16  # of the size after a step; no growth by that much can be followed in one
_AGREED = 0.4  # the relative distance of two results
_SHARES = 1e-3 ** np.arange(5)  # of a change; not zero, where R may jump
_MILD = 2.0  # Δt times the slope of R


def is_new(before: Array, after: Array) -> Array:
    """Return whether each species had next to no size before a step, against that after it."""
    return before < _NOTHING * after


def sizes_from_trials(system: System, results: Iterable[Array], before: Array) -> Array:
    """Return the sizes of new species, where three of ever finer results of one step agree.

    Two unstable ones can agree by chance. The end of a chain of reactions needs many, as each
    stage reaches only one species further.

    Args:
        before: By species, its size or its floor at the start.
    """
    found, agreed = np.zeros(len(before)), np.zeros(len(before), dtype=bool)
    with suppress(SolverError):
        for rough, finer in pairwise(results):
            sizes = system.norms(finer)
            new = is_new(before, sizes)
            agrees = system.norms(finer - rough) < _AGREED * sizes
            found, agreed = np.where(new & agreed & agrees, sizes, found), agrees
            if found[new].all():
                break
    return found


def sizes_from_forcing(system: System, state: Array, t: float, dt: float) -> Array:
    """Return the sizes that changing data give in this step to species that were near zero."""
    load, found = system.load(state, t), np.zeros(len(system.parts))
    for then in t + dt * np.array([GOLDEN, 1.0]):
        (change,) = system.phi(system.load(state, then) - load, dt)
        sizes = system.norms(change) / 4
        raised = np.isfinite(sizes) & (sizes > np.maximum(100 * system.norms(state), found))
        for species in np.flatnonzero(raised):
            own, part = np.zeros_like(change), system.parts[species]
            own[part] = change[part]
            if dt * _steepest(system, state, own, then) <= _MILD:
                found[species] = sizes[species]
    return found


def _steepest(system: System, state: Array, change: Array, t: float) -> float:
    """Return the largest slope of M⁻¹f along a change, on any scale of it."""
    loads = [change @ system.load(state + share * change, t) for share in _SHARES]
    return float(np.abs(np.diff(loads) / np.diff(_SHARES)).max() / (change @ system.mass(change)))
