"""The observers and the streamed series of a run."""

import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

from msfem.results.export import cell_data, open_series
from msfem.results.frame import Frame
from msfem.results.observers import Recorder
from msfem.writers.series import Series


class Audience:
    """Everything outside msfem that watches a run. It is shown only the one that is returned.

    Attributes:
        seconds: The time that the writing of frames has taken.
    """

    def __init__(self, observers: Sequence[Callable[[Frame], object]], output: Path | None) -> None:
        self.observers, self.output, self.seconds = observers, output, 0.0
        self._recorders = [each for each in observers if isinstance(each, Recorder)]
        self._series: Series | None = None

    def begin(self, histories: Sequence[Any]) -> None:
        """Start the recorders afresh, or from the `histories` of a checkpoint."""
        self._series = None
        for recorder in self._recorders:
            recorder.reset()
        for recorder, history in zip(self._recorders, histories, strict=False):
            recorder.from_checkpoint(history)

    def histories(self) -> list[Any]:
        """What `begin` needs to continue from here."""
        return [recorder.to_checkpoint() for recorder in self._recorders]

    def show_step(self, frame: Frame) -> None:
        """Call the observers."""
        for observer in self.observers:
            observer(frame)

    def show_frames(self, frames: Iterable[Frame]) -> None:
        """Add frames to the series, and only then replace its index."""
        if self.output is None:
            return
        start, added = time.perf_counter(), False
        for frame in frames:
            self._series = self._series or open_series(self.output, frame.layout.fine.mesh)
            self._series.add(frame.time, frame, cell_data(frame))
            added = True
        if added and self._series:
            self._series.publish()
        self.seconds += time.perf_counter() - start
