"""The syntax of Eclipse keyword files: keywords, records, comments and includes."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from msfem.exceptions import InputError, warn
from msfem.readers import limits
from msfem.readers.text import NUMBER, plain_spaces, read_text

OPERATIONS = ("COPY", "MULTIPLY", "ADD", "EQUALS")
REPEAT = re.compile(r"(\d{1,30})\*(.*)", re.A)

_TOKEN = re.compile(r"""--.*|'[^']*'|"[^"]*"|/.*|(?:(?!--)[^\s/,])+""")
_KEYWORD = re.compile(r"[A-Za-z][A-Za-z0-9_+-]*")
_ALIASES = {"PERMR": "PERMX", "PERMTHT": "PERMY"}
_LOCAL_GRIDS = ("CARFIN", "RADFIN", "RADFIN4", "REFINE")
_LAST = ("END", "SUMMARY", "SCHEDULE")
# Their records start with a name, and an empty one ends the list.
_LISTS = re.compile(
    r"COPY|MULTIPLY|ADD|EQUALS|\w+(REG|VALUE)|OPERATER?|COPYBOX|FAULTS|MULTFLT|THPRESFT|PATHS"
)
_REPORTS_WITHOUT_DATA = ("RPTRUNSP", "RPTONLY", "RPTONLYO")
_UNITS = ("GRIDUNIT", "MAPUNITS")
_DEEPEST_INCLUDE = 32


class Keyword(NamedTuple):
    """A keyword and its records. The last record is what followed the last slash."""

    name: str
    records: list[list[str]]
    where: str


def is_deck(text: str, is_named_so: bool) -> bool:
    """Whether a text has a keyword and the slash that ends one; either, if its suffix says so."""
    word = r"[A-Za-z]\w+" if is_named_so else r"[A-Z][A-Z0-9_]{1,15}"
    has_keyword = re.search(rf"^[ \t]*(?!(?i:nan|inf)\b){word}(\s|--|$)", text, re.M)
    has_slash = "/" in text and re.search(r"(^|[\s\d*'])/[ \t]*(--|$)", text, re.M)
    return bool(has_keyword and (has_slash or is_named_so))


def canonical(name: str) -> str:
    """The name of an array or a keyword. Of a longer one, simulators read eight letters."""
    name = name.strip().upper()
    return _ALIASES.get(name, name[:8] if _LISTS.fullmatch(name[:8]) else name)


def keywords(path: Path) -> list[Keyword]:
    """The keywords that describe the main grid, in order, with includes expanded."""
    found: list[Keyword] = []
    is_local = False
    for where, tokens in _Lines(found).of(path, ()):
        if is_local:
            is_local = tokens[0].upper() != "ENDFIN"
            continue
        if _starts_keyword(tokens, found[-1] if found else None):
            if (name := canonical(tokens[0])) in _LAST:
                break
            is_local = name in _LOCAL_GRIDS
            found.append(Keyword(name, [[]], where))
            tokens = tokens[1:] if _are_data(name, tokens[1:]) else []
            if name in OPERATIONS and tokens[1:] and tokens[-1] == "/":
                warn(
                    f"{where}: the record beside {name} is applied, though simulators pass over it"
                )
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
    *closed, unfinished = current.records[-2:]
    is_report = current.name.startswith("RPT") and current.name not in _REPORTS_WITHOUT_DATA
    if is_report or current.name in _UNITS:  # their one record is of words
        return bool(closed)
    if _LISTS.fullmatch(current.name):
        return bool(closed) and not unfinished and (not closed[-1] or len(tokens) == 1)
    return True


def _are_data(name: str, rest: list[str]) -> bool:
    """Whether what follows a keyword on its own line is its data, and no remark."""
    numbers = [
        token == "/" or bool(NUMBER.fullmatch(token) or REPEAT.fullmatch(token)) for token in rest
    ]
    if rest[-1:] != ["/"]:
        return all(numbers)
    if _LISTS.fullmatch(name):
        return name not in OPERATIONS or all(numbers[1 + (name == "COPY") :])
    return name.startswith(("RPT", *_UNITS)) or all(numbers[:3])


class _Lines:
    """The tokens of each line, through all includes, within the limits.

    Args:
        found: The keywords so far, for the aliases of paths.
    """

    def __init__(self, found: list[Keyword]) -> None:
        self._found, self._files, self._size, self._skipping = found, 0, 0, False

    def of(self, path: Path, parents: tuple[Path, ...]) -> Iterator[tuple[str, list[str]]]:
        lines = enumerate(self._read(path, parents).split("\n"), 1)
        title_at = 0
        for number, line in lines:
            tokens = [t[0] if t[0] == "/" else t for t in _TOKEN.findall(line) if t[:2] != "--"]
            if not tokens:
                continue
            first, where = tokens[0].upper(), f"{path.name}, line {number}"
            is_title, title_at = title_at and (number == title_at or len(tokens) > 1), 0
            if is_title or first == "SKIP300":  # that block is skipped by another simulator
                continue
            if self._skipping or first in ("SKIP", "SKIP100", "ENDSKIP"):
                self._skipping = first != "ENDSKIP"
            elif first == "ENDINC":
                return
            elif first == "INCLUDE":
                rest = line.strip()[len(first) :].strip()
                rest = rest if re.match(r"""['"]|[^\s/-]\S*(\.\w+\s*$|\s*/)""", rest) else ""
                while not rest or rest.startswith("--"):
                    rest = next(lines, (0, "/"))[1].strip()
                chain = (*parents, path)
                yield from self.of(self._included(rest, chain, where), chain)
                yield where, ["INCLUDE"]  # takes the slash, should that come on a later line
            else:
                title_at = (number + 1) * (first == "TITLE")
                yield where, tokens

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

    def _included(self, record: str, chain: tuple[Path, ...], where: str) -> Path:
        quoted = re.match(r"""(['"])(.*?)\1""", record)
        name = quoted[2].strip() if quoted else record.split()[0].rstrip("/")
        paths = (record for each in self._found if each.name == "PATHS" for record in each.records)
        aliases = {record[0]: record[1] for record in paths if len(record) > 1}
        name = re.sub(r"\$([\w-]+)", lambda alias: aliases.get(alias[1], alias[0]), name)
        # Eclipse resolves a path from the main file; some exporters, from the including one.
        for base in (chain[0], chain[-1]):
            if (path := base.parent / name.replace("\\", "/")).is_file():
                return path
        raise InputError(f"{where}: the file {name!r} of INCLUDE was not found")
