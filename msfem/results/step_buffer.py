"""Steps that observers have yet to see."""

import uuid
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from msfem.arrays import Array
from msfem.results.saved_frames import TEMPORARY, scratch_folder
from msfem.writers.archive import read_archive, write_archive
from msfem.writers.failures import WriteFailures

_MOST_IN_MEMORY = 20_000_000  # numbers

Step = tuple[float, Array]


class StepBuffer:
    """A queue of times and coefficients, whose older part may be in files.

    Args:
        failures: Notes a write that fails, after which the steps stay in memory.
        place: The name of the folder in such a note.
        stem: The start of the files' paths; None for a temporary folder.
        files: The names of those that it starts with.
    """

    def __init__(
        self,
        failures: WriteFailures,
        place: str = TEMPORARY,
        stem: Path | None = None,
        files: Sequence[str] = (),
    ) -> None:
        self._failures, self._place, self._stem = failures, place, stem
        self._files = [stem.with_name(name) for name in files] if stem else []
        self._latest: list[Step] = []

    def append(self, t: float, coefficients: Array) -> None:
        """Add a step."""
        self._latest.append((t, coefficients))
        if len(self._latest) * len(coefficients) > _MOST_IN_MEMORY:
            self.flush()

    def count(self) -> int:
        """The number of steps, for which it reads its files."""
        return len(self._latest) + sum(len(read_archive(file)[0]["times"]) for file in self._files)

    def flush(self) -> list[str]:
        """Write all steps to files, and give their names."""
        if self._latest:
            self._failures.try_writing(self._place, self._write)
        return [file.name for file in self._files]

    def batches(self) -> Iterator[list[Step]]:
        """Take out the steps, oldest first."""
        while self._files:
            header, arrays = read_archive(self._files.pop(0))
            yield list(zip(header["times"], arrays["steps"], strict=True))
        if self._latest:
            batch, self._latest = self._latest, []
            yield batch

    def _write(self) -> None:
        self._stem = self._stem or scratch_folder(self) / "steps"
        times, vectors = zip(*self._latest, strict=True)
        file = Path(f"{self._stem}-{uuid.uuid4().hex[:12]}.npz")
        write_archive(file, {"times": times}, {"steps": np.array(vectors)})
        self._files, self._latest = [*self._files, file], []
