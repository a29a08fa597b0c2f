"""Sharing factorisations among steps of different sizes."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from math import isclose, log

# γ / Δt, near which the solves are fewest, and the range in which a factorisation is reused.
_DIFFUSIVE, _CONVECTIVE = (0.2, 1 / 40, 4.1), (0.05, 1 / 90, 0.11)
_BORROWED_SHIFTS = (1 / 200, 20.0)  # such a range, where a rough result will do


def is_same(shift: float, other: float) -> bool:
    """Return whether two shifts differ only as equal steps between rounded times do."""
    return isclose(shift, other, rel_tol=1e-8)


@dataclass(eq=False)
class Shifts:
    """Chooses which M + γA a run factorises.

    Attributes:
        exponential: The shifts that `phi` has used so far.
        latest: The shift that was used last, by `phi` or by `solve`.
        borrowed: A shift whose factorisation another run has left, to be used where it can be.
        anchor: Within `aside`, the latest shift before it.
        convective: Whether fronts may be carried through many cells in a step.
    """

    exponential: list[float] = field(default_factory=list)
    latest: float = 0.0
    borrowed: float = 0.0
    anchor: float = 0.0
    convective: bool = False

    def lent(self, for_all: bool) -> "Shifts":
        """Return shifts for a run that shares these factorisations; `for_all` its step lengths."""
        borrowed = self.latest if for_all else 0.0
        return Shifts(list(self.exponential), borrowed=borrowed, convective=self.convective)

    @contextmanager
    def aside(self, anchor: float | None = None) -> Iterator[None]:
        """Let a step of an odd length iterate with this shift or the last, times a power of 16."""
        self.anchor = self.latest if anchor is None else anchor
        try:
            yield
        finally:
            self.latest, self.anchor = self.anchor or self.latest, 0.0

    def for_solve(self, shift: float) -> float:
        """Return the shift to factorise for a solve with M + `shift` · A."""
        self.latest = self.latest if is_same(shift, self.latest) else shift
        if self._borrows(shift):
            self.latest = self.borrowed
        elif self.anchor and shift > 0:
            self.latest = self.anchor * 16.0 ** round(log(shift / self.anchor, 16))
        return self.latest

    def for_phi(self, dt: float) -> float:
        """Return the shift to factorise for an exponential step of `dt`."""
        best, low, high = _CONVECTIVE if self.convective else _DIFFUSIVE
        usable = (shift for shift in self.exponential if low <= shift / dt <= high)
        shift = self.borrowed if self._borrows(dt) else next(usable, 0.0)
        if not shift:
            self.exponential.append(shift := best * dt)
        self.latest = shift
        return shift

    def _borrows(self, dt: float) -> bool:
        low, high = _BORROWED_SHIFTS
        return dt > 0 and low * dt <= self.borrowed <= high * dt
