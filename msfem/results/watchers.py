"""The observers and the streamed series of a run."""

import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from msfem.results.export import cell_data, open_series
from msfem.results.frame import Frame
from msfem.results.observers import Recorder
from msfem.writers.failures import WriteFailures
from msfem.writers.series import Series


class Watchers:
    """The observers and the output of a call. They are shown only the run that is returned.

    Attributes:
        seconds: The time that the writing of frames has taken.
        steps_shown: The number of steps that the observers have seen since `begin`.
        failures: The writes of this call that have failed: of the series, and of all other files.
    """

    def __init__(self, observers: Sequence[Callable[[Frame], object]], output: Path | None) -> None:
        self.observers, self.output, self.seconds = observers, output, 0.0
        self.recorders = [each for each in observers if isinstance(each, Recorder)]
        self.steps_shown, self.failures = 0, WriteFailures()
        self._series: Series | None = None

    def begin(self) -> None:
        """Start the recorders and the series afresh."""
        self._series, self.steps_shown = None, 0
        for recorder in self.recorders:
            recorder.reset()

    def show_step(self, frame: Frame) -> None:
        """Call the observers."""
        for observer in self.observers:
            observer(frame)
        self.steps_shown += 1

    def show_frames(self, frames: Iterable[Frame]) -> None:
        """Add frames to the series, and only then replace its index."""
        if self.output is not None:
            start = time.perf_counter()
            self.failures.try_writing(f"output {self.output}", self._write, self.output, frames)
            self.seconds += time.perf_counter() - start

    def _write(self, path: Path, frames: Iterable[Frame]) -> None:
        added = False
        for frame in frames:
            self._series = self._series or open_series(path, frame.layout.fine.mesh)
            self._series.add(frame.time, frame, cell_data(frame))
            added = True
        if added and self._series:
            self._series.publish()
