"""A folder from which a killed run continues.

It holds `run.npz` (the progress, replaced atomically), a file per frame, the steps that observers
have yet to see, and the reduced model: a state means nothing without its basis, and another machine
would orthonormalise that differently. All but `run.npz` have a random tag in their names, and no
other file in the folder is ever touched.
"""

import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from msfem.arrays import Array
from msfem.estimators.estimator import Attempt, ErrorEstimate
from msfem.exceptions import InputError
from msfem.fem.query import Query
from msfem.multiscale.space import CoarseSpace
from msfem.multiscale.workers import Workers
from msfem.reduction.reduced_model import ReducedModel
from msfem.results.frame import Frame
from msfem.results.saved_frames import FramesOnDisk
from msfem.results.step_buffer import StepBuffer
from msfem.saving import format_2, format_3
from msfem.saving.keys import Key, Visited, differences, refusal, run_key
from msfem.saving.offline_file import load_offline, save_offline
from msfem.timestepping.adaptive import AdaptiveSteps
from msfem.timestepping.chosen import chosen_steps
from msfem.timestepping.integrators.base import TimeIntegrator
from msfem.timestepping.integrators.tr_bdf2 import TRBDF2
from msfem.writers.archive import UnreadableArchiveError, read_archive, write_archive
from msfem.writers.failures import WriteFailures

SECONDS_BETWEEN_SAVES = 30  # and a run has one after every frame


class Progress(NamedTuple):
    """How far an attempt has got.

    Attributes:
        coefficients: With `control` and `notes["stepper"]`, the time loop's `saved_state`.
        notes: Also the recorders' histories, and the files of the steps that they have yet to see.
        estimator: What the estimator needs to go on; empty if there was none.
        estimate: The errors of a finished attempt.
    """

    coefficients: Array
    control: dict[str, Any]
    notes: dict[str, Any]
    estimator: dict[str, Array]
    estimate: ErrorEstimate | None


class Checkpoint:
    """Opens a folder for one call of `solve` or `steady`, and refuses it if it holds another.

    Args:
        choices: The arguments by name that say how to run the query; None for one left to msfem.
        attempt: The one to start with, unless the folder holds a later one.
        failures: Notes a write that fails, after which the folder keeps its last point.

    Attributes:
        query: The query, with the offsets that the saved states refer to.
        attempt: The attempt that the folder holds.
        pinned: Whether that is to keep its space, as observers have already seen it.
        progress: What the folder held when it was opened; None once it holds any other.
    """

    def __init__(
        self,
        folder: Path,
        query: Query,
        choices: dict[str, Any],
        attempt: Attempt,
        failures: WriteFailures,
    ) -> None:
        self.folder, self.query, self.attempt = folder, query, attempt
        self.progress: Progress | None = None
        self.pinned = False
        self._choices, self._key = choices, run_key(query, choices)
        self._failures, self._place = failures, f"checkpoint {folder}"
        self._tag, self._basis = uuid.uuid4().hex[:12], ""
        self._frames = FramesOnDisk(self._stem("frame"))
        self._visited: list[Visited] = []
        self._nodal: format_3.SteadyStage | None = None
        with reading():
            if (folder / "run.npz").exists():
                self._open(*read_archive(folder / "run.npz"))
            if attempt.controller.is_steady and not self.progress:
                self._nodal = format_3.steady_stage(folder, query, choices["space"])

    def begin(self, attempt: Attempt, model: ReducedModel) -> None:
        """Let a new attempt take the place of the last. The folder is valid at every moment."""
        self.attempt, self.progress, self._basis = attempt, None, uuid.uuid4().hex
        self._frames, self._visited = FramesOnDisk(self._stem("frame")), []
        if self._failures.try_writing(self._place, self._write, {}, {}):
            self._delete("frame")
            path = self._stem("offline").with_suffix(".npz")
            self._failures.try_writing(self._place, save_offline, path, self._basis, model)

    def step_buffer(self) -> StepBuffer:
        """Return a queue of steps with its files in this folder; at first, those of `progress`."""
        files = self.progress.notes["backlog"] if self.progress else ()
        return StepBuffer(self._failures, self._place, self._stem("steps"), files)

    def load_model(self, workers: Workers) -> ReducedModel:
        """Return the reduced model that the saved state refers to."""
        space, controller, _ = self.attempt
        path = self._stem("offline").with_suffix(".npz")
        scanned = partial(format_2.scanned, self.query, controller)
        with reading():
            return load_offline(path, self._basis, self.query.equations, space, workers, scanned)

    def frames(self) -> Iterator[tuple[float, Array]]:
        """Yield the time and coefficients of each frame up to the saved moment."""
        with reading():
            yield from zip(self._frames.times, self._frames, strict=True)

    def nodal_start(self) -> tuple[Array | None, dict[str, Any] | None]:
        """Return the nodal values and the control that `steady` saved in format 3, or two Nones."""
        if self._nodal is None or self._nodal.space != str(self.attempt.space.name):
            return None, None
        return self._nodal.v, self._nodal.control

    def add_frame(self, frame: Frame) -> None:
        """Write a frame, which counts from the next `save` on."""
        self.progress = None
        self._failures.try_writing(self._place, self._frames.append, frame.time, frame.coefficients)
        if self.query.reaction is not None:
            latest = Visited.of(self.query, frame.time, np.array(list(frame.values())))
            # Thinned out, so that many frames do not make every save slow.
            self._visited = [*self._visited[:: 1 + (len(self._visited) >= 64)], latest]

    def save(self, progress: Progress) -> None:
        """Make this the point to resume from."""
        coefficients, control, notes, estimator, estimate = progress
        self.progress = None
        found = estimate and [np.asarray(entry).tolist() for entry in estimate]
        header = {"moment": control, "notes": notes, "verdict": found}
        arrays = {"state": coefficients} | {f"check.{k}": v for k, v in estimator.items()}
        if self._failures.try_writing(self._place, self._write, header, arrays):
            self._delete("steps", but=notes["backlog"])

    def _stem(self, kind: str) -> Path:
        """Return the start of the path of each file of that kind."""
        return self.folder / f"{kind}-{self._tag}"

    def _delete(self, kind: str, but: Sequence[str] = ()) -> None:
        for file in self.folder.glob(f"{self._stem(kind).name}-*.npz"):
            if file.name not in but:
                file.unlink()

    def _write(self, header: dict[str, Any], arrays: dict[str, Array]) -> None:
        space, controller, _ = self.attempt
        chosen: dict[str, Any] = {}
        if self._choices["space"] is None:
            chosen |= {"space": _named(space), "pinned": self.pinned, "misses": self.attempt.misses}
        if self._choices["stepping"] is None and isinstance(controller, AdaptiveSteps):
            chosen["steps"] = [
                controller.integrator.name,
                controller.tolerance,
                controller.halvings,
            ]
        common: dict[str, Any] = {
            "key": self._key,
            "tag": self._tag,
            "basis": self._basis,
            "chosen": chosen,
            "visited": self._visited,
        }
        common |= {"levels": self.query.offsets.tolist(), "times": self._frames.times}
        write_archive(self.folder / "run.npz", common | header, arrays)

    def _open(self, header: dict[str, Any], arrays: dict[str, Array]) -> None:
        if header["format"] <= 3:
            with format_3.as_released(self.query, self.folder) as query:
                if header["format"] == 2:
                    header = format_2.upgraded(header, query, self._choices, self.attempt) or {}
                self._require_match(header, query, run_key(query, self._choices))
            header, arrays = format_3.upgraded(header, arrays, self.folder)
        else:
            self._require_match(header, self.query, self._key)
        visited = (Visited(*each) for each in header["visited"])
        self._visited = [each._replace(rates=each.hash_for(self.query)) for each in visited]
        self._tag = header["tag"]
        self._frames = FramesOnDisk(self._stem("frame"))
        self.attempt, self.pinned = (
            self._chosen(header["chosen"]),
            header["chosen"].get("pinned", False),
        )
        if "moment" not in header:
            return
        self.query = replace(self.query, offsets=np.array(header["levels"]))
        self._basis, self._frames.times = header["basis"], header["times"]
        check = {name.removeprefix("check."): arrays[name] for name in arrays if name != "state"}
        verdict = header["verdict"]
        estimate = verdict and ErrorEstimate(
            np.array(verdict[0]), np.array(verdict[1]), *verdict[2:]
        )
        self.progress = Progress(
            arrays["state"], header["moment"], header["notes"], check, estimate
        )

    def _require_match(self, header: dict[str, Any], query: Query, key: Key) -> None:
        """Refuse the header of another run; that of format 2 is empty then."""
        if not header:
            raise refusal(self.folder, [])
        changed, visited = differences(header["key"], key), map(Visited._make, header["visited"])
        if not changed and any(each.hash_for(query) != each.rates for each in visited):
            changed = ["reaction"]
        if changed:
            raise refusal(self.folder, changed)

    def _chosen(self, chosen: dict[str, Any]) -> Attempt:
        """Return the attempt with what msfem had chosen for it."""
        space, controller, _ = self.attempt
        if "space" in chosen and chosen["space"] != _named(space):
            name, cells, *more = chosen["space"]
            space = CoarseSpace.create(name, **({"cells": cells} if cells else {}), **dict(more))
        if "steps" in chosen:  # in format 3, TR-BDF2 had no name
            name, tolerance, halvings = chosen["steps"]
            integrator = self._choices["integrator"] or TimeIntegrator.create(name or TRBDF2())
            assert isinstance(controller, AdaptiveSteps)
            given = integrator, self._choices["integrator"] is not None, tolerance
            controller = chosen_steps(self.query, *given, controller.saves, halvings)
        return Attempt(space, controller, tuple(chosen.get("misses", ())))


@contextmanager
def reading() -> Iterator[None]:
    """Turn a damaged file into an error that says what to do."""
    try:
        yield
    except UnreadableArchiveError as error:
        raise InputError(
            f"checkpoint: {error}; to start again, give the run a new folder"
        ) from None


def _named(space: CoarseSpace) -> list[Any]:
    """Return a space of `auto` in JSON's types. Its snapshots are only in the saved basis."""
    options = [[key, vars(space)[key]] for key in ("tolerance", "time_scale") if key in vars(space)]
    return [space.name, np.asarray(space.cells).tolist(), *options]
