"""The syntax of Abaqus input files: keyword lines, their data, and includes."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from msfem.arrays import Array
from msfem.exceptions import InputError
from msfem.readers import limits
from msfem.readers.text import numbers_in, read_text, whole

_COMMENT = re.compile(r"^[ \t]*\*\*.*\n?", re.M)
_INCLUDE = re.compile(r"^[ \t]*\*include\s*,\s*input\s*=(.*)", re.M | re.I)
_KEYWORD = re.compile(r"^[ \t]*\*((?:.*,[ \t]*\n(?=[ \t]*[A-Za-z ]+=))*.*)\n?", re.M)


class Card(NamedTuple):
    """A keyword in capitals and without spaces, its options likewise, and the lines below it."""

    name: str
    options: dict[str, str]
    data: str

    def rows(self) -> list[list[str]]:
        """The entries of each line."""
        lines = (line.strip().rstrip(",") for line in self.data.split("\n"))
        return [[entry.strip().strip('"') for entry in line.split(",")] for line in lines if line]

    def integers(self, data: str | None = None) -> Array:
        """Return all of the card's data, or the given part, as integers."""
        return whole(
            numbers_in(self.data if data is None else data, f"*{self.name}"), f"*{self.name}"
        )

    def option(self, key: str) -> str:
        """Return an option that the card must have."""
        if not self.options.get(key):
            raise InputError(f"*{self.name} needs {key}=")
        return self.options[key]


def cards(path: Path) -> Iterator[Card]:
    """Return the cards of a file and of all that it includes."""
    text, count, start = _plain(path), 0, 0
    while found := _INCLUDE.search(text, start):
        start, count = found.start(), count + 1
        text = text[:start] + _included(path, found[1]) + text[found.end() :]
        if count > limits.MOST_INCLUDES or len(text) > limits.MOST_TEXT_BYTES:
            raise InputError("its *INCLUDE files exceed the limit, or include themselves")
    _, *pieces = _KEYWORD.split(text)
    for line, data in zip(pieces[::2], pieces[1::2], strict=True):
        pairs = [entry.partition("=")[::2] for entry in line.split(",")]
        (name, _), *options = (("".join(k.split()).upper(), v.strip().strip('"')) for k, v in pairs)
        given = dict(options)
        is_elsewhere = "INPUT" in given and name in ("NODE", "ELEMENT")
        yield Card(name, given, _included(path, given["INPUT"]) if is_elsewhere else data)


def _plain(path: Path) -> str:
    return _COMMENT.sub("", read_text(path))


def _included(path: Path, name: str) -> str:
    if not (file := path.parent / name.strip().strip('"').replace("\\", "/")).is_file():
        raise InputError(f"the included file {name.strip()!r} was not found")
    return _plain(file).strip("\n")
