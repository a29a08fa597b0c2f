"""The errors and the warning that msfem raises."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_collected = ContextVar[list[Warning] | None]("collected", default=None)


class InputError(ValueError):
    """An argument or a file is unusable; the message names it.

    Examples:
        >>> msfem.media.inclusions((8, 8), contrast=-1)
        Traceback (most recent call last):
        msfem.exceptions.InputError: contrast must be positive, not -1
    """


class TooLargeError(InputError):
    """The work would not fit in memory."""


class KeywordError(InputError, TypeError):
    """A function has no argument of that name."""


class SolverError(RuntimeError):
    """A run failed; the message says when, and what to try.

    Attributes:
        solution: The frames saved before the failure, or None if time stepping had not begun.

    Examples:
        >>> u = msfem.Species("u", initial=1.0, boundary=msfem.Neumann())
        >>> problem = msfem.Problem(msfem.box((2, 2)), [u], lambda u: u**2)  # u = 1 / (1 − t)
        >>> try:
        ...     msfem.solve(problem, 2.0, 1, integrator="backward-euler")
        ... except msfem.SolverError as error:
        ...     print(error.solution.times)
        [0.]
    """

    solution: Any = None


class NoSteadyStateError(InputError, SolverError):
    """The problem never settles. That may be known at once, or show only in the attempt."""


class LawError(InputError, SolverError):
    """A `Nonlinear` law gives what it must not. That may show at once, or only in the run."""


class AccuracyWarning(UserWarning):
    """A result misses its accuracy; the message gives the estimate, and what to try.

    Examples:
        >>> import warnings
        >>> problem = msfem.Problem(msfem.box((8, 8)), [msfem.Species("u", source=1.0)])
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     solution = msfem.steady(problem, space=msfem.PolynomialSpace(2))
        >>> caught[0].category.__name__
        'AccuracyWarning'
    """


@contextmanager
def collected_warnings() -> Iterator[list[Warning]]:
    """Put msfem's warnings in this thread into a list. `warnings.catch_warnings` is for all."""
    outside = _collected.set(found := list[Warning]())
    try:
        yield found
    finally:
        _collected.reset(outside)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the user's own line, however deep within msfem the cause is found."""
    if (found := _collected.get()) is not None:
        found.append(category(message))
        return
    level, frame = 1, inspect.currentframe()
    # The constructor of a dataclass is generated code, which has msfem's globals too.
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "msfem":
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)
