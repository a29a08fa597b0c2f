"""The online stage: stepping, watching and saving."""

import time
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np

from msfem.arrays import Array
from msfem.exceptions import SolverError
from msfem.model.query import Query
from msfem.patches.workers import one_blas_thread, progress_bar
from msfem.projection.offline import Offline
from msfem.results.export import cell_data, open_series
from msfem.results.frame import Frame
from msfem.results.observers import Recorder
from msfem.results.saved_frames import FramesOnDisk, SavedFrames
from msfem.results.solution import Solution
from msfem.saving.checkpoint import Checkpoint
from msfem.stepping.clock import Moment
from msfem.stepping.dynamics import Dynamics
from msfem.stepping.stretches import Stretches

_SECONDS_BETWEEN_CHECKPOINTS = 30  # and there is one after every frame


class Run:
    """One run of a query on an offline stage."""

    def __init__(self, offline: Offline, query: Query, checkpoint: Checkpoint | None) -> None:
        self._offline, self._query, self._clock = offline, query, query.clock
        self._checkpoint, self._saved_at = checkpoint, -np.inf
        self._dynamics = Dynamics(offline, query.reaction, self._clock.t_end, self._clock.accuracy)
        self._stretches = Stretches(self._dynamics, self._clock)
        self._recorders = [each for each in query.observers if isinstance(each, Recorder)]
        self._series = query.output and open_series(query.output, offline.layout.fine.mesh)
        self._store = FramesOnDisk() if query.output else SavedFrames()
        self._started, self._writing = time.perf_counter(), 0.0

    def finish(self) -> Solution:
        """Step to the end."""
        for recorder in self._recorders:
            recorder.reset()
        bar = progress_bar(1.0, "time steps", self._query.progress)
        with bar, one_blas_thread(), closing(self._dynamics):
            saved = self._checkpoint and self._checkpoint.saved
            now = self._resume(*saved) if saved else self._start()
            try:
                while now.tick < self._clock.ticks:
                    now = self._publish(self._stretches.after(now))
                    bar.update(now.tick / self._clock.ticks - bar.n)
            except SolverError as error:
                error.solution = self._solution(now)
                raise
        return self._solution(now)

    def _start(self) -> Moment:
        pairs = zip(self._offline.species, self._query.initial, strict=True)
        state = np.concatenate([galerkin.project(values) for galerkin, values in pairs])
        now = Moment(state, frames=((0.0, state),))
        self._stretches.begin(now)
        return self._publish([now])

    def _resume(self, now: Moment, notes: dict[str, Any]) -> Moment:
        assert self._checkpoint is not None
        for t, coefficients in self._checkpoint.frames():
            self._keep(Frame(self._offline.layout, t, coefficients, self._query.reaction))
        if self._series:
            self._series.publish()
        now = replace(now, state=now.state + self._overlap(now))
        self._stretches.restore(notes["stretches"], now)
        for recorder, history in zip(self._recorders, notes["recorders"], strict=False):
            recorder._restore(history)
        return now

    def _publish(self, moments: list[Moment]) -> Moment:
        """Show audited steps to the store, the files and the observers; return the last."""
        for moment in moments:
            for t, state in moment.frames:
                self._keep(frame := self._frame(t, state))
                if self._series:
                    self._series.publish()
                if self._checkpoint:
                    self._checkpoint.add_frame(t, frame.coefficients)
                    self._saved_at = -np.inf
            if self._query.observers:
                frame = self._frame(self._clock.time(moment.tick), moment.state)
                for observer in self._query.observers:
                    observer(frame)
        if self._checkpoint and time.monotonic() > self._saved_at + _SECONDS_BETWEEN_CHECKPOINTS:
            histories = [recorder._history() for recorder in self._recorders]
            notes = {"stretches": self._stretches.memory(), "recorders": histories}
            last = moments[-1]
            self._checkpoint.save(replace(last, state=last.state - self._overlap(last)), notes)
            self._saved_at = time.monotonic()
        return moments[-1]

    def _overlap(self, now: Moment) -> Array:
        """W a(t) of `Galerkin`. W is not unique, so a checkpoint holds the state without it."""
        own = self._dynamics.coefficients(np.zeros_like(now.state), self._clock.time(now.tick))
        pairs = zip(own, self._offline.species, strict=True)
        return -np.concatenate([values[: galerkin.size] for values, galerkin in pairs])

    def _keep(self, frame: Frame) -> None:
        start = time.perf_counter()
        self._store.append(frame.time, frame.coefficients)
        if self._series:
            self._series.add(frame.time, frame, cell_data(frame))
        self._writing += time.perf_counter() - start

    def _frame(self, t: float, state: Array) -> Frame:
        coefficients = np.concatenate(self._dynamics.coefficients(state, t))
        return Frame(self._offline.layout, t, coefficients, self._query.reaction)

    def _solution(self, now: Moment) -> Solution:
        seconds = time.perf_counter() - self._started - self._writing
        return Solution(self._offline.layout, self._store, self._query.reaction, now.steps, seconds)
