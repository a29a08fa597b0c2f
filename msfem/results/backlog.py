"""Steps that observers have yet to see."""

import uuid
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from msfem.arrays import Array
from msfem.results.saved_frames import scratch_folder
from msfem.writers.archive import read_archive, write_archive

_MOST_IN_MEMORY = 20_000_000  # numbers

Step = tuple[float, Array]


class Backlog:
    """A queue of times and coefficients, whose older part may be in files.

    Args:
        folder: Where the files go; None for a temporary folder.
        files: The names of those that it starts with.
    """

    def __init__(self, folder: Path | None, files: Sequence[str] = ()) -> None:
        self._folder, self._files = folder, list(files)
        self._latest: list[Step] = []

    def append(self, t: float, coefficients: Array) -> None:
        """Add a step."""
        self._latest.append((t, coefficients))
        if len(self._latest) * len(coefficients) > _MOST_IN_MEMORY:
            self.flush()

    def flush(self) -> list[str]:
        """Write all steps to files, and give their names."""
        if self._latest:
            self._folder = self._folder or scratch_folder(self)
            times, vectors = zip(*self._latest, strict=True)
            name = f"steps-{uuid.uuid4().hex[:12]}.npz"
            write_archive(self._folder / name, {"times": times}, {"steps": np.array(vectors)})
            self._files, self._latest = [*self._files, name], []
        return self._files

    def batches(self) -> Iterator[list[Step]]:
        """Take out the steps, oldest first."""
        while self._files and self._folder:
            header, arrays = read_archive(self._folder / self._files.pop(0))
            yield list(zip(header["times"], arrays["steps"], strict=True))
        if self._latest:
            batch, self._latest = self._latest, []
            yield batch
