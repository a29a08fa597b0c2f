"""What an ensemble keeps of its runs."""

from dataclasses import dataclass, field
from os import PathLike
from typing import Any, NamedTuple

import numpy as np

from msfem.arrays import Array
from msfem.exceptions import InputError, warn
from msfem.multiscale.snapshots import compressed
from msfem.problem.problem import Problem
from msfem.reduction.reconstruction import BySpecies
from msfem.results.export import SERIES, open_series, output_path
from msfem.writers.vtk import Grid
from msfem.writers.vtu import VtuWriter


class Sample(NamedTuple):
    """One run, or its failure.

    Attributes:
        fields: All frames, `(frames, species, nodes)`.
        snapshots: By species, the fields that the basis is to learn; mostly none.
    """

    value: Any = None
    error: float = np.nan
    times: Array = np.zeros(0)
    fields: Array = np.zeros(0)
    snapshots: dict[str, Array] = {}
    warnings: list[Warning] = []
    failure: BaseException | None = None
    failed_in_measure: bool = False

    @classmethod
    def failed(cls, error: BaseException, in_measure: bool = False) -> "Sample":
        """Return a failure, without the traceback and the frames, which would hold its run."""
        vars(error).pop("solution", None)
        error.__cause__ = error.__context__ = None
        return cls(failure=error.with_traceback(None), failed_in_measure=in_measure)


@dataclass(eq=False)
class Tally:
    """The samples so far, in their order. Its size does not grow with them, but for `values`.

    Attributes:
        mean: `(frames, species, nodes)`; `squares` has the sum of the squared departures from it.
        snapshots: By species, the fields that the basis has learnt. Those in `pending` come next.
        warnings: By its text, the class of each warning, and the samples that gave it.
    """

    values: list[Any] = field(default_factory=list)
    errors: list[float] = field(default_factory=list)
    failures: dict[int, BaseException] = field(default_factory=dict)
    warnings: dict[str, tuple[type[Warning], list[int]]] = field(default_factory=dict)
    times: Array = field(default_factory=lambda: np.zeros(0))
    mean: Array = field(default_factory=lambda: np.zeros(0))
    squares: Array = field(default_factory=lambda: np.zeros(0))
    snapshots: dict[str, Array] = field(default_factory=dict)
    pending: dict[str, Array] = field(default_factory=dict)

    @property
    def count(self) -> int:
        """The number of runs in the mean."""
        return len(self.values) - len(self.failures)

    def add(self, sample: Sample) -> None:
        """Take in the next sample, by the update of Welford (1962)."""
        number, count, failure = len(self.values), self.count + 1, sample.failure
        if sample.failed_in_measure and count == 1 and isinstance(failure, InputError):
            raise failure  # such as a point outside the mesh, which all runs would meet
        # No interrupt is to leave the sums half changed, so the new ones are made first.
        changes: dict[str, Any] = {"values": [*self.values, sample.value]}
        changes["errors"] = [*self.errors, sample.error]
        if failure is not None:
            changes["failures"] = self.failures | {number: failure}
        else:
            mean, squares = (self.mean, self.squares) if count > 1 else (0.0, 0.0)
            step = sample.fields - mean
            changes |= {"times": sample.times, "mean": mean + step / count}
            step *= step * ((count - 1) / count)
            changes |= {"squares": np.add(step, squares, out=step)}
            changes |= {"pending": _joined(self.pending, sample.snapshots)}
        for each in sample.warnings:
            alike = (text for text in self.warnings if _kind(text) == _kind(str(each)))
            self.warnings.setdefault(next(alike, str(each)), (type(each), []))[1].append(number)
        vars(self).update(changes)

    def learn(self) -> bool:
        """Make the pending snapshots count, and return whether there were any."""
        new = self.pending
        vars(self).update(snapshots=_joined(self.snapshots, new), pending={})
        return bool(new)


class Ensemble:
    """The runs of `ensemble`. It warns of the samples that failed, and repeats the runs' warnings.

    Attributes:
        values: What `measure` gave for each sample. Numbers, or arrays of one shape, make an array
            with NaN for a failure; anything else a list with None.
        errors: Each run's largest `Solution.error`; NaN if it failed or was not checked.
        mean: By species, the mean nodal values at the end, of the runs that did not fail.
        std: Likewise their standard deviation, with the divisor n − 1.
        failures: From a sample's number to its exception.
        times: Those of the frames.
        mesh: The fine mesh.

    Examples:
        >>> def filling(rate):
        ...     u = msfem.Species("u", source=rate, boundary={})
        ...     return msfem.Problem(msfem.box((1, 1)), [u])
        >>> runs = msfem.ensemble(filling, [1.0, 2.0, 3.0], t_end=2.0)
        >>> runs.mean["u"].round(4), runs.std["u"].round(4)
        (array([4., 4., 4., 4.]), array([2., 2., 2., 2.]))
        >>> runs.write("out/ensemble.pvd")
    """

    def __init__(self, tally: Tally, problem: Problem) -> None:
        self.failures, self.errors = tally.failures, np.array(tally.errors)
        first = next(iter(self.failures.items()), None)
        if first and not tally.count:
            first[1].add_note(f"All {len(tally.values)} samples of the ensemble have failed.")
            raise first[1]
        self.values, self.times, self.mesh = _stacked(tally), tally.times, problem.mesh
        self._means, self._spreads = tally.mean, np.sqrt(tally.squares / max(tally.count - 1, 1))
        self.mean = BySpecies(zip(problem.names, self._means[-1], strict=True))
        self.std = BySpecies(zip(problem.names, self._spreads[-1], strict=True))
        for text, (category, numbers) in tally.warnings.items():
            others = f" and {len(set(numbers)) - 1} more" * (len(set(numbers)) > 1)
            warn(f"in sample {numbers[0]}{others}: {text}", category)
        if first:
            warn(
                f"{len(self.failures)} of {len(tally.values)} samples have failed, and are left "
                f"out of the mean and spread; see `failures`. Sample {first[0]}: {first[1]!r}"
            )

    def __repr__(self) -> str:
        return f"<Ensemble of {len(self.errors)} samples, {len(self.failures)} failed>"

    def write(self, path: str | PathLike[str]) -> None:
        """Write `mean_u` and `std_u`: all frames as `.pvd` or `.xdmf`, or the last as `.vtu`."""
        file = output_path(path, "path", [*SERIES, ".vtu"])

        def fields(frame: int) -> dict[str, Array]:
            tables = {"mean": self._means[frame], "std": self._spreads[frame]}
            return {f"{k}_{name}": tables[k][s] for s, name in enumerate(self.mean) for k in tables}

        if file.suffix.lower() == ".vtu":
            VtuWriter(Grid.of(self.mesh)).write(file, fields(-1), {})
            return
        series = open_series(file, self.mesh)
        for frame, t in enumerate(self.times):
            series.add(t, fields(frame), {})
        series.publish()


def _joined(old: dict[str, Array], new: dict[str, Array]) -> dict[str, Array]:
    return old | {k: compressed(np.vstack([old[k], new[k]])) if k in old else new[k] for k in new}


def _kind(text: str) -> str:
    """Return a message without its numbers."""
    return "".join(filter(str.isalpha, text))


def _stacked(tally: Tally) -> Any:
    kept = [value for k, value in enumerate(tally.values) if k not in tally.failures]
    if not all(isinstance(each, int | float | np.number | np.ndarray) for each in kept):
        return tally.values
    if len(set(map(np.shape, kept))) > 1 or np.array(kept).dtype.kind not in "biuf":
        return tally.values
    gap = np.full(np.shape(kept[0]), np.nan)
    return np.array([gap if k in tally.failures else each for k, each in enumerate(tally.values)])
