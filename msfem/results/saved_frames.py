"""Where the saved frames of a run are kept."""

import os
import shutil
import tempfile
import weakref
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from msfem.arrays import Array
from msfem.writers.archive import read_archive, write_archive
from msfem.writers.failures import WriteFailures

TEMPORARY = "the temporary folder (TMPDIR)"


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
    """Frames in files whose paths start with `stem`, so that memory does not grow with them."""

    def __init__(self, stem: Path | None) -> None:
        super().__init__()
        self._stem = stem

    def append(self, time: float, coefficients: Array) -> None:
        write_archive(self._file(len(self.times)), {}, {"coefficients": coefficients})
        self.times.append(time)

    def __getitem__(self, index: Any) -> Any:
        return read_archive(self._file(range(len(self))[index]))[1]["coefficients"]

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy holds the frames itself, as the files may go with this object."""
        return SavedFrames, (), {"times": self.times, "_vectors": list(self)}

    def _file(self, index: int) -> Path:
        self._stem = self._stem or scratch_folder(self) / "frame"
        return Path(f"{self._stem}-{index:06d}.npz")


class TemporaryFrames(FramesOnDisk):
    """Frames in a temporary folder. Once a write fails there, the later ones stay in memory."""

    def __init__(self, failures: WriteFailures) -> None:
        super().__init__(None)
        self._failures = failures

    def append(self, time: float, coefficients: Array) -> None:
        if not self._failures.try_writing(TEMPORARY, super().append, time, coefficients):
            SavedFrames.append(self, time, coefficients)

    def __getitem__(self, index: Any) -> Any:
        index, on_disk = range(len(self))[index], len(self) - len(self._vectors)
        return super().__getitem__(index) if index < on_disk else self._vectors[index - on_disk]


def scratch_folder(owner: object) -> Path:
    """A temporary folder that lives as long as `owner` does in this process."""
    folder = Path(tempfile.mkdtemp(prefix="msfem-"))
    weakref.finalize(owner, _remove, folder, os.getpid())
    return folder


def _remove(folder: Path, creator: int) -> None:
    if os.getpid() == creator:  # a forked child has a copy of the owner, but not of the folder
        shutil.rmtree(folder, ignore_errors=True)
