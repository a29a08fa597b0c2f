"""Offline stages kept on disk."""

import warnings
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path

from msfem.patches.grid import CoarseGrid
from msfem.projection.offline import Offline
from msfem.saving.fingerprint import fingerprint
from msfem.saving.offline_file import load_offline, save_offline
from msfem.spaces.base import CoarseSpace
from msfem.writers.archive import FORMAT, UnreadableArchiveError


def cached(
    folder: Path,
    key: str,
    grids: Sequence[CoarseGrid],
    space: CoarseSpace,
    build: Callable[[], Offline],
) -> Offline:
    """The entry for `key`; it is built and saved if it is missing or damaged."""
    key = fingerprint([key, _own_code()])
    path = folder / f"offline-v{FORMAT}-{key[:32]}.npz"
    if path.exists():
        try:
            return load_offline(path, key, grids, space)
        except UnreadableArchiveError as error:
            warnings.warn(f"the cache entry {error}; rebuilding it", stacklevel=2)
    offline = build()
    try:
        save_offline(path, key, offline)
    except OSError as error:  # a full disk must not cost the work just done
        warnings.warn(f"the cache entry {path} could not be written: {error}", stacklevel=2)
    return offline


@cache
def _own_code() -> str:
    """A hash of msfem's source, so that no entry outlives a change to the method."""
    return fingerprint(
        [file.read_bytes() for file in sorted(Path(__file__).parents[1].rglob("*.py"))]
    )
