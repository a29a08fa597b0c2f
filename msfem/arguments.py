"""Checks on the arguments that users pass."""

import inspect
import math
import os
import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import partial
from numbers import Integral, Real
from pathlib import Path
from types import FunctionType, MethodType
from typing import Any, Literal, TypeAlias
from weakref import WeakKeyDictionary

import numpy as np

from msfem.arrays import Array
from msfem.exceptions import InputError, KeywordError, warn

Sign: TypeAlias = Literal["finite", "positive", "non-negative"]

_signatures = WeakKeyDictionary[Callable[..., Any], inspect.Signature]()

# A capital T is a temperature more often than not.
_TIME_NAME = re.compile(
    r"_+|_*(tt?|tau|τ|now|when|\w*[tT]ime\w*|(sec|second|minute|hour|day|week|month|year)s?)"
    r"(\d*|_\w*)"
)

_MASK_HINT = (
    ". If those places are no part of the domain, leave them out with msfem.box(..., mask=), "
    "and give them any positive number"
)


def finite_number(value: Any, name: str) -> float:
    """`value` as a float."""
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}")
    return float(value)


def positive_number(value: Any, name: str) -> float:
    """`value` as a float above zero."""
    if finite_number(value, name) <= 0:
        raise InputError(f"{name} must be positive, not {value!r}")
    return float(value)


def whole_number(value: Any, name: str, minimum: int = 1) -> int:
    """`value` as an int of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise InputError(f"{name} must be an integer of at least {minimum}, not {value!r}")
    return int(value)


def per_axis(value: Any, dim: int, name: str) -> tuple[Any, ...]:
    """One entry per axis, from a sequence or from a single value."""
    entries = (value,) * dim if np.ndim(value) == 0 else tuple(value)
    if len(entries) != dim:
        raise InputError(f"{name} has {len(entries)} entries, but the mesh has {dim} axes")
    return entries


def length_of(value: Any) -> int:
    """The number of entries of an array, a list or a range, found without a copy; else 1."""
    if isinstance(value, range):  # `len` overflows on a very long one
        return max(0, -((value.start - value.stop) // value.step))
    return len(value) if isinstance(value, Sequence) else math.prod(getattr(value, "shape", ()))


def real_array(value: Any, name: str) -> Array:
    """`value` as a float array; text, complex numbers, masked and ragged data are refused."""
    if np.ma.is_masked(value):
        raise InputError(f"{name} must hold real numbers, not a masked array{_MASK_HINT}")
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "biuf" or array.size == 0:
        found = " ".join(repr(value).split())[:60]
        raise InputError(f"{name} must hold real numbers, not {found}")
    return array.astype(float, copy=False)


def check_values(values: Array, name: str, sign: Sign, points: Array | None = None) -> None:
    """Refuse bad values, giving their count and the first one's index or point."""
    good = np.isfinite(values)
    if sign != "finite":
        good &= values > 0 if sign == "positive" else values >= 0
    if good.all():
        return
    demand = f"{name} must be " + ("finite" if sign == "finite" else f"{sign} and finite")
    if values.ndim == 0:
        raise InputError(f"{demand}, not {values}")
    first = tuple(int(i) for i in np.unravel_index(np.argmin(good), values.shape))
    where = f"index {first}"
    if points is not None:
        where = f"x = ({', '.join(f'{axis[first]:.6g}' for axis in points)})"
    holes = values.ndim > 1 and (np.isnan(values[first]) or values[first] == 0)
    raise InputError(
        f"{demand}, but {np.count_nonzero(~good)} of its {values.size} values are not; "
        f"the first is {values[first]} at {where}{_MASK_HINT if holes else ''}"
    )


def unknown_name(what: str, name: Any, known: Iterable[Any]) -> InputError:
    """The error for a misspelt name, listing the valid ones."""
    choices = ", ".join(sorted(map(str, known))) or "none"
    return InputError(f"unknown {what} {name!r}; the valid names are: {choices}")


def refuse_unknown(keywords: Iterable[str], *functions: Callable[..., Any]) -> None:
    """Refuse a keyword that none of the functions names, listing those that they do."""
    parameters = (each for f in functions for each in inspect.signature(f).parameters.values())
    known = {each.name for each in parameters if each.kind is not each.VAR_KEYWORD} - {"self"}
    for keyword in sorted(set(keywords) - known):
        raise KeywordError(
            *unknown_name(f"keyword of {functions[0].__qualname__}:", keyword, known).args
        )


def arity(function: Callable[..., Any], expected: tuple[str, ...], name: str) -> int:
    """How many of the arguments `expected`, such as `("x", "t")`, a user's function takes."""
    try:
        parameters = list(signature_of(function).parameters.values())
    except (TypeError, ValueError):  # compiled functions have no signature
        return 1
    positional = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    if not positional and any(p.kind is p.VAR_POSITIONAL for p in parameters):
        return len(expected)
    count = min(max(1, sum(p.default is p.empty for p in positional)), len(positional))
    while count < min(len(positional), len(expected)) and positional[count].name == expected[count]:
        count += 1
    taken = [p.name for p in positional[:count]]
    # f(x, y) or f(u, t) would run, with the wrong quantity in the second argument.
    misplaced = any(
        (given in ("t", "time") and wanted != "t") or (given == "y" and wanted == "t")
        for given, wanted in zip(taken, expected, strict=False)
    )
    if misplaced or not 1 <= count <= len(expected):
        forms = " or ".join(f"f({', '.join(expected[: n + 1])})" for n in range(len(expected)))
        raise InputError(f"{name} must be {forms}, not f({', '.join(taken)})")
    return count


def signature_of(function: Callable[..., Any]) -> inspect.Signature:
    """Return `inspect.signature`, cached for plain functions and classes.

    Each time step and each sample of a study asks again, and inspecting often costs more than the
    call itself. Other callables are not cached, as they may be unhashable.
    """
    if not isinstance(function, FunctionType | type):
        return inspect.signature(function)
    if function not in _signatures:
        _signatures[function] = inspect.signature(function)
    return _signatures[function]


def as_path(value: Any, name: str) -> Path:
    """A user's path argument, made absolute."""
    if not isinstance(value, str | os.PathLike):
        raise InputError(f"{name} must be a path, not {value!r}")
    return Path(value).expanduser().absolute()


def warn_of_time_argument(
    function: Callable[..., Any], expected: tuple[str, ...], name: str
) -> None:
    """Warn if a function would get the time in an argument that is not named like one."""
    if expected[arity(function, expected, name) - 1] != "t":
        return
    # The one argument of a library's interpolant or ufunc has a name of the library's choice.
    if len(expected) == 1 and not isinstance(function, FunctionType | MethodType | partial):
        return
    with suppress(TypeError, ValueError, IndexError):  # compiled functions have no signature
        given = list(signature_of(function).parameters.values())[len(expected) - 1]
        if given.kind is given.POSITIONAL_OR_KEYWORD and not _TIME_NAME.fullmatch(given.name):
            warn(
                f"{name} gets the time as its argument {given.name!r}, since it is called as "
                f"f({', '.join(expected)}). If the time is meant, name the argument t. "
                "Such a function cannot depend on u; write a reaction or a Nonlinear, whose first "
                "argument holds all species"
            )
