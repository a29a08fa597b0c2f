"""The exact solution of a linear system, while its data are constant or linear in t.

For M c′ + A c = f + τ g, the variation of constants gives

    c(τ) = c + τ φ₁(−τ M⁻¹A) M⁻¹(f − A c) + τ² φ₂(−τ M⁻¹A) M⁻¹g,

and one Krylov space for each of the two terms serves many τ (Hochbruck and Ostermann, 2010).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from msfem.arrays import GOLDEN, Array
from msfem.reduction.reduced_system import ReducedSystem

_WIDEST = 100.0  # ratio of times that one shift serves with few vectors
_STRAIGHT, _ROUNDING = 1e-7, 1e-13  # of a load's change, and of the load


class Ramp(NamedTuple):
    """The load `first` + `slope` · (t − `start`), which the system has up to `end`."""

    start: float
    end: float
    first: Array
    slope: Array

    @classmethod
    def of(cls, system: ReducedSystem, t: float, ends: Sequence[float]) -> "Ramp | None":
        """Return the ramp over as many of the steps to `ends` as lie on one; None if none does.

        No break may lie before the last end.
        """
        zero, forcing = np.zeros(system.parts[-1].stop), system.query.forcing

        def load(then: float) -> Array:
            with system.stepping(t, ends[-1] - t, 2):
                return system.load(zero, then)

        first = load(t)
        if not forcing:
            return cls(t, ends[-1], first, zero)
        ramp, slope = None, (load(ends[0]) - first) / (ends[0] - t)
        for start, end in zip([t, *ends], ends, strict=False):
            allowed = _STRAIGHT * np.abs(slope) * (end - t) + _ROUNDING * np.abs(first)
            times = start + GOLDEN * (end - start), end
            if any((np.abs(load(s) - first - (s - t) * slope) > allowed).any() for s in times):
                break
            if forcing.unseen(start, end, 3) > _STRAIGHT:
                break
            ramp = cls(t, end, first, slope)
        return ramp

    def states(self, system: ReducedSystem, c: Array, times: Array) -> dict[float, Array]:
        """Return the state at each of some increasing times, from c at `start`."""
        spans, found = times - self.start, dict[float, Array]()
        loads = {1: self.first - system.stiffness(c), 2: self.slope}
        while len(spans):
            count = int(spans.searchsorted(_WIDEST * spans[0], "right"))
            own, dt = spans[:count], float(np.sqrt(spans[0] * spans[count - 1]))
            # The error is relative to the largest φ, which is that of the shortest time.
            tolerance = system.accuracy * own[0] / own[-1]
            states = np.tile(c, (count, 1))
            for k in (k for k in loads if loads[k].any()):
                terms, scales = (
                    [(k, span / dt) for span in own],
                    system.negligible(c) / dt ** (k - 1),
                )
                values = system.phi(loads[k], dt, terms, tolerance=tolerance, scales=scales)
                states += own[:, None] ** k / dt * values
            system.require_finite(states[-1])
            found |= zip(times[:count].tolist(), states, strict=True)
            times, spans = times[count:], spans[count:]
        return found
