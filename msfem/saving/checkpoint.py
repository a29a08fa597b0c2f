"""A folder from which a killed run continues.

It holds `run.npz` (the state, replaced atomically), a file per frame, and `offline.npz`: a state
means nothing without its basis, and another machine would orthonormalise that differently.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from msfem.arrays import Array
from msfem.exceptions import InputError
from msfem.patches.grid import CoarseGrid
from msfem.projection.offline import Offline
from msfem.results.saved_frames import FramesOnDisk
from msfem.saving.offline_file import load_offline, save_offline
from msfem.spaces.base import CoarseSpace
from msfem.stepping.clock import Moment
from msfem.writers.archive import UnreadableArchiveError, read_archive, write_archive


class Checkpoint:
    """Opens a folder for one run, and refuses it if it holds another.

    Attributes:
        saved: The moment and the notes of the last `save`; None if there was none.
    """

    def __init__(self, folder: Path, key: str) -> None:
        self._folder, self._key = folder, key
        self._frames = FramesOnDisk(folder)
        self.saved: tuple[Moment, dict[str, Any]] | None = None
        if (folder / "run.npz").exists():
            with _refusing():
                header, arrays = read_archive(folder / "run.npz")
            if header.get("key") != key:
                raise InputError(
                    f"checkpoint {folder} belongs to another problem, space or choice of steps; "
                    "give this run another folder, or delete that one"
                )
            self._frames.times = header["times"]
            self.saved = Moment(arrays["state"], **header["moment"]), header["notes"]

    def save_offline(self, offline: Offline) -> None:
        """Store the offline stage of a new run."""
        save_offline(self._folder / "offline.npz", self._key, offline)

    def load_offline(self, grids: Sequence[CoarseGrid], space: CoarseSpace) -> Offline:
        """The offline stage that the saved state refers to."""
        with _refusing():
            return load_offline(self._folder / "offline.npz", self._key, grids, space)

    def frames(self) -> Iterator[tuple[float, Array]]:
        """The time and coefficients of each frame up to the saved moment."""
        with _refusing():
            for index, t in enumerate(self._frames.times):
                yield t, self._frames[index]

    def add_frame(self, t: float, coefficients: Array) -> None:
        """Write a frame, which counts from the next `save` on."""
        self._frames.append(t, coefficients)

    def save(self, now: Moment, notes: dict[str, Any]) -> None:
        """Make `now` the moment to resume from."""
        moment = {name: getattr(now, name) for name in ("tick", "steps", "stride", "floors")}
        header = {"key": self._key, "times": self._frames.times, "moment": moment, "notes": notes}
        write_archive(self._folder / "run.npz", header, {"state": now.state})


@contextmanager
def _refusing() -> Iterator[None]:
    try:
        yield
    except UnreadableArchiveError as error:
        raise InputError(f"checkpoint: {error}; delete its folder to start again") from None
