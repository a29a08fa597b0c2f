"""Point sources, laid on the fine mesh."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from msfem.arguments import finite_number
from msfem.arrays import Array
from msfem.exceptions import InputError
from msfem.fem.breaks import Breaks, with_jumps
from msfem.fem.locator import Locator
from msfem.fem.mesh import FineMesh
from msfem.problem.flow import PointSources
from msfem.problem.series import Series

_PULSE_TIMES = 2**14  # a rate is cheap to read, and an hour's pumping in a year is then seen


class Wells:
    """Σ rate · φᵢ(point), as `shapes @ amplitudes(t)`.

    Attributes:
        shapes: `(nodes, k)`: all wells of constant rate together, then each other one at rate 1.
        vary: Whether any rate is a function of time.
    """

    def __init__(self, fine: FineMesh, sources: PointSources, name: str) -> None:
        try:
            _, nodes, weights = Locator(fine).locate_all(sources.points)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
        weights = np.where(weights > 1e-12, weights, 0.0)  # rounding must not feed a neighbour
        wells = np.broadcast_to(np.arange(nodes.shape[1]), nodes.shape)
        self._each = sparse.csr_array(
            ((weights / weights.sum(axis=0)).ravel(), (nodes.ravel(), wells.ravel())),
            (fine.node_count, nodes.shape[1]),
        )
        self._is_timed = np.array([callable(rate) for rate in sources.rates])
        self._given, self.vary = sources.timed, bool(sources.timed)
        self._constant = np.array([0.0 if callable(rate) else rate for rate in sources.rates])
        self._timed = [partial(_rate, rate, f"a rate in the {name}") for rate in sources.timed]
        together = sparse.csr_array(self._each @ self._constant[:, None])
        self.shapes = sparse.hstack([together, self._each[:, self._is_timed]], format="csr")
        self.amplitudes(0.0)

    def amplitudes(self, t: float) -> Array:
        """Return the amplitudes of the `shapes` at time t."""
        return np.array([1.0, *(rate(t) for rate in self._timed)])

    def with_jumps(self, known: Breaks, t_end: float) -> Breaks:
        """Return the known breaks, and the times at which a pump starts or stops."""
        for rate, given in zip(self._timed, self._given, strict=True):
            if not isinstance(given, Series):
                known = with_jumps(known, partial(_as_vector, rate), t_end, _PULSE_TIMES)
        return known

    def mean_amplitudes(self, start: float, end: float, breaks: Breaks) -> Array:
        """Return the mean amplitudes over a step, also if a pump starts or stops within it."""
        from scipy.integrate import quad  # a tenth of the time to import msfem

        options = {"epsabs": 0, "epsrel": 1e-10, "full_output": True}
        pieces = list(pairwise([start, *breaks.within(start, end), end]))
        totals = (sum(quad(rate, *each, **options)[0] for each in pieces) for rate in self._timed)
        return np.array([1.0, *(total / (end - start) for total in totals)])

    def load(self, t: float) -> Array:
        """Return the load at each node."""
        return self.shapes @ self.amplitudes(t)

    def at_points(self, field: Array) -> Array:
        """Return a nodal field at each well."""
        return field @ self._each

    def injected(self, amplitudes: Array) -> Array:
        """Return the load of the wells with a positive rate alone."""
        rates = self._constant.copy()
        rates[self._is_timed] = amplitudes[1:]
        return self._each @ np.maximum(rates, 0.0)


def _as_vector(rate: Callable[[float], float], t: float) -> Array:
    return np.array([rate(t)])


def _rate(function: Callable[[float], Any], name: str, t: float) -> float:
    value = function(float(t))
    if isinstance(value, np.ndarray | np.generic | bool) and np.size(value) == 1:
        value = 1 * np.asarray(value).item()
    return finite_number(value, name)
