"""The contract of an edge basis."""

from functools import partial

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from msfem.arrays import Array
from msfem.multiscale.edge_bases.base import EdgeBasis
from msfem.testing.rules import interleaved, pickled, require, require_close, rule
from msfem.testing.strategies import SEEDS, seeded

_POINTS = 1500  # several for each function of level 3 on a cube


def check_edge_basis(edge_basis: EdgeBasis | str, examples: int = 20) -> None:
    """Check an edge basis, and raise an `AssertionError` that names the rule it breaks.

    The functions must be finite and pointwise, and span the constants. Each level must span the one
    below and add accuracy, and level 4 must approximate a smooth function to 20%. An instance must
    leave its argument alone, keep no state, pickle, and be safe to call from several threads.

    Examples:
        >>> from msfem import testing
        >>> testing.check_edge_basis("wavelet", examples=1)
    """
    basis = EdgeBasis.create(edge_basis)

    @seeded(examples)
    @given(st.sampled_from([2, 3]), st.integers(0, 2), SEEDS)
    def holds(dim: int, level: int, seed: int) -> None:
        points = _boundary_points(dim, seed)
        with rule("traces must return finite values of shape (points, functions)"):
            low, high = (np.array(basis.traces(points.copy(), n)) for n in (level, level + 1))
            require(low.ndim == 2 and len(low) == _POINTS and np.isfinite(low).all())
        with rule("the functions must be pointwise"):
            for some in (slice(5), slice(None, None, -1)):
                require_close(basis.traces(points[:, some].copy(), level), low[some], 1e-8)
        require(_distance(low, np.ones(_POINTS)) < 1e-8, "the functions must span the constants")
        require(_distance(high, low) < 1e-8, "each level must span the one below")
        before, after = (_distance(span, _wave(points)) for span in (low, high))
        require(after < 0.9 * before + 1e-8, "a level must add accuracy")

    holds()
    sets = [_boundary_points(2, seed) for seed in range(3)]
    miss = _distance(basis.traces(sets[0].copy(), 4), _wave(sets[0]))
    require(miss < 0.2, f"the levels must converge, but level 4 misses a wave by {miss:.0%}")
    expected = [np.array(basis.traces(points.copy(), 1)) for points in sets]
    with rule("the functions must not change their argument"):
        basis.traces(points := sets[0].copy(), 1)
        require(np.array_equal(points, sets[0]))
    with rule("a call must not depend on others, nor share its result with them"):
        found = [basis.traces(points.copy(), 1) for points in sets]
        require_close(np.array(found), np.array(expected), 1e-12)
    with rule("an instance must be safe to call from several threads"):
        found = interleaved(basis.functions, [partial(basis.traces, each, 1) for each in sets])
        require_close(np.array(found), np.array(expected), 1e-12)
    copy = pickled(basis)
    with rule("a pickled copy must give the same functions"):
        require_close(copy.traces(sets[0], 1), expected[0], 1e-12)


def _boundary_points(dim: int, seed: int) -> Array:
    """Return random points on the boundary of the unit cube, some of them at its corners."""
    random = np.random.default_rng(seed)
    points = random.random((dim, _POINTS))
    points[:, :9] = points[:, :9].round()
    points[random.integers(dim, size=_POINTS), np.arange(_POINTS)] = random.integers(
        2, size=_POINTS
    )
    return points


def _wave(points: Array) -> Array:
    return np.sin(4 * points.sum(axis=0))


def _distance(span: Array, values: Array) -> float:
    """Return the relative distance of values from the span of some columns."""
    fit = span @ np.linalg.lstsq(span, values, rcond=1e-12)[0]
    return float(np.linalg.norm(fit - values) / np.linalg.norm(values))
