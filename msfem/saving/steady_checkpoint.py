"""A folder from which a killed search for a steady state continues."""

import time
from contextlib import nullcontext
from functools import partial
from pathlib import Path

from msfem.multiscale.space import CoarseSpace
from msfem.saving import format_3
from msfem.saving.checkpoint import SECONDS_BETWEEN_SAVES, reading, refusal
from msfem.saving.keys import differences, run_key
from msfem.timestepping.query import Query
from msfem.timestepping.settling import Stage
from msfem.writers.archive import read_archive, write_archive
from msfem.writers.failures import WriteFailures


class SteadyCheckpoint:
    """Keeps the latest stage in `steady.npz`, as nodal values, which need no basis.

    Args:
        space: The one that the user named, if any.
    """

    def __init__(
        self, folder: Path, query: Query, space: CoarseSpace | None, failures: WriteFailures
    ) -> None:
        self._try_writing = partial(failures.try_writing, f"checkpoint {folder}")
        self._path, self._key = folder / "steady.npz", run_key(query, {"space": space})
        self._saved: tuple[str, Stage] | None = None
        self._saved_at = -float("inf")
        if (folder / "run.npz").exists():
            raise refusal(folder, ["being a run in time"])
        if self._path.exists():
            with reading():
                header, arrays = read_archive(self._path)
            is_old = header["format"] <= 3
            with format_3.as_released(query, folder) if is_old else nullcontext(query) as keyed:
                key = run_key(keyed, {"space": space}) if is_old else self._key
                if changed := differences(header["key"], key):
                    raise refusal(folder, changed)
            self._saved = header["space"], Stage(arrays["v"], header["dt"], header["steps"])

    def stage_on(self, space: CoarseSpace) -> Stage | None:
        """The saved stage, unless `auto` has since left its space."""
        return self._saved[1] if self._saved and self._saved[0] == str(space.name) else None

    def save(self, space: CoarseSpace, stage: Stage) -> None:
        """Write the stage if it is the last, or if the one before is some time ago."""
        if not stage.dt or time.monotonic() > self._saved_at + SECONDS_BETWEEN_SAVES:
            header = {
                "key": self._key,
                "space": str(space.name),
                "dt": stage.dt,
                "steps": stage.steps,
            }
            self._try_writing(write_archive, self._path, header, {"v": stage.v})
            self._saved_at = time.monotonic()
