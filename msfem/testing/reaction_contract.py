"""The contract of a reaction."""

from functools import partial

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from msfem.arrays import Array
from msfem.problem.reactions.base import (
    Reaction,
    jacobian_of,
    rates,
    trial_rates,
    with_all_arguments,
)
from msfem.testing.rules import require, require_close, rule
from msfem.testing.strategies import SEEDS, seeded

_POINTS = 30
_DIFFERENCE = 1e-5  # near the cube root of the rounding unit, as suits central differences
_TOLERANCE = 1e-5  # of a derivative; far above the error of those differences


def check_reaction(reaction: Reaction | str, examples: int = 20) -> None:
    """Check a reaction, and raise an `AssertionError` that names the rule it breaks.

    For u in (0, 1), R must be finite and pointwise, leave its arguments alone, keep no state and
    return a new array. Its own `jacobian` must agree with central differences wherever R is smooth
    in (−2, 3), and R must be −∂F/∂u for its own `potential` F.

    Examples:
        >>> from msfem import testing
        >>> class Cubic(msfem.Reaction):
        ...     def __call__(self, u):
        ...         return -(u**3)
        ...
        ...     def jacobian(self, u):
        ...         return -2 * u[None] ** 2
        >>> testing.check_reaction(Cubic())  # doctest: +ELLIPSIS
        Traceback (most recent call last):
        AssertionError: the jacobian must be ∂Rᵢ/∂uⱼ: entry (0, 0) is ...
    """
    chosen = Reaction.create(reaction)
    full = with_all_arguments(chosen)

    @seeded(examples)
    @given(st.sampled_from([2, 3]), st.floats(0, 1), SEEDS)
    def holds(dim: int, t: float, seed: int) -> None:
        random = np.random.default_rng(seed)
        for count in [chosen.species] if chosen.species else [1, 2]:
            u, x = random.uniform(0.05, 0.95, (count, _POINTS)), random.random((dim, _POINTS))
            if count == 2 and not chosen.species and not _takes(full, u, x, t):
                continue  # a run refuses it too
            _check_rates(full, u, x, t)
            if type(chosen).jacobian is not Reaction.jacobian:
                _check_jacobian(full, u, x, t, must_be_defined=True)
                _check_jacobian(full, 5 * u - 2, x, t, must_be_defined=False)
            if type(chosen).potential is not Reaction.potential and count == (chosen.species or 1):
                _check_potential(full, u, x, t)

    holds()


def _takes(reaction: Reaction, u: Array, x: Array, t: float) -> bool:
    return bool(np.isfinite(trial_rates(reaction, u, x.copy(), t)).all())


def _check_rates(reaction: Reaction, u: Array, x: Array, t: float) -> None:
    def at(values: Array, points: Array, time: float = t) -> Array:
        return rates(reaction, values.copy(), points.copy(), time)

    with rule("R must return finite rates shaped like u"):
        first = rates(reaction, given_u := u.copy(), given_x := x.copy(), t)
        require(np.isfinite(expected := first.copy()).all())
    require(np.array_equal(given_u, u) and np.array_equal(given_x, x), "R must not change u or x")
    with rule("R must return a new array at each call"):
        at(1 - u, x, 1.5 - t)
        require(np.array_equal(first, expected))
    with rule("R must depend on its arguments alone"):
        require_close(at(u, x), expected, 1e-12)
    with rule("R must work point by point, on any number of points"):
        for some in (slice(None, None, -1), slice(3, 10), slice(len(u))):
            require(np.allclose(at(u[:, some], x[:, some]), expected[:, some], 1e-12, 0))


def _check_jacobian(
    reaction: Reaction, u: Array, x: Array, t: float, must_be_defined: bool
) -> None:
    """Compare each entry on the scale of its row, where two sizes of difference agree."""
    exact, rough = (_differences(reaction, u, x, t, h) for h in (_DIFFERENCE, 2 * _DIFFERENCE))
    if not (must_be_defined or np.isfinite(exact).any()):
        return
    with rule("the jacobian must be ∂Rᵢ/∂uⱼ"):
        found = jacobian_of(reaction, u, given_x := x.copy(), t)
        # Rounding in R limits its differences, however small the derivative is.
        noise = 1e-4 * np.abs(trial_rates(reaction, u, x, t))[:, None]
        slack = _TOLERANCE * (np.abs(exact).max(axis=1, keepdims=True) + noise)
        is_wrong = (np.abs(exact - rough) <= slack / 10) & (np.abs(found - exact) > slack + 1e-12)
        i, j, point = np.unravel_index(is_wrong.argmax(), is_wrong.shape)
        require(
            not is_wrong.any(),
            f"entry ({i}, {j}) is {found[i, j, point]:.6g} at u = {u[:, point].round(4).tolist()}, "
            f"but differences of R give {exact[i, j, point]:.6g}",
        )
    require(np.array_equal(given_x, x), "the jacobian must not change x")
    if must_be_defined:
        kept = found.copy()
        jacobian_of(reaction, 1 - u, x, t)
        require(np.array_equal(found, kept), "the jacobian must return a new array at each call")


def _differences(reaction: Reaction, u: Array, x: Array, t: float, size: float) -> Array:
    """Return central differences of R, `(species, species, n)`; NaN where R is undefined."""
    at, steps = partial(trial_rates, reaction, x=x, t=t), size * np.eye(len(u))[:, :, None]
    with np.errstate(invalid="ignore"):
        return np.stack([at(u + step) - at(u - step) for step in steps], axis=1) / (2 * size)


def _check_potential(reaction: Reaction, u: Array, x: Array, t: float) -> None:
    with rule("R must be −∂F/∂u for the potential F"):
        step = 1e-6 * np.random.default_rng(0).normal(size=u.shape)
        change = np.array(reaction.potential(u - step)) - reaction.potential(u + step)
        expected = 2 * (rates(reaction, u, x, t) * step).sum(axis=0)
        require_close(np.reshape(change, (-1, _POINTS)).sum(axis=0), expected, _TOLERANCE)
