"""A hash of an object together with all of the user's code that it can reach."""

import ast
import importlib
import inspect
import sys
import textwrap
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

from msfem.exceptions import InputError
from msfem.saving.fingerprint import contents, fingerprint, is_library


def code_fingerprint(value: Any) -> str:
    """A hash of `value`, and of every member of each module of the user's that it leads to.

    A module enters as it was imported, and not by its file, which may have been edited since.
    """
    modules: list[ModuleType] = []

    def opened(part: Any) -> Any:
        if isinstance(part, ModuleType) and not is_library(part.__name__) and part not in modules:
            modules.append(part)
        if isinstance(part, type | FunctionType) and not is_library(part.__module__):
            home = sys.modules.get(part.__module__)
            # A class that a factory makes may hold values which are in no file.
            if home and _is_installed(home) and "<locals>" not in part.__qualname__:
                return home, part.__qualname__
            if isinstance(part, FunctionType):
                return contents(part), list(_imported_within(part))
        # A function behind `functools.cache`, `numba.njit` or `numpy.vectorize` has only a name.
        own = getattr(part, "__dict__", {})
        return contents(part), [own[key] for key in ("__wrapped__", "pyfunc") if key in own]

    def opened_if_possible(part: Any) -> Any:
        """A module may hold a lock or an open file that has nothing to do with the result."""
        try:
            return opened(part)
        except (InputError, ValueError):
            return type(part).__name__

    hashes = [fingerprint(value, opened)]
    for module in modules:  # the list grows meanwhile
        hashes.append(fingerprint(_members(module), opened_if_possible))
    return fingerprint(hashes)


def _members(module: ModuleType) -> Any:
    """What a module holds. An installed or a compiled one changes only with its files."""
    if _is_installed(module):
        return _installed_files(module.__name__.partition(".")[0])
    if _file(module).suffix in (".so", ".pyd"):
        return _file(module).read_bytes()
    return {k: v for k, v in vars(module).items() if callable(v) or not k.startswith("__")}


def _file(module: ModuleType) -> Path:
    return Path(getattr(module, "__file__", None) or "")


def _is_installed(module: ModuleType) -> bool:
    return not {"site-packages", "dist-packages"}.isdisjoint(_file(module).parts)


@cache
def _installed_files(package: str) -> list[tuple[str, int, int]]:
    """The name, size and time of each file with code, which every installation renews."""
    top = sys.modules[package]
    files = [file for folder in getattr(top, "__path__", ()) for file in Path(folder).rglob("*")]
    files = files or [_file(top)]
    code = {file: file.stat() for file in sorted(files) if file.suffix in (".py", ".so", ".pyd")}
    return [(file.name, stat.st_size, stat.st_mtime_ns) for file, stat in code.items()]


def _imported_within(function: FunctionType) -> Iterator[ModuleType]:
    """The modules that a function imports in its body, as they are among none of its globals."""
    try:
        tree = ast.parse(textwrap.dedent(inspect.getsource(function.__code__)))
    except Exception:  # it has no source, or is a lambda within a longer statement
        return
    for node in ast.walk(tree):
        names = []
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            parent = "." * node.level + (node.module or "")
            dot = "." * bool(node.module)
            names = [parent, *(f"{parent}{dot}{alias.name}" for alias in node.names)]
        for name in names:
            module = None
            if not is_library(name):
                with suppress(Exception):  # the name is no module, or that branch never runs
                    module = importlib.import_module(name, function.__globals__.get("__package__"))
            if module:
                yield module
