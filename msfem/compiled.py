"""Plain loops that numba compiles on first use, keeps on disk, and runs without the GIL.

A kernel's annotations are its one signature. Arrays that it reads are converted to that type, so
nothing is compiled twice; those that it writes must have it already.
"""

import operator
import os
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from typing import Annotated, Any, NamedTuple, TypeAlias, TypeVar, cast, get_args, get_type_hints

import numba
import numpy as np
from numpy.typing import NDArray

from msfem.exceptions import InputError
from msfem.kernel_cache import KernelCache, source_key

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}
LOADERS: dict[str, list[Callable[[], None]]] = {}  # by module; each compiles or loads a kernel
_compiling = threading.Lock()
_seconds: list[float] = []

if hasattr(os, "register_at_fork"):  # a child would wait for ever on a lock that a thread held
    os.register_at_fork(
        before=_compiling.acquire,
        after_in_parent=_compiling.release,
        after_in_child=_compiling.release,
    )


class _Kind(NamedTuple):
    dtype: Any
    ndim: int
    read_only: bool = True


Floats: TypeAlias = Annotated[NDArray[Any], _Kind(np.float64, 1)]
Table: TypeAlias = Annotated[NDArray[Any], _Kind(np.float64, 2)]
Ints: TypeAlias = Annotated[NDArray[Any], _Kind(np.int64, 1)]
IntTable: TypeAlias = Annotated[NDArray[Any], _Kind(np.int32, 2)]
Addresses: TypeAlias = Annotated[NDArray[Any], _Kind(np.int64, 2)]  # the table of a `PointerTable`
# Unsigned, so that indexing with them needs no test for a negative value.
Indices: TypeAlias = Annotated[NDArray[Any], _Kind(np.uint32, 1)]
OutFloats: TypeAlias = Annotated[NDArray[Any], _Kind(np.float64, 1, False)]
OutTable: TypeAlias = Annotated[NDArray[Any], _Kind(np.float64, 2, False)]
OutInts: TypeAlias = Annotated[NDArray[Any], _Kind(np.int64, 1, False)]
OutIndices: TypeAlias = Annotated[NDArray[Any], _Kind(np.int32, 1, False)]


def kernel(function: Function) -> Function:
    """Compile a loop that Python calls, with positional arguments.

    A call goes straight to the machine code. numba's dispatcher would first make a numba type for
    each argument, outside any lock. If two threads make the same type at once, it gets two
    different codes, and the kernel's signature never matches again.
    """
    kinds = [
        get_args(hint)[1] if get_args(hint) else hint
        for name, hint in get_type_hints(function, include_extras=True).items()
        if name != "return"
    ]
    dispatcher: Any = numba.njit(function, nogil=True, fastmath={"contract"}, **_OPTIONS)
    key, converters = source_key(function.__module__, __name__), list(map(_converter, kinds))
    machine_code: Any = None

    def load() -> None:
        nonlocal machine_code
        if dispatcher is function:
            raise InputError(
                "msfem's loops run only as numba compiles them, but NUMBA_DISABLE_JIT is set; "
                "unset that environment variable"
            )
        with _compiling:
            if machine_code is None:
                start = time.perf_counter()
                with suppress(RuntimeError, OSError):  # no folder can be written
                    dispatcher._cache = KernelCache(function, key)
                machine_code = dispatcher.compile(tuple(map(_numba_type, kinds)))
                _seconds.append(time.perf_counter() - start)

    @wraps(function)
    def call(*arguments: Any) -> Any:
        if machine_code is None:
            load()
        return machine_code(*map(operator.call, converters, arguments))

    LOADERS.setdefault(function.__module__, []).append(load)
    return cast(Function, call)


def compile_time() -> float:
    """Return the seconds that this process has spent on compiling kernels, or on loading them."""
    return sum(_seconds)


def helper(function: Function, freedoms: tuple[str, ...] = ("contract",)) -> Function:
    """Compile a function that only kernels call. It makes no array, so counts no references."""
    options: dict[str, Any] = {"no_cpython_wrapper": True, "forceinline": True, "_nrt": False}
    return cast(Function, numba.njit(function, fastmath=set(freedoms), **options, **_OPTIONS))


def summing(function: Function) -> Function:
    """Compile a `helper` that may add in any order: faster for dense sums, slower for sparse."""
    return helper(function, ("contract", "reassoc"))


def array_at(context: Any, builder: Any, kind: Any, address: Any, *axes: tuple[Any, Any]) -> Any:
    """Return, in an intrinsic, a view of some memory. Each axis is a length and a step."""
    array = context.make_array(kind)(context, builder)
    itemsize = context.get_constant(numba.intp, kind.dtype.bitwidth // 8)
    shape, steps = zip(*axes, strict=True)
    strides = [builder.mul(step, itemsize) for step in steps]
    layout = {"shape": list(shape), "strides": strides, "itemsize": itemsize, "meminfo": None}
    context.populate_array(array, data=builder.bitcast(address, array.data.type), **layout)
    return array._getvalue()


def _numba_type(kind: Any) -> Any:
    if not isinstance(kind, _Kind):
        return {int: numba.int64, float: numba.float64, bool: numba.boolean}[kind]
    return numba.types.Array(numba.from_dtype(kind.dtype), kind.ndim, "C", kind.read_only)


def _converter(kind: Any) -> Callable[[Any], Any]:
    """Return a function that gives an argument its exact type, as machine code checks nothing."""
    if not isinstance(kind, _Kind):
        return kind
    dtype, ndim, read_only = np.dtype(kind.dtype), *kind[1:]
    is_unsigned = dtype == np.uint32

    def converted(value: Any) -> Any:
        if is_unsigned and value.itemsize == 4:
            value = value.view(dtype)
        array = np.ascontiguousarray(value, dtype)
        if array.ndim != ndim:
            raise TypeError(f"a kernel got an array of {array.ndim} axes in place of {ndim}")
        return array

    def checked(value: Any) -> Any:
        array = np.asarray(value)
        if array.dtype != dtype or array.ndim != ndim or not array.flags.carray:
            raise TypeError(
                f"a kernel needs a writable and contiguous array of {dtype} with {ndim} axes"
            )
        return array

    return converted if read_only else checked
