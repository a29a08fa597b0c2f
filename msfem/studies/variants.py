"""A space with some options changed, made by calling its constructor again."""

import copy
import inspect
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from msfem.exceptions import InputError, warn
from msfem.limits import MOST_LEVEL, check_limit
from msfem.multiscale.edge.space import EdgeSpace
from msfem.multiscale.space import CoarseSpace
from msfem.registry import Strategy

_ABSENT = object()


class Variants:
    """Makes spaces that are like a template but for the options `varied`.

    The constructor's other arguments are read from the template's attributes of the same names.
    A trial call must then give the template back, so that no option is lost unnoticed. `cells` and
    `level` are set as attributes where the constructor does not take them or cannot be called.
    """

    def __init__(self, template: CoarseSpace, varied: Collection[str]) -> None:
        self._template, self._parameters = template, _parameters(type(template))
        settable = [name for name in ("cells", "level") if hasattr(template, name)]
        for name in varied:
            if name not in self._parameters and name not in settable:
                raise InputError(
                    f"{'levels' if name == 'level' else name} cannot be varied: {template!r} has "
                    f"no {name}. Its options are: {', '.join(self._parameters) or 'none'}"
                )
        self._passed = [name for name in varied if name in self._parameters]
        self._arguments: dict[str, Any] = {}
        self._trial: CoarseSpace | None = None
        if self._passed and (obstacle := self._recover_arguments()):
            complaint = (
                f"the constructor of {type(template).__name__} cannot be called again with other "
                f"{', '.join(self._passed)}: {obstacle}. Keep each of its arguments unchanged in "
                "an attribute of the same name"
            )
            if not set(varied) <= set(settable):
                raise InputError(f"{complaint}, or pass a list of spaces")
            warn(f"{complaint}. Until then, what it derives from them is not updated")
            self._passed = []

    def __call__(self, options: Mapping[str, Any]) -> CoarseSpace:
        """Return the space with these values of the varied options."""
        space = copy.copy(self._template)
        if passed := {name: options[name] for name in self._passed}:
            space = type(space)(**self._arguments | passed)
            vars(space).update(self._later_state(space))
        if "cells" in options and "cells" not in passed:
            space = space.with_cells(options["cells"])
        if "level" in options and "level" not in passed:
            vars(space)["level"] = options["level"]
            if isinstance(space, EdgeSpace):
                check_limit(options["level"], MOST_LEVEL, "level")
        return space

    def _recover_arguments(self) -> str | None:
        """Find the arguments that made the template, and return what prevents that, if anything."""
        kind, required = type(self._template), self._parameters
        kept = {name: _attribute(self._template, name) for name in required}
        unknown = [name for name in kept if kept[name] is _ABSENT]
        lost = [name for name in unknown if name not in self._passed]
        kept = {name: kept[name] for name in kept if name not in unknown}
        if missing := [name for name in lost if required[name]]:
            return f"it keeps no attribute {missing[0]!r}"
        if any(required[name] for name in unknown):  # no trial can be made
            self._arguments = kept
            return f"it keeps no attribute {lost[0]!r}" if lost else None
        self._arguments = {name: kept[name] for name in kept if required[name]}
        try:
            trial = kind(**self._arguments)
            # An argument is left out where its default serves, which may follow the varied ones.
            for name, value in kept.items():
                if not _equal(_attribute(trial, name), value):
                    self._arguments[name] = value
                    trial = kind(**self._arguments)
        except Exception as error:
            return f"given its own attributes, it raises {error!r}"
        altered = [name for name in kept if not _equal(_attribute(trial, name), kept[name])]
        if others := [name for name in altered if name not in self._passed]:
            return f"its attribute {others[0]!r} is not what it was given"
        if lost and not _equal(trial, self._template):
            return f"it keeps no attribute {lost[0]!r}"
        self._trial = None if altered or unknown else trial
        return None

    def _later_state(self, space: CoarseSpace) -> dict[str, Any]:
        """Return what the template gained after it was made, such as snapshots.

        What the new options change is left out, and so is what a cached property has stored.
        """
        if self._trial is None:
            return {}
        made, new = vars(self._trial), vars(space)
        return {
            name: value
            for name, value in vars(self._template).items()
            if not _equal(value, made.get(name, _ABSENT))
            and _equal(new.get(name, _ABSENT), made.get(name, _ABSENT))
            and not hasattr(inspect.getattr_static(type(space), name, None), "__get__")
        }


def _parameters(kind: type) -> dict[str, bool]:
    """Return whether each argument of a constructor is required; `**` leads on to the base's."""
    found: dict[str, bool] = {}
    constructors = [
        vars(base)["__init__"] for base in kind.__mro__[:-1] if "__init__" in vars(base)
    ]
    for depth, constructor in enumerate(constructors):
        own = list(inspect.signature(constructor).parameters.values())[1:]
        for each in own:
            if each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY):
                found.setdefault(each.name, depth == 0 and each.default is each.empty)
        if not any(each.kind is each.VAR_KEYWORD for each in own):
            break
    return found


def _attribute(space: CoarseSpace, name: str) -> Any:
    return getattr(space, name, getattr(space, f"_{name}", _ABSENT))


def _is_plain_object(value: Any) -> bool:
    """Return whether a value is an instance of a Python class that has no equality of its own."""
    return (
        type(value).__eq__ is object.__eq__ and hasattr(value, "__dict__") and not callable(value)
    )


def _equal(first: Any, second: Any) -> bool:
    """Return whether two attributes are known to be equal."""
    if first is second:
        return True
    try:
        if isinstance(first, Strategy) or _is_plain_object(first):
            return type(first) is type(second) and _equal(vars(first), vars(second))
        if isinstance(first, dict) and isinstance(second, dict):
            return first.keys() == second.keys() and all(_equal(first[k], second[k]) for k in first)
        if isinstance(first, list | tuple) and isinstance(second, list | tuple):
            return len(first) == len(second) and all(map(_equal, first, second))
        return np.array_equal(first, second)
    except (RecursionError, TypeError, ValueError):
        return False
