"""numba's cache of machine code, keyed on all of a kernel's source and safe against damage.

numba alone looks only at the kernel's own file, and so would run old code after a helper in
another file has changed. It also fails on a damaged file, and on a full disk.
"""

import hashlib
import pickle
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from types import FunctionType, ModuleType
from typing import Any

import numpy as np
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.serialize import dumps
from numba.extending import is_jitted

_LIBRARIES = {"llvmlite", "numba", "numpy", "scipy", "skfem", *sys.stdlib_module_names}


class Address(int):
    """A place in memory. It differs by process, so kernels get it as an argument, not a global."""


def source_key(*modules: str) -> str:
    """A hash of the source and constants of these modules, and of all whose helpers they import.

    Take it while a kernel's module is imported, as an upgrade may replace the files later.
    """
    names, digest = list(modules), hashlib.sha256()
    for name in names:  # the list grows meanwhile
        module = sys.modules[name]
        digest.update(_source_hash(module))
        # numba compiles the value of a global into the code, wherever that value came from.
        constants = {k: v for k, v in vars(module).items() if k[:2] != "__" and _is_constant(v)}
        digest.update(repr({k: _in_full(v) for k, v in constants.items()}).encode())
        names += sorted(set(_suppliers(module)) - set(names))
    return digest.hexdigest()


class KernelCache(FunctionCache):
    """The cache of one kernel. An entry that cannot be read or written costs a compilation."""

    def __init__(self, function: Callable[..., Any], key: str) -> None:
        super().__init__(function)
        self._cache_file = _CheckedFiles(self.cache_path, self._impl.filename_base, key)

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError):
            super().save_overload(sig, data)


class _CheckedFiles(IndexDataCacheFile):
    """An index (`.nbi`), and files of machine code (`.nbc`) that each carry a checksum.

    The checksum covers the key too: numba writes the index first, so after a failed write a new
    index points to the old code.
    """

    def save(self, key: Any, data: Any) -> None:
        code = dumps(data)
        super().save(repr(key), (self._checksum(key, code), code))

    def load(self, key: Any) -> Any:
        with suppress(Exception):  # damage surfaces as any of a dozen types
            checksum, code = super().load(repr(key))
            if checksum == self._checksum(key, code):
                return pickle.loads(code)
        return None

    def _load_index(self) -> dict[str, str]:
        with suppress(Exception):
            return dict(super()._load_index())
        return {}

    def _checksum(self, key: Any, code: bytes) -> bytes:
        return hashlib.sha256(repr((self._source_stamp, key)).encode() + code).digest()


@cache
def _source_hash(module: ModuleType) -> bytes:
    file, loader = getattr(module, "__file__", None), module.__loader__
    with suppress(OSError):  # a frozen program has no source, and numba then keys on the program
        if file and hasattr(loader, "get_data"):
            return hashlib.sha256(loader.get_data(file)).digest()  # type: ignore[union-attr]
    return b""


def _suppliers(module: ModuleType) -> Iterator[str]:
    """The names of the modules whose code may become part of this module's kernels."""
    values = list(vars(module).values())
    # An intrinsic generates code in plain Python, so any function may take part in that.
    generates = any(_is_intrinsic(each) and each.__module__ == module.__name__ for each in values)
    for value in values:
        if isinstance(value, ModuleType):
            name = value.__name__
        elif is_jitted(value) or _is_intrinsic(value) or generates and type(value) is FunctionType:
            name = value.__module__
        else:
            continue
        if name.partition(".")[0] not in _LIBRARIES:
            yield name


def _is_intrinsic(value: Any) -> bool:
    return type(value).__module__ == "numba.core.extending"


def _is_constant(value: Any) -> bool:
    if isinstance(value, tuple):
        return all(map(_is_constant, value))
    is_plain = isinstance(value, int | float | complex | str | np.generic | np.ndarray)
    return is_plain and not isinstance(value, Address)


def _in_full(constant: Any) -> Any:
    """The constant with lists for arrays, whose `repr` would leave entries out."""
    if isinstance(constant, tuple):
        return tuple(map(_in_full, constant))
    return constant.tolist() if isinstance(constant, np.ndarray | np.generic) else constant
