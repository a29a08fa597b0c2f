"""Hashes of everything that a stored result depends on."""

import hashlib
import sys
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from msfem.exceptions import InputError


def fingerprint(value: Any, opened: Callable[[Any], Any] | None = None) -> str:
    """A hash of arrays, containers and objects, and of the code of users' classes and functions.

    `opened` says what an object consists of, in place of `contents`.
    """
    digest = hashlib.sha256()
    for piece in _pieces(value, opened or contents, {}):
        digest.update(piece.encode() + b"\0" if isinstance(piece, str) else piece)
    return digest.hexdigest()


def _pieces(value: Any, opened: Callable[[Any], Any], seen: dict[int, Any]) -> Iterator[Any]:
    if value is None or isinstance(value, int | float | complex | str | bytes | np.generic):
        yield repr(value.item() if isinstance(value, np.generic) else value)
    elif isinstance(value, np.ndarray) and value.dtype != object:
        yield f"{value.dtype.str}{value.shape}"
        yield np.ascontiguousarray(value).reshape(-1).view(np.uint8)
    elif isinstance(value, list | tuple):
        yield f"{len(value)} items"
        for item in value:
            yield from _pieces(item, opened, seen)
    elif id(value) in seen:
        yield f"again {list(seen).index(id(value))}"
    else:
        seen[id(value)] = value  # kept alive, so that its id stays its own
        yield from _pieces(opened(value), opened, seen)


def contents(value: Any) -> Any:
    """What an object's behaviour depends on."""
    match value:
        case Mapping():
            return sorted(value.items(), key=lambda item: str(item[0]))
        case set() | frozenset():
            return sorted(map(repr, value))
        case ModuleType():
            return value.__name__, str(getattr(value, "__version__", ""))
        case type() | FunctionType() if is_library(value.__module__):
            return value.__module__, value.__qualname__
        case type():
            members = {k: v for k, v in vars(value).items() if callable(v) or k[:2] != "__"}
            members.pop("_abc_impl", None)
            return value.__qualname__, value.__bases__, members
        case FunctionType():
            used = {
                k: value.__globals__[k] for k in _names(value.__code__) if k in value.__globals__
            }
            cells = [cell.cell_contents for cell in value.__closure__ or ()]
            return value.__code__, value.__defaults__, value.__kwdefaults__, cells, used
        case CodeType():
            return value.co_code, value.co_consts, value.co_names
        case MethodType():
            return value.__func__, value.__self__
        case classmethod() | staticmethod():
            return value.__func__
        case property():
            return value.fget
        case partial():
            return value.func, value.args, value.keywords
    try:
        return value.__reduce_ex__(2)[:3] if not hasattr(value, "__name__") else value.__name__
    except Exception as error:
        raise InputError(
            f"cache and checkpoint cannot tell whether {value!r} has changed"
        ) from error


def is_library(module: str | None) -> bool:
    """Whether the code of a module is known by its name alone."""
    package = (module or "").partition(".")[0]
    return package in ("msfem", "numpy", "scipy", "skfem") or package in sys.stdlib_module_names


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)
