"""One kind of error for every way in which a file can be unreadable."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from msfem.arguments import as_path
from msfem.exceptions import InputError


@contextmanager
def reading(path: Any) -> Iterator[Path]:
    """The path of an existing file. Any failure in the block becomes an `InputError` naming it."""
    file = as_path(path, "path")
    try:
        if not file.is_file():
            raise InputError("it is not a file" if file.exists() else "there is no such file")
        yield file
    except InputError as error:
        raise InputError(f"cannot read {path}: {error}") from None
    except Warning:  # one that the user has made an error
        raise
    except Exception as error:  # libraries report damage in many types
        cause = f"{type(error).__name__}: {error}"
        raise InputError(f"cannot read {path}: {_diagnosis(error)} ({cause})") from error


def _diagnosis(error: Exception) -> str:
    match error:
        case PermissionError() | FileNotFoundError():
            return "a file cannot be opened"
        case MemoryError():
            return "it does not fit in memory"
        case ImportError():
            return "a library is missing; install msfem's extra `all`"
        case NotImplementedError():
            return "it uses a feature that is not supported"
    return "it is damaged"
