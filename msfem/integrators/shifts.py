"""Sharing factorisations among steps of different sizes."""

from dataclasses import dataclass, field

_SHIFT = 0.2  # γ / Δt, near which the solves are fewest
_USABLE_SHIFTS = (1 / 40, 4.1)  # a factorisation is reused while γ / Δt stays in this range
_BORROWED_SHIFTS = (1 / 200, 20.0)  # likewise, where a rough result will do


@dataclass(eq=False)
class Shifts:
    """Chooses which M + γA a run factorises.

    Attributes:
        exponential: The shifts that `phi` has used so far.
        latest: The shift that was used last, by `phi` or by `solve`.
        borrowed: A shift whose factorisation another run has left, to be used where it can be.
    """

    exponential: list[float] = field(default_factory=list)
    latest: float = 0.0
    borrowed: float = 0.0

    def lent(self, for_all: bool) -> "Shifts":
        """Those of a run that shares this one's factorisations; `for_all` even with other steps."""
        return Shifts(list(self.exponential), borrowed=self.latest if for_all else 0.0)

    def for_solve(self, shift: float) -> float:
        """The shift to factorise for a solve with M + `shift` · A."""
        self.latest = self.borrowed if self._borrows(shift) else shift
        return self.latest

    def for_phi(self, dt: float) -> float:
        """The shift to factorise for an exponential step of `dt`."""
        low, high = _USABLE_SHIFTS
        usable = (shift for shift in self.exponential if low <= shift / dt <= high)
        shift = self.borrowed if self._borrows(dt) else next(usable, 0.0)
        if not shift:
            self.exponential.append(shift := _SHIFT * dt)
        self.latest = shift
        return shift

    def _borrows(self, dt: float) -> bool:
        low, high = _BORROWED_SHIFTS
        return dt > 0 and low * dt <= self.borrowed <= high * dt
