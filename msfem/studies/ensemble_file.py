"""The checkpoint of an ensemble: its tally, in one archive."""

import builtins
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from types import FunctionType
from typing import Any

import numpy as np

from msfem import exceptions
from msfem.exceptions import InputError, warn
from msfem.model.keywords import Request
from msfem.model.request import choices_of
from msfem.model.spaces import Spaces
from msfem.saving.checkpoint import reading
from msfem.saving.fingerprint import fingerprint
from msfem.saving.keys import differences, refusal, run_key
from msfem.studies.ensemble_result import Tally
from msfem.writers.archive import read_archive, write_archive

_BETWEEN_WRITES = 10  # times as long as the last one took
_TABLES, _BY_SPECIES = ("times", "mean", "squares"), ("snapshots", "pending")


class EnsembleFile:
    """Reads and writes `ensemble.npz` in a folder. More samples may follow those that it has."""

    def __init__(
        self, folder: Path, first: Request, spaces: Spaces, samples: list[Any], measure: Any
    ) -> None:
        choices: dict[str, Any] = {"space": spaces.named, "sampling": spaces.builder.sampling}
        choices |= choices_of(first.controller, first.goal) | {"measure": _described(measure)}
        choices["accuracy"] = first.goal and first.goal.accuracy
        self._key, self._samples = run_key(first.query, choices), list(map(fingerprint, samples))
        self._path, self._due, self._has_warned = folder / "ensemble.npz", 0.0, False

    def read(self) -> Tally | None:
        """Return the tally in the folder, if any; refuse that of another ensemble."""
        if not self._path.exists():
            return None
        with reading():
            header, arrays = read_archive(self._path)
        changed = differences(header["key"], self._key)
        changed += ["samples"] * (header["samples"] != self._samples[: len(header["samples"])])
        if changed:
            raise refusal(self._path.parent, changed)
        tally = Tally(_decoded(header["values"]), header["errors"])
        tally.failures = {
            k: _class(name, RuntimeError)(text) for k, name, text in header["failures"]
        }
        tally.warnings = {
            text: (_class(name, UserWarning), at) for text, name, at in header["warnings"]
        }
        vars(tally).update({name: arrays[name] for name in _TABLES})
        for kind in _BY_SPECIES:
            own = {name: arrays[f"{kind}.{k}"] for k, name in enumerate(header[kind])}
            setattr(tally, kind, own)
        return tally

    def write_if_due(self, tally: Tally) -> None:
        """Write the tally, unless that would take over a tenth of the time."""
        if time.monotonic() >= self._due:
            self.write(tally)

    def write(self, tally: Tally) -> None:
        """Write the tally. A full disk gives a warning, and the last one stays."""
        start, arrays = time.monotonic(), {name: getattr(tally, name) for name in _TABLES}
        header = {
            "key": self._key,
            "samples": self._samples[: len(tally.values)],
            "values": _encoded(tally.values),
            "errors": tally.errors,
            "failures": [(k, type(e).__name__, str(e)) for k, e in tally.failures.items()],
            "warnings": [(text, kind.__name__, at) for text, (kind, at) in tally.warnings.items()],
        }
        for kind in _BY_SPECIES:
            header[kind] = list(own := getattr(tally, kind))
            arrays |= {f"{kind}.{k}": fields for k, fields in enumerate(own.values())}
        try:
            write_archive(self._path, header, arrays)
        except OSError as error:
            if not self._has_warned:
                warn(f"the checkpoint {self._path} could not be written: {error}")
            self._has_warned = True
        self._due = time.monotonic() + _BETWEEN_WRITES * (time.monotonic() - start)


def _described(measure: Callable[..., Any] | None) -> Any:
    """Return a function's code, and the names, numbers and arrays that it reads."""
    if not isinstance(measure, FunctionType):
        return getattr(measure, "__name__", type(measure).__name__)
    read = [cell.cell_contents for cell in measure.__closure__ or ()]
    read += [measure.__globals__.get(name) for name in measure.__code__.co_names]
    read += measure.__defaults__ or ()
    return measure.__code__, [each for each in read if isinstance(each, str | float | np.ndarray)]


def _encoded(value: Any) -> Any:
    """Return a measured value in JSON's types, as an archive holds no pickle."""
    match value:
        case np.generic():
            return _encoded(value.item())
        case None | bool() | int() | float() | str():
            return value
        case list():
            return list(map(_encoded, value))
        case tuple():
            return {"tuple": _encoded(list(value))}
        case np.ndarray() if value.dtype.kind in "biuf":
            return {"array": [value.ravel().tolist(), value.dtype.str, value.shape]}
        case Mapping():
            return {"dict": _encoded(list(map(list, value.items())))}
    raise InputError(
        "with a checkpoint, measure must return numbers, text, arrays, or lists and dicts of "
        f"these; not a {type(value).__name__}"
    )


def _decoded(value: Any) -> Any:
    match value:
        case list():
            return list(map(_decoded, value))
        case {"tuple": items}:
            return tuple(_decoded(items))
        case {"array": [entries, dtype, shape]}:
            return np.array(entries, dtype).reshape(shape)
        case {"dict": items}:
            return dict(_decoded(items))
    return value


def _class(name: str, otherwise: type) -> Any:
    """Return the exception of msfem or of Python that has this name and takes a message."""
    found = getattr(exceptions, name, None) or getattr(builtins, name, None)
    is_plain = isinstance(found, type) and issubclass(found, Exception)
    return found if is_plain and not name.startswith(("Unicode", "ExceptionGroup")) else otherwise
