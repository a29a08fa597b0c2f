"""Failed writes, as on a full disk. They are put off until the run has finished."""

from collections.abc import Callable
from typing import Any

from msfem.exceptions import warn


class WriteFailures:
    """The places that one call of `solve` or `steady` could not write to.

    A place gets no more writes after its first failure, so its files stay as they last were whole.
    """

    def __init__(self) -> None:
        self._causes: dict[str, tuple[int | None, str]] = {}

    def try_writing(self, place: str, write: Callable[..., object], *arguments: Any) -> bool:
        """Call `write` unless `place` has failed before, and return whether it has written."""
        if place not in self._causes:
            try:
                write(*arguments)
                return True
            except OSError as error:
                cause = f"{place} could not be written: {error.strerror or error}"
                self._causes[place] = error.errno, cause
            warn(f"{cause}; the run goes on without it")
        return False

    def raise_any(self, solution: Any) -> None:
        """Raise an `OSError` whose `solution` is the finished run, if any write has failed."""
        if self._causes:
            numbers, causes = zip(*self._causes.values(), strict=True)
            message = f"{'; '.join(causes)}. The run has finished, and is this error's `solution`"
            error: Any = OSError(message) if numbers[0] is None else OSError(numbers[0], message)
            error.solution = solution
            raise error
