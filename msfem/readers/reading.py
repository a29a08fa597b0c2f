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
    except (Exception, SystemExit) as error:  # libraries report damage in many types; meshio exits
        cause = f"{type(error).__name__}: {error}"
        raise InputError(
            f"cannot read {path}: it is damaged, or in another format ({cause})"
        ) from error
