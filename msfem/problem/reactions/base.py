"""The reaction interface, and plain functions as reactions."""

import inspect
import threading
from abc import abstractmethod
from collections.abc import Callable
from types import FunctionType
from typing import Any, ClassVar

import numpy as np

from msfem.arguments import arity, signature_of, warn_of_time_argument
from msfem.arrays import Array, finite_or_zero
from msfem.exceptions import InputError, warn
from msfem.problem.reactions.differences import differenced
from msfem.registry import Strategy

_ARGUMENTS = ("u", "x", "t")


class Reaction(Strategy, kind="reaction"):
    """The term R(u, x, t), evaluated point by point at any set of points.

    A reaction is taken to depend on each argument that its `__call__` has. One that needs no t, or
    neither x nor t, runs faster as `__call__(self, u, x)` or `__call__(self, u)`.

    Attributes:
        species: The number of species that the reaction couples; None for any.

    Examples:
        >>> class Decay(msfem.Reaction):
        ...     def __call__(self, u):
        ...         return -3 * u**2
        >>> Decay().jacobian(np.array([[1.0, 2.0]]), np.zeros((2, 2)), 0.0).round(6)
        array([[[ -6., -12.]]])
    """

    species: ClassVar[int | None] = None

    @abstractmethod
    def __call__(self, u: Array, x: Array, t: float) -> Any:
        """Return rates shaped like `u`, or a sequence with one entry per species.

        Args:
            u: Values of shape `(species, ...)`.
            x: Points of shape `(dim, ...)`.
            t: The time.
        """

    def jacobian(self, u: Array, x: Array, t: float) -> Any:
        """Return ∂Rᵢ/∂uⱼ, of shape `(species, species, ...)`. The default differences R.

        A subclass may give the exact one, with the arguments that its `__call__` has.
        """
        reaction, shape = with_all_arguments(self), np.shape(u)
        values, points = (np.reshape(each, (len(each), -1)).astype(float) for each in (u, x))
        flat = differenced(lambda own: trial_rates(reaction, own, points, t), values)
        return flat.reshape(shape[0], *shape)

    def potential(self, u: Array) -> Array:
        """Return F(u) with R = −∂F/∂u, of shape `u.shape[1:]`, for `FreeEnergy`."""
        raise InputError(f"{self!r} defines no potential; pass one to FreeEnergy(potential=...)")

    def _pointwise_jacobian(self, u: Array, x: Array, t: float) -> Array:
        if _has_jacobian(self):
            return _stated_jacobian(self, u, x, t)
        return differenced(lambda own: trial_rates(self, own, x, t), u)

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

    def _pointwise_jacobian(self, u: Array, x: Array, t: float) -> Array:
        own = self.function
        if isinstance(own, Reaction) and _has_jacobian(own):
            return _stated_jacobian(own, u, x, t)
        return super()._pointwise_jacobian(u, x, t)

    def potential(self, u: Array) -> Array:
        own = self.function
        return own.potential(u) if isinstance(own, Reaction) else super().potential(u)

    def _reads(self, argument: str) -> bool:
        return argument in _ARGUMENTS[: self._arity]


class _Differenced(Reaction):
    """A reaction without its own `jacobian`."""

    def __init__(self, reaction: Reaction) -> None:
        self.reaction = reaction

    def __call__(self, u: Array, x: Array, t: float) -> Any:
        return self.reaction(u, x, t)

    def potential(self, u: Array) -> Array:
        return self.reaction.potential(u)

    def _reads(self, argument: str) -> bool:
        return reads(self.reaction, argument)


class WithOffsets(Reaction):
    """A reaction as a function of v = u − offset, with an offset per species.

    It is called by one thread at a time, since a user's reaction need not be safe for more.
    """

    def __init__(self, reaction: Reaction, offsets: Array) -> None:
        self.reaction, self._offsets = reaction, offsets if offsets.any() else None
        self._lock = threading.Lock()

    def __call__(self, u: Array, x: Array, t: float) -> Any:
        with self._lock:
            return self.reaction(self._with_offsets(u), x, t)

    def _pointwise_jacobian(self, u: Array, x: Array, t: float) -> Array:
        with self._lock:
            return jacobian_of(self.reaction, self._with_offsets(u), x, t)

    def _with_offsets(self, v: Array) -> Array:
        return v if self._offsets is None else (v.T + self._offsets).T

    def _reads(self, argument: str) -> bool:
        return reads(self.reaction, argument)


def as_reaction(choice: Any, species: int) -> Reaction:
    """Return a reaction for that many species, from an instance, a name or a function."""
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
    call = inspect.getattr_static(type(reaction), "__call__")
    try:
        if isinstance(call, FunctionType):  # its signature is kept; that of a bound method is not
            signature_of(call).bind(reaction, *_ARGUMENTS)
        else:
            signature_of(reaction.__call__).bind(*_ARGUMENTS)
    except TypeError:
        return FunctionReaction(reaction)
    return reaction


def rates(reaction: Reaction, u: Array, x: Array, t: float) -> Array:
    """Return R at `n` points as a `(species, n)` array, whichever form the reaction returns."""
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


def jacobian_of(reaction: Reaction, u: Array, x: Array, t: float) -> Array:
    """Return ∂R/∂u at n points as `(species, species, n)`, with zeros where it is undefined."""
    return with_all_arguments(reaction)._pointwise_jacobian(u, x, t)


def with_sound_jacobian(reaction: Reaction, u: Array, x: Array) -> Reaction:
    """Return the reaction; or, if its `jacobian` is not ∂R/∂u at these points, one without it.

    A wrong Jacobian can make Newton's method stop anywhere, so that gives a warning.
    """
    own = reaction.function if isinstance(reaction, FunctionReaction) else reaction
    if not (isinstance(own, Reaction) and _has_jacobian(own)):
        return reaction
    plain = _Differenced(reaction)
    try:
        stated, expected = (jacobian_of(each, u, x, 0.0) for each in (reaction, plain))
        sizes = np.abs(expected).max(axis=2, keepdims=True)
        # Differences lose a slope whose effect is below the rounding of R.
        lost = np.abs(trial_rates(plain, u, x, 0.0))[:, None] / np.abs(u).max(axis=1)[:, None]
        if not (np.abs(stated - expected) > 0.01 * sizes + 1e-6 * lost).any():
            return reaction
        cause = "it differs from the differences of R"
    except Exception as error:  # the method may be older than this use of its name
        cause = str(error)
    warn(f"the `jacobian` of {own!r} is not used, as it is not ∂R/∂u: {cause}")
    return plain


def _stated_jacobian(reaction: Reaction, u: Array, x: Array, t: float) -> Array:
    count = arity(reaction.jacobian, _ARGUMENTS, "the jacobian of the reaction")
    arguments: tuple[Any, ...] = (u.copy(), x, float(t))[:count]
    with np.errstate(all="ignore"):
        given, shape = reaction.jacobian(*arguments), (len(u), *u.shape)
    if isinstance(given, np.ndarray) and given.shape == shape:
        return finite_or_zero(given)
    try:
        rows = [[np.reshape(given, -1)]] if len(u) == 1 else given
        table = np.array([[np.broadcast_to(each, u.shape[1:]) for each in row] for row in rows])
    except (TypeError, ValueError):
        table = np.zeros(0)
    if table.shape != shape or table.dtype.kind not in "biuf":
        raise InputError(
            f"the jacobian of {reaction!r} must return real values of shape {shape}, or "
            f"{len(u)} rows of {len(u)} entries, for u of shape {u.shape}"
        )
    return finite_or_zero(table.astype(float))


def _has_jacobian(reaction: Reaction) -> bool:
    """Return whether a reaction has a `jacobian` that belongs to its `__call__`.

    One that is inherited from a class whose `__call__` is overridden is that of another R.
    """
    for kind in type(reaction).__mro__:
        if "jacobian" in vars(kind):
            return kind is not Reaction and callable(reaction.jacobian)
        if "__call__" in vars(kind):
            break
    return False


def trial_rates(reaction: Reaction, u: Array, x: Array, t: float) -> Array:
    """Return `rates` at states that the run need not reach; NaN if the reaction refuses them."""
    try:
        with np.errstate(all="ignore"):
            return rates(reaction, u.copy(), x, t)
    except (ArithmeticError, AssertionError, LookupError, ValueError):
        return np.full(u.shape, np.nan)


def reads(reaction: Reaction, argument: str) -> bool:
    """Return whether R may depend on `"x"` or `"t"`: whether it takes that argument."""
    return reaction._reads(argument)
