"""Where the saved frames of a run are kept."""

import shutil
import tempfile
import weakref
from pathlib import Path

from msfem.arrays import Array
from msfem.writers.archive import read_archive, write_archive


class SavedFrames:
    """The times and coefficient vectors of the frames, in memory."""

    def __init__(self) -> None:
        self.times: list[float] = []
        self._vectors: list[Array] = []

    def append(self, time: float, coefficients: Array) -> None:
        """Save one more frame."""
        self._vectors.append(coefficients)
        self.times.append(time)

    def __getitem__(self, index: int) -> Array:
        return self._vectors[index]


class FramesOnDisk(SavedFrames):
    """The same on disk, so that memory does not grow with the number of frames."""

    def __init__(self, folder: Path | None = None) -> None:
        super().__init__()
        self._folder = folder or Path(tempfile.mkdtemp(prefix="msfem-"))
        if folder is None:
            weakref.finalize(self, shutil.rmtree, self._folder, ignore_errors=True)

    def append(self, time: float, coefficients: Array) -> None:
        write_archive(self._file(len(self.times)), {}, {"coefficients": coefficients})
        self.times.append(time)

    def __getitem__(self, index: int) -> Array:
        return read_archive(self._file(index))[1]["coefficients"]

    def _file(self, index: int) -> Path:
        return self._folder / f"frame-{index:06d}.npz"
