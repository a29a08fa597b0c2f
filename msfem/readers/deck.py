"""The syntax of Eclipse keyword files: keywords, records, comments and includes."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from msfem.exceptions import InputError
from msfem.readers import limits
from msfem.readers.text import NUMBER, plain_spaces, read_text

OPERATIONS = ("COPY", "MULTIPLY", "ADD", "EQUALS")

_TOKEN = re.compile(r"""--.*|'[^']*'|"[^"]*"|/.*|(?:(?!--)[^\s/])+""")
_KEYWORD = re.compile(r"[A-Za-z][A-Za-z0-9_+-]*")
_SKIPPED = {"SKIP": "ENDSKIP", "CARFIN": "ENDFIN", "RADFIN": "ENDFIN", "REFINE": "ENDFIN"}
_LAST = ("END", "SUMMARY", "SCHEDULE")
_OTHER_LISTS = ("REG", "VALUE", "OPERATE", "OPERATER", "COPYBOX")
_DEEPEST_INCLUDE = 32


class Keyword(NamedTuple):
    """A keyword and its records. The last record is what followed the last slash."""

    name: str
    records: list[list[str]]
    where: str


def keywords(path: Path) -> list[Keyword]:
    """The keywords that describe the main grid, in order, with includes expanded."""
    found: list[Keyword] = []
    until = None
    for where, tokens in _Lines().of(path, ()):
        first = tokens[0].upper()
        if until is not None:
            until = None if first == until else until
            continue
        if found and found[-1].name == "TITLE" and not found[-1].records[0]:
            tokens = ["title"]
        elif _starts_keyword(tokens, found[-1] if found else None):
            if first in _LAST:
                break
            until = _SKIPPED.get(first)
            found.append(Keyword(first, [[]], where))
            tokens = tokens[1:]
        for token in tokens if found else ():
            if token == "/":
                found[-1].records.append([])
            else:
                found[-1].records[-1].append(token.strip("'\""))
    return found


def _starts_keyword(tokens: list[str], current: Keyword | None) -> bool:
    if not _KEYWORD.fullmatch(tokens[0]) or NUMBER.fullmatch(tokens[0]):
        return False
    if current is None:
        return True
    *closed, unfinished = current.records
    if current.name.startswith("RPT") and not closed:
        return False
    if current.name in OPERATIONS or current.name.endswith(_OTHER_LISTS):
        # Records start with the name of an array, and an empty one ends the list.
        return bool(closed) and not unfinished and (not closed[-1] or len(tokens) == 1)
    return True


class _Lines:
    """The tokens of each line, through all includes, within the limits."""

    def __init__(self) -> None:
        self._files = self._size = 0

    def of(self, path: Path, parents: tuple[Path, ...]) -> Iterator[tuple[str, list[str]]]:
        lines = enumerate(self._read(path, parents).split("\n"), 1)
        skipping = False
        for number, line in lines:
            tokens = [t[0] if t[0] == "/" else t for t in _TOKEN.findall(line) if t[:2] != "--"]
            first = tokens[0].upper() if tokens else ""
            skipping = first == "SKIP" or (skipping and first != "ENDSKIP")
            if first == "ENDINC":
                return
            if first == "INCLUDE" and not skipping:
                rest = line.strip()[len(first) :].strip()
                while not rest or rest.startswith("--"):
                    rest = next(lines, (0, "/"))[1].strip()
                where = f"{path.name}, line {number}"
                yield from self.of(_included(rest, (*parents, path), where), (*parents, path))
                yield where, ["INCLUDE"]  # takes the slash, should that come on a later line
            elif tokens:
                yield f"{path.name}, line {number}", tokens

    def _read(self, path: Path, parents: tuple[Path, ...]) -> str:
        if any(path.samefile(parent) for parent in parents):
            raise InputError(f"{path.name} includes itself")
        self._files += 1
        if self._files > limits.MOST_INCLUDES or len(parents) > _DEEPEST_INCLUDE:
            raise InputError(
                f"the limit is {limits.MOST_INCLUDES} includes, nested {_DEEPEST_INCLUDE} deep"
            )
        text = plain_spaces(read_text(path))
        self._size += len(text)
        if self._size > limits.MOST_TEXT_BYTES:
            raise InputError(
                f"with its includes, it exceeds the limit of {limits.MOST_TEXT_BYTES:,} bytes"
            )
        return text


def _included(record: str, chain: tuple[Path, ...], where: str) -> Path:
    quoted = re.match(r"""(['"])(.*?)\1""", record)
    name = (quoted[2].strip() if quoted else record.split()[0].rstrip("/")).replace("\\", "/")
    # Eclipse resolves a path from the main file; some exporters, from the including one.
    for base in (chain[0], chain[-1]):
        if (path := base.parent / name).is_file():
            return path
    raise InputError(f"{where}: the included file {name!r} was not found")
