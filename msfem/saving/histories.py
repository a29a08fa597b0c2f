"""The recorders' histories in a checkpoint, each with a description of what it records."""

import inspect
from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import product
from typing import Any

import numpy as np

from msfem.exceptions import InputError, warn
from msfem.registry import Strategy
from msfem.results.observers import Recorder
from msfem.saving.fingerprint import contents, fingerprint

Entry = dict[str, Any]


class Histories:
    """Gives each recorder the saved history that records the same, in whatever order they come.

    Args:
        saved: The `entries` that a checkpoint holds.
        steps_done: The number of steps, t = 0 included, that the recorders will not see again.
    """

    def __init__(
        self, recorders: Sequence[Recorder], saved: Sequence[Entry] = (), steps_done: int = 0
    ) -> None:
        self._recorders = recorders
        self._own = [_description(each) for each in recorders]
        self._unclaimed, matched = dict(enumerate(saved)), dict[int, Entry]()

        def preference(pair: tuple[int, int]) -> tuple[int, int]:
            own, entry = self._own[pair[0]], saved[pair[1]]
            return -entry.get("steps", 0), abs(entry.get("every", 1) - own["every"])

        for r, e in sorted(product(range(len(recorders)), range(len(saved))), key=preference):
            is_free = r not in matched and e in self._unclaimed
            if is_free and _fits(saved[e], recorders[r], self._own[r]):
                matched[r] = self._unclaimed.pop(e)
        self._gaps = []
        for r, (recorder, own) in enumerate(zip(recorders, self._own, strict=True)):
            if r in matched:
                recorder.from_checkpoint(matched[r]["history"])
                own["steps"] = matched[r].get("steps", steps_done)
                own["every"] = max(recorder.every, matched[r].get("every", 1))
            if own["steps"] < steps_done or own["every"] > recorder.every:
                self._gaps.append(own["label"].replace(";", ""))

    def entries(self, steps_shown: int) -> list[Entry]:
        """What a checkpoint keeps once the recorders have seen that many further steps."""
        current = [
            own | {"steps": own["steps"] + steps_shown, "history": recorder.to_checkpoint()}
            for recorder, own in zip(self._recorders, self._own, strict=True)
        ]
        return current + list(self._unclaimed.values())  # a later call may bring their recorders

    def warn_of_gaps(self) -> None:
        """Name, once, the recorders that lack a part of the run."""
        gaps, self._gaps = self._gaps, []
        if gaps:
            warn(
                f"the history of {', '.join(gaps)} has a gap, as the run resumes from a checkpoint "
                "that was made, at least in part, without such a recorder; for a whole history, "
                "give the run a new folder"
            )


def _description(recorder: Recorder) -> Entry:
    own = {"label": recorder._label(), "arguments": _arguments(recorder)}
    return own | {"every": recorder.every, "steps": 0}


def _fits(entry: Entry, recorder: Recorder, own: Entry) -> bool:
    """An entry of an older format lacks the arguments, and the label if a subclass wrote it."""
    if "label" not in entry:
        return type(recorder).to_checkpoint is not Recorder.to_checkpoint
    return all(entry.get(key, own[key]) == own[key] for key in ("label", "arguments"))


def _arguments(recorder: Recorder) -> str:
    """A hash of the arguments that it was made with, except for `every`."""
    positional, named = recorder._made_with
    with suppress(TypeError, InputError, RecursionError):
        bound = inspect.signature(recorder.__init__).bind(*positional, **named)  # type: ignore[misc]
        bound.apply_defaults()
        return fingerprint({k: _as_numbers(v) for k, v in bound.arguments.items()}, _opened)
    return ""


def _as_numbers(value: Any) -> Any:
    """The same numbers count as the same, in a list or in an array."""
    if isinstance(value, list | tuple | np.ndarray):
        with suppress(TypeError, ValueError):
            return np.asarray(value, float).squeeze()
    return value


def _opened(value: Any) -> Any:
    """A mesh or a solution enters by its class alone, as its caches fill while it is used."""
    if isinstance(value, Mapping):  # the arguments by name, or those in `**keywords`
        return sorted((str(key), each) for key, each in value.items() if key != "every")
    package = type(value).__module__.partition(".")[0]
    if package in ("msfem", "skfem") and not isinstance(value, Strategy):
        return type(value).__name__
    return contents(value)
