"""Versioned archives of arrays: `.npz` files, which have checksums and hold no pickle."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from msfem.arrays import Array
from msfem.writers.atomic import replacing

FORMAT = 4
_READABLE = (2, 3, 4)


class UnreadableArchiveError(Exception):
    """The file is damaged, or has another format version."""


def write_archive(path: Path, header: Mapping[str, Any], arrays: Mapping[str, Any]) -> None:
    """Atomically write a JSON header, stamped with the format version, and arrays."""
    text = json.dumps({"format": FORMAT, "arrays": list(arrays), **header})
    with replacing(path) as temporary, temporary.open("wb") as file:
        np.savez(file, header=np.frombuffer(text.encode(), np.uint8), **arrays)


def read_archive(path: Path) -> tuple[dict[str, Any], dict[str, Array]]:
    """The header and the arrays."""
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            header = json.loads(archive["header"].tobytes())
            if header["format"] in _READABLE:
                return header, {name: archive[name] for name in header["arrays"]}
    except MemoryError:
        raise
    except Exception as error:  # damage surfaces as any of a dozen types
        raise UnreadableArchiveError(f"{path} is damaged ({error})") from error
    raise UnreadableArchiveError(
        f"{path} has format {header['format']}; this msfem reads up to {FORMAT}"
    )
