"""Writing a file such that a crash leaves either the old one or the new one."""

import os
import tempfile
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from io import BytesIO
from pathlib import Path
from typing import Any

from msfem.arguments import as_path
from msfem.exceptions import InputError

_PAUSES = (0.02, 0.05, 0.1, 0.3, 0.5, 1.0, 2.0)  # seconds


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary path beside `path`, which takes its place if the block succeeds."""
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{uuid.uuid4().hex[:12]}.partial")
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        _replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)


@contextmanager
def buffered(path: Path) -> Iterator[BytesIO]:
    """A file in memory, which replaces `path` if the block succeeds.

    It is for libraries that mishandle a full disk: HDF5 crashes, and Pillow misses a short write.
    """
    yield (buffer := BytesIO())
    with replacing(path) as temporary:
        temporary.write_bytes(buffer.getbuffer())


def _replace(temporary: Path, path: Path) -> None:
    """Windows refuses while another program has the old file open, mostly for a moment."""
    for pause in _PAUSES:
        with suppress(PermissionError):
            temporary.replace(path)
            return
        time.sleep(pause)
    temporary.replace(path)


def writable_folder(value: Any, name: str) -> Path:
    """Create a folder and prove that it takes files, before any work depends on that."""
    folder = as_path(value, name)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(f"{name}: cannot write to the folder {folder}: {error.strerror}") from None
    return folder
