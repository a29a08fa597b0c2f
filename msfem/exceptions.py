"""The two errors that msfem raises."""

from typing import Any


class InputError(ValueError):
    """An argument or a file is unusable; the message names it."""


class SolverError(RuntimeError):
    """A run failed; the message says when, and what to try.

    Attributes:
        solution: The frames saved before the failure, or None if time stepping had not begun.
    """

    solution: Any = None
