"""Where the saved frames of a run are kept."""

import shutil
import tempfile
import weakref
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from msfem.arrays import Array
from msfem.writers.archive import read_archive, write_archive


class SavedFrames(Sequence[Array]):
    """The times and coefficient vectors of the frames, in memory."""

    def __init__(self) -> None:
        self.times: list[float] = []
        self._vectors: list[Array] = []

    def append(self, time: float, coefficients: Array) -> None:
        """Save one more frame."""
        self._vectors.append(coefficients)
        self.times.append(time)

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, index: Any) -> Any:
        return self._vectors[index]


class FramesOnDisk(SavedFrames):
    """The same on disk, so that memory does not grow with the number of frames."""

    def __init__(self, folder: Path | None = None) -> None:
        super().__init__()
        self._folder = folder or scratch_folder(self)

    def append(self, time: float, coefficients: Array) -> None:
        write_archive(self._file(len(self.times)), {}, {"coefficients": coefficients})
        self.times.append(time)

    def __getitem__(self, index: Any) -> Any:
        return read_archive(self._file(range(len(self))[index]))[1]["coefficients"]

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy holds the frames itself, as the folder goes with this object."""
        return SavedFrames, (), {"times": self.times, "_vectors": list(self)}

    def _file(self, index: int) -> Path:
        return self._folder / f"frame-{index:06d}.npz"


def scratch_folder(owner: object) -> Path:
    """A temporary folder that lives as long as `owner`."""
    folder = Path(tempfile.mkdtemp(prefix="msfem-"))
    weakref.finalize(owner, shutil.rmtree, folder, ignore_errors=True)
    return folder
