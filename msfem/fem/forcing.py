"""Samples in time of the forcing: sources, coefficients, boundary data, and R or a law with t.

Steps see such data at a few times, which may all miss a pulse, or all meet the zeros of a wave. So
the data are also read at many irregular times, at a sample of places.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial

import numpy as np

from msfem.arrays import GOLDEN, Array, finite_or_zero, scattered, scattered_indices
from msfem.fem.breaks import Breaks, Datum, first_times, with_jumps
from msfem.fem.equation import Equation
from msfem.fem.laws import Laws
from msfem.fem.wells import Wells
from msfem.problem.coefficients import depends_on_time
from msfem.problem.reactions.base import Reaction, reads, trial_rates

_PULSE_TIMES = 2**12  # one wet day in ten years cannot fall between them
_PLACES = 4096  # so that the cost does not grow with the mesh
_SEARCHES = 8  # times at which all places are read, to find where a small source is
_FEATURES = 12  # random sums, which give a distance to about 20%


class ForcingSamples:
    """Each datum that varies in time, as a few random sums of its values, of norm 1 at the most.

    Such a random projection keeps distances (Johnson and Lindenstrauss, 1984). So the distance
    between two of these vectors is near the relative L² distance between the values. The object is
    false if nothing varies.

    Attributes:
        breaks: The `known` ones, and the times at which any datum is found to jump.
    """

    def __init__(
        self,
        equations: Sequence[Equation],
        t_end: float,
        start: Array,
        reaction: Reaction | None,
        offsets: Array,
        known: Breaks,
        laws: Laws,
    ) -> None:
        searches = t_end * scattered(_SEARCHES)
        rates = [each.wells for each in equations if each.wells and each.wells.vary]
        self._data: list[Datum] = [partial(_timed_rates, wells) for wells in rates]
        self._data += [
            datum
            for equation, offset in zip(equations, offsets, strict=True)
            for datum in _data(equation, offset, searches)
        ]
        if reaction is not None and reads(reaction, "t"):
            self._data.append(_reaction_datum(reaction, equations[0], start, searches))
        self._data += [partial(laws.samples, term.law) for term in laws if term.law.varies]
        random = np.random.default_rng(0)
        self._sums = [random.normal(size=(_FEATURES, datum(0.0).size)) for datum in self._data]
        self._sizes, self.breaks = np.ones((len(self._data), 1)), known
        read = [cache(partial(self._features, number)) for number in range(len(self._data))]
        for datum in read[len(rates) :]:  # the jumps of wells are known
            self.breaks = with_jumps(self.breaks, datum, t_end, _PULSE_TIMES)
        self._times = np.union1d(first_times(t_end), self.breaks.samples(t_end))
        times = self._times.tolist() if self else [0.0]
        values = np.reshape([[f(t) for f in read] for t in times], (len(times), -1, _FEATURES))
        sizes = np.linalg.norm(values, axis=2, keepdims=True).max(axis=0)
        self._sizes = np.where(sizes > 0, sizes, np.inf)
        self._values = values / self._sizes

    def __bool__(self) -> bool:
        return bool(self._data)

    def at(self, t: float) -> Array:
        """Return the data at one time, `(data, features)`."""
        values = [self._features(number, t) for number in range(len(self._data))]
        return np.reshape(values, (-1, _FEATURES)) / self._sizes

    def change(self, start: float, end: float) -> float:
        """Return how far any datum gets from its first value within an interval."""
        values = self._values[self._within(start, end)]
        return float(np.linalg.norm(values - values[:1], axis=-1).max(initial=0.0)) if self else 0.0

    def unseen(self, start: float, end: float, nodes: int) -> float:
        """Return how far the data in a step stray from their interpolant at 2 or 3 of 0, ½, 1."""
        if not self:
            return 0.0
        first, middle, last, other = (
            self.at(self.breaks.beside(start + s * (end - start), (start + end) / 2))
            for s in (0.0, 0.5, 1.0, GOLDEN)
        )
        inside = self._within(start, end)
        s = np.append((self._times[inside] - start) / (end - start), [GOLDEN, 1.0])[:, None, None]
        halves, bend = np.array([middle - first, last - middle]), last - 2 * middle + first
        suggested = first + 2 * s * halves[0] + (nodes - 2) * s * (2 * s - 1) * bend
        misses = np.concatenate([self._values[inside], [other, last]]) - suggested
        # Step doubling measures a miss below this itself, whichever end a scheme reads.
        seen = np.linalg.norm(halves if nodes == 2 else bend[None], axis=-1).min(axis=0)
        return float(max((np.linalg.norm(misses, axis=-1) - seen).max(), 0.0))

    def is_piecewise_linear(self) -> bool:
        """Return whether all data are constant or linear in t from each break to the next."""
        if not self:
            return True
        times, values, apart = self._times, self._values, self.breaks.separate(self._times)
        shares = ((times[1:-1] - times[:-2]) / (times[2:] - times[:-2]))[:, None, None]
        bends = values[1:-1] - values[:-2] - shares * (values[2:] - values[:-2])
        return bool(np.abs(bends[~(apart[1:] | apart[:-1])]).max(initial=0.0) < 1e-10)

    def fewest_steps(self, known: Breaks) -> float:
        """Return about how many equal steps follow the data at all, if they end at these breaks."""
        if not self:
            return 0.0
        changes = np.linalg.norm(np.diff(self._values, axis=0), axis=2)
        variation = changes[~known.separate(self._times)].sum(axis=0)
        mean = np.average(np.linalg.norm(self._values, axis=2), 0, np.gradient(self._times))
        return float(np.max(variation / np.where(mean > 0, mean, np.inf)))

    def _features(self, number: int, t: float) -> Array:
        return finite_or_zero(self._sums[number] @ self._data[number](t).ravel())

    def _within(self, start: float, end: float) -> slice:
        return slice(*np.searchsorted(self._times, [start, end]))


def _timed_rates(wells: Wells, t: float) -> Array:
    return wells.amplitudes(t)[1:]


def _data(equation: Equation, offset: float, searches: Array) -> Iterator[Datum]:
    def read(field: Callable[..., Array], cells: Array, x: Array, t: float) -> Array:
        values = field(t, cells, x.copy())
        return np.broadcast_to(values[..., 0], (len(values), len(cells)))

    for field, varies in [
        (equation.source_at, equation.spread_source_varies),
        (equation.velocity_at, depends_on_time(equation.species.velocity)),
        (equation.diffusion_at, depends_on_time(equation.species.diffusion)),
    ]:
        if varies:
            fine = equation.fine
            every, x = np.arange(fine.cell_count), fine.quadrature_points()[..., :1]
            cells = _places(partial(read, field, every, x), searches)
            yield partial(read, field, cells, x[:, cells])
    if (walls := equation.boundary).data_vary:
        if len(walls.fixed):
            yield lambda t: walls.dirichlet(t) - offset
        if equation.exchange.size:
            yield partial(walls.flux, offset=offset)
        if walls.exchange_varies:
            yield walls.exchange
        if walls.with_laws():  # `flux` lacks the ambient values of those
            yield lambda t: walls.outside(t) - offset


def _reaction_datum(reaction: Reaction, equation: Equation, start: Array, searches: Array) -> Datum:
    # Off the initial values, which may be an equilibrium at all times.
    v, x = start + 0.37 * (np.ptp(start) or 1.0), equation.fine.mesh.p
    nodes = _places(partial(trial_rates, reaction, v, x.copy()), searches)
    states, x = np.hstack([start[:, nodes], v[:, nodes]]), np.tile(x[:, nodes], 2)
    return partial(trial_rates, reaction, states, x)


def _places(everywhere: Datum, searches: Array) -> Array:
    """Return a sample of the places, and those where the datum changes most at the searches."""
    first = everywhere(0.0)
    count = first.shape[1]
    peaks = [np.abs(everywhere(t) - first).sum(axis=0).argmax() for t in searches]
    return scattered_indices(count, _PLACES, np.array(peaks))
