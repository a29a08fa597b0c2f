"""The reaction interface, and plain functions as reactions."""

import inspect
import threading
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from msfem.arguments import arity, warn_of_time_argument
from msfem.arrays import Array
from msfem.exceptions import InputError
from msfem.registry import Strategy

_ARGUMENTS = ("u", "x", "t")


class Reaction(Strategy, kind="reaction"):
    """The term R(u, x, t), evaluated point by point at any set of points.

    A reaction is taken to depend on each argument that its `__call__` has. One that needs no t, or
    neither x nor t, runs faster as `__call__(self, u, x)` or `__call__(self, u)`.

    Attributes:
        species: The number of species that the reaction couples; None for any.
    """

    species: ClassVar[int | None] = None

    @abstractmethod
    def __call__(self, u: Array, x: Array, t: float) -> Any:
        """Rates shaped like `u`, or a sequence with one entry per species.

        Args:
            u: Values of shape `(species, ...)`.
            x: Points of shape `(dim, ...)`.
            t: The time.
        """

    def potential(self, u: Array) -> Array:
        """F(u) with R = −∂F/∂u, of shape `u.shape[1:]`. Only `FreeEnergy` needs it."""
        raise InputError(f"{self!r} defines no potential; pass one to FreeEnergy(potential=...)")

    def _reads(self, argument: str) -> bool:
        return True


class FunctionReaction(Reaction):
    """A plain `f(u)`, `f(u, x)` or `f(u, x, t)`, or a `Reaction` that leaves arguments out."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self._arity = arity(function, _ARGUMENTS, "reaction")
        warn_of_time_argument(function, _ARGUMENTS, "reaction")

    def __call__(self, u: Array, x: Array, t: float) -> Any:
        return self.function(*(u, x, t)[: self._arity])

    def potential(self, u: Array) -> Array:
        own = self.function
        return own.potential(u) if isinstance(own, Reaction) else super().potential(u)

    def _reads(self, argument: str) -> bool:
        return argument in _ARGUMENTS[: self._arity]


class AboveLevels(Reaction):
    """A reaction as a function of v = u − level, with a level per species.

    It is called by one thread at a time, since a user's reaction need not be safe for more.
    """

    def __init__(self, reaction: Reaction, levels: Array) -> None:
        self.reaction, self._levels = reaction, levels if levels.any() else None
        self._lock = threading.Lock()

    def __call__(self, u: Array, x: Array, t: float) -> Any:
        with self._lock:
            return self.reaction(u if self._levels is None else (u.T + self._levels).T, x, t)

    def _reads(self, argument: str) -> bool:
        return reads(self.reaction, argument)


def as_reaction(choice: Any, species: int) -> Reaction:
    """A reaction for that many species, from an instance, a name or a function."""
    if callable(choice) and not isinstance(choice, Reaction | type):
        return FunctionReaction(choice)
    reaction = Reaction.create(choice)
    if reaction.species not in (None, species):
        raise InputError(
            f"reaction {reaction!r} couples {reaction.species} species; the problem has {species}"
        )
    return with_all_arguments(reaction)


def with_all_arguments(reaction: Reaction) -> Reaction:
    """Return the reaction in a form that can be called with u, x and t."""
    try:
        inspect.signature(reaction.__call__).bind(*_ARGUMENTS)
    except TypeError:
        return FunctionReaction(reaction)
    return reaction


def rates(reaction: Reaction, u: Array, x: Array, t: float) -> Array:
    """R at `n` points as a `(species, n)` array, whichever form the reaction returns."""
    result = reaction(u, x, float(t))
    if isinstance(result, np.ndarray) and result.shape == u.shape and result.dtype == np.float64:
        return result
    listed = isinstance(result, list | tuple) or np.shape(result)[:1] == (len(u),)
    entries = [np.asarray(entry) for entry in (result if listed else [result])]
    if len(entries) == len(u) and all(
        entry.dtype.kind in "biuf" and entry.shape in ((), (1,), u.shape[1:]) for entry in entries
    ):
        return np.array([np.broadcast_to(entry, u.shape[1:]) for entry in entries], dtype=float)
    found = ", ".join(f"{entry.dtype} of shape {entry.shape}" for entry in entries[:4])
    raise InputError(
        f"reaction must return real rates shaped like u, {u.shape}, or one entry for each of "
        f"the {len(u)} species; it returned {len(entries)}: {found}"
    )


def trial_rates(reaction: Reaction, u: Array, x: Array, t: float) -> Array:
    """`rates` at states that the run need not reach; NaN if the reaction refuses them."""
    try:
        with np.errstate(all="ignore"):
            return rates(reaction, u.copy(), x, t)
    except (ArithmeticError, AssertionError, LookupError, ValueError):
        return np.full(u.shape, np.nan)


def reads(reaction: Reaction, argument: str) -> bool:
    """Whether R may depend on `"x"` or `"t"`. A function does if it takes that argument."""
    return reaction._reads(argument)
