"""The online stage: stepping, watching and saving."""

import numpy as np

from msfem.arrays import Array
from msfem.exceptions import SolverError
from msfem.model.clock import Moment
from msfem.model.dynamics import Dynamics
from msfem.model.offline import Offline
from msfem.model.query import Query
from msfem.model.stretches import Stretches
from msfem.patches.workers import one_blas_thread, progress_bar
from msfem.results.frame import Frame
from msfem.results.observers import Recorder
from msfem.results.solution import Solution
from msfem.results.store import FrameStore


class Run:
    """One run of a query on an offline stage."""

    def __init__(self, offline: Offline, query: Query) -> None:
        self._offline, self._query, self._clock = offline, query, query.clock
        self._dynamics = Dynamics(offline, query.reaction, self._clock.t_end, self._clock.accuracy)
        self._stretches = Stretches(self._dynamics, self._clock)
        self._store = FrameStore()

    def finish(self) -> Solution:
        """Step to the end."""
        with one_blas_thread(), progress_bar(1.0, "time steps", self._query.progress) as bar:
            now = self._start()
            try:
                while now.tick < self._clock.ticks:
                    moments = self._stretches.after(now)
                    for moment in moments:
                        self._publish(moment)
                    now = moments[-1]
                    bar.update(now.tick / self._clock.ticks - bar.n)
            except SolverError as error:
                error.solution = self._solution(now)
                raise
        return self._solution(now)

    def _start(self) -> Moment:
        for observer in self._query.observers:
            if isinstance(observer, Recorder):
                observer.reset()
        pairs = zip(self._offline.species, self._query.initial, strict=True)
        state = np.concatenate([galerkin.project(values) for galerkin, values in pairs])
        now = Moment(state, frames=((0.0, state),))
        self._stretches.begin(now)
        self._publish(now)
        return now

    def _publish(self, moment: Moment) -> None:
        for t, state in moment.frames:
            self._store.append(t, self._frame(t, state).coefficients)
        if self._query.observers:
            frame = self._frame(self._clock.time(moment.tick), moment.state)
            for observer in self._query.observers:
                observer(frame)

    def _frame(self, t: float, state: Array) -> Frame:
        coefficients = np.concatenate(self._dynamics.coefficients(state, t))
        return Frame(self._offline.layout, t, coefficients, self._query.reaction)

    def _solution(self, now: Moment) -> Solution:
        return Solution(self._offline.layout, self._store, self._query.reaction, now.steps)
