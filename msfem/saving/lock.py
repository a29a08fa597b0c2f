"""One run at a time on a checkpoint folder.

The lock is the operating system's, on an open file. So it ends with the process, however that
dies, and two threads exclude each other as two processes do.
"""

import errno
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

from msfem.exceptions import InputError, warn
from msfem.writers.atomic import writable_folder

_open_locks: set[BinaryIO] = set()


@contextmanager
def claimed(checkpoint: Any) -> Iterator[Path | None]:
    """The folder that a user's `checkpoint` argument names, if any, for this run alone."""
    if checkpoint is None:
        yield None
        return
    folder = writable_folder(checkpoint, "checkpoint")
    path = folder / ".msfem-lock"
    while not _is_at(file := _locked(path), path):  # the last holder has just deleted it
        _close(file)
    try:
        yield folder
    finally:
        if not file.closed:  # as it is in a forked child
            if sys.platform == "win32":  # where an open file cannot be deleted
                file.close()
            with suppress(OSError):
                path.unlink()
            _close(file)


def _locked(path: Path) -> BinaryIO:
    try:
        _open_locks.add(file := path.open("ab", buffering=0))
    except OSError as error:
        raise InputError(f"checkpoint: cannot write {path}: {error.strerror}") from None
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno in (errno.EAGAIN, errno.EACCES):
            _close(file)
            raise InputError(
                f"checkpoint {path.parent} is in use by another run; wait for that to end, or "
                "give this one another folder"
            ) from None
        warn(
            f"checkpoint {path.parent} cannot be locked on its file system ({error.strerror}); "
            "take care that no other run uses it at the same time"
        )
    return file


def _is_at(file: BinaryIO, path: Path) -> bool:
    try:
        return os.path.samestat(os.fstat(file.fileno()), path.stat())
    except FileNotFoundError:
        return False


def _close(file: BinaryIO) -> None:
    _open_locks.discard(file)
    file.close()


def _close_all() -> None:
    for file in list(_open_locks):
        _close(file)


if hasattr(os, "register_at_fork"):  # a child's copy would hold the lock after its parent's end
    os.register_at_fork(after_in_child=_close_all)
