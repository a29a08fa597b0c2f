"""Where a frame gets the values of a user's functions from.

During a run it calls them. A `Solution` must not, as the variables that they read may have moved
on, so it records their values at its frames when the run ends.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Generic, TypeVar

import numpy as np

from msfem.arrays import Array, scattered_indices
from msfem.exceptions import InputError
from msfem.fem.equation import Equation
from msfem.fem.laws import Laws
from msfem.problem.coefficients import depends_on_time
from msfem.problem.reactions.base import Reaction, trial_rates
from msfem.problem.reactions.formula import is_plain_formula
from msfem.reduction.reconstruction import Reconstruction
from msfem.results.fluxes.instant import Loads, Motion, Rates
from msfem.results.fluxes.law_values import LawValues
from msfem.results.saved_frames import SavedFrames

T = TypeVar("T", Loads, Motion, Rates, LawValues)

_MOST_VALUES = 2**22  # of one record, beyond its first and last frame; that is 32 MB
_SAMPLES = 256  # cells or nodes


class Inputs:
    """Calls the user's functions."""

    def __init__(self, layout: Reconstruction, reaction: Reaction | None) -> None:
        self._layout, self._reaction = layout, reaction

    def loads(self, name: str, t: float) -> Loads:
        """Return one species' sources and boundary data."""
        layout = self._layout
        return Loads.at(layout.grids[name].equation, layout.offsets[name], layout.breaks.beside(t))

    def motion(self, name: str, t: float) -> Motion:
        """Return one species' diffusion and velocity."""
        return Motion.at(self._layout.grids[name].equation, self._layout.breaks.beside(t))

    def rates(self, t: float, v: Array) -> Rates:
        """Return the reaction's rates at the nodal values v, which are less their offsets."""
        offsets = np.array(list(self._layout.offsets.values()))
        u, t = v + offsets[:, None], self._layout.breaks.beside(t)
        return Rates.at(self._reaction, self._layout.fine, u, t)

    def laws(self, name: str, t: float, coefficients: Array) -> LawValues:
        """Return the values of one species' laws at the frame with these coefficients."""
        layout, equation = self._layout, self._layout.grids[name].equation
        if not equation.species.has_laws:
            return LawValues()
        u = np.array([layout.values(each, t, coefficients) for each in layout.grids])
        number = list(layout.grids).index(name)
        return LawValues.at(layout.laws, equation, number, u, layout.breaks.beside(t))


class RecordedInputs(Inputs):
    """Gives the values that the functions had at the frames when the run ended."""

    def __init__(
        self, layout: Reconstruction, reaction: Reaction | None, frames: SavedFrames
    ) -> None:
        super().__init__(layout, reaction)
        live, times = Inputs(layout, reaction), list(frames.times)
        self._loads, self._motions = dict[str, Record[Loads]](), dict[str, Record[Motion]]()
        self._laws = dict[str, Record[LawValues]]()
        for name, grid in layout.grids.items():
            equation, species = grid.equation, grid.equation.species
            cells = scattered_indices(layout.fine.cell_count, _SAMPLES)
            turns = equation.transport_varies
            varies = turns or equation.boundary.data_vary or depends_on_time(species.source)
            self._loads[name] = Record(
                f"a source or boundary value of species {name!r}",
                partial(_at_each, partial(live.loads, name)),
                partial(_sampled_loads, equation, cells),
                times if varies else times[:1],
            )
            self._motions[name] = Record(
                f"the diffusion or the velocity of species {name!r}",
                partial(_at_each, partial(live.motion, name)),
                partial(_sampled_motion, equation, cells),
                times if turns else times[:1],
            )
            if species.has_laws:
                self._laws[name] = Record(
                    f"a law of species {name!r}",
                    partial(_at_each, partial(_laws_at_frame, live, frames, name)),
                    partial(_sampled_laws, layout.laws),
                    times,
                )
        self._rates: Record[Rates] | None = None
        if reaction is not None and not is_plain_formula(reaction):
            nodes = scattered_indices(layout.fine.node_count, _SAMPLES)
            u = np.array([values[nodes] for values in layout.initial.values()])
            sample = partial(trial_rates, reaction, u, layout.fine.mesh.p[:, nodes])
            read = partial(_rates_at_frames, live, layout, frames)
            self._rates = Record("the reaction", read, sample, times)

    def loads(self, name: str, t: float) -> Loads:
        return self._loads[name].at(t)

    def motion(self, name: str, t: float) -> Motion:
        return self._motions[name].at(t)

    def rates(self, t: float, v: Array) -> Rates:
        return super().rates(t, v) if self._rates is None else self._rates.at(t)

    def laws(self, name: str, t: float, coefficients: Array) -> LawValues:
        return self._laws[name].at(t) if name in self._laws else LawValues()


class Record(Generic[T]):
    """The values of some functions at the times of the frames.

    The first and the last are kept, and as many more as fit. Any other is read on demand, once the
    functions have given their old values again: in full at those two, and in a sample at its time.

    Args:
        label: What messages call the functions.
        read: From some times to the values at each.
        sample: From a time to a few of the values.
        times: Those of the frames; a single one stands for all.
    """

    def __init__(
        self,
        label: str,
        read: Callable[[Sequence[float]], list[T]],
        sample: Callable[[float], Array],
        times: Sequence[float],
    ) -> None:
        self._label, self._sample = label, sample
        self._read: Callable[[Sequence[float]], list[T]] = read
        self._ends, between = sorted({times[0], times[-1]}), times[1:-1]
        self._kept: dict[float, T] = {}
        self._samples: dict[float, Array] = {}
        self._error: Exception | None = None
        try:
            with np.errstate(all="ignore"):
                self._keep(self._ends)
                size = 1 + sum(each.size for each in self._kept[times[-1]] if each is not None)
                first = max(len(between) - _MOST_VALUES // size, 0)
                self._keep(between[first:])
                self._samples = {t: np.array(sample(t)) for t in between[:first]}
        except Exception as error:  # it must not cost the run, which may be asked for no flux
            self._error = error.with_traceback(None)

    def at(self, t: float) -> T:
        """Return the values at the time of a frame."""
        t = t if len(self._ends) > 1 else self._ends[0]
        if t in self._kept:
            return self._kept[t]
        if self._error is not None:
            raise self._error
        with np.errstate(all="ignore"):
            pairs: list[tuple[Any, Any]] = [(self._samples[t], self._sample(t))]
            for end, again in zip(self._ends, self._read(self._ends), strict=True):
                pairs += zip(self._kept[end], again, strict=True)
        if not all(old is None or np.array_equal(old, new, equal_nan=True) for old, new in pairs):
            raise InputError(
                f"{self._label} has changed since the run, which was too large to keep its values "
                f"at t = {t:g}. Bind the variables that it reads, as in `lambda x, t, rate=rate: "
                "...`, or measure during the run, with observers or `output`"
            )
        return self._read([t])[0]

    def _keep(self, times: Sequence[float]) -> None:
        if times:
            self._kept.update(zip(times, self._read(times), strict=True))


def _at_each(read: Callable[[float], T], times: Sequence[float]) -> list[T]:
    return list(map(read, times))


def _sampled_loads(equation: Equation, cells: Array, t: float) -> Array:
    parts = (each.ravel() for each in Loads.at(equation, 0.0, t, cells) if each is not None)
    return np.concatenate([each[scattered_indices(each.size, _SAMPLES)] for each in parts])


def _sampled_motion(equation: Equation, cells: Array, t: float) -> Array:
    parts = [] if equation.species.velocity is None else [equation.velocity_at(t, cells)]
    return np.concatenate([each.ravel() for each in (*parts, equation.diffusion_at(t, cells))])


def _laws_at_frame(live: Inputs, frames: SavedFrames, name: str, t: float) -> LawValues:
    return live.laws(name, t, frames[frames.times.index(t)])


def _sampled_laws(laws: Laws, t: float) -> Array:
    return np.hstack([laws.samples(term.law, t) for term in laws])


def _rates_at_frames(
    live: Inputs, layout: Reconstruction, frames: SavedFrames, times: Sequence[float]
) -> list[Rates]:
    numbers = np.searchsorted(frames.times, times)
    fields = layout.expand_all([frames[number] for number in numbers.tolist()])
    return list(map(live.rates, times, fields))
