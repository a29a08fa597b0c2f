from functools import partial
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import orth
from support import dense_basis, single

import msfem
from msfem.testing import problems

# These tests bring their own truth. Without the error estimate, a run stays on the space it names.
solve = partial(msfem.solve, accuracy=None)

levels = st.integers(0, 2)
edge_bases = st.sampled_from(["hierarchical", "wavelet"])


@pytest.mark.slow
@given(problems(), levels, edge_bases)
def test_spaces_are_nested_in_the_level(case, level, edge_basis):
    # The local solutions are nested. A weak direction among them need not be once it is
    # normalised, since that magnifies its rounding error by up to 3e8.
    def scaling(parts, _):
        norms = np.linalg.norm(np.vstack(parts), axis=0)
        return np.eye(len(norms))[:, norms > 0] / norms[norms > 0]

    problem, counts = case
    high = dense_basis(problem, msfem.EdgeSpace(counts, level + 1, edge_basis=edge_basis))
    with patch("msfem.multiscale.edge.space.stacked_orthonormalizer", scaling):
        low = dense_basis(problem, msfem.EdgeSpace(counts, level, edge_basis=edge_basis))
    span = orth(high, rcond=1e-11)
    assert np.linalg.norm(low - span @ (span.T @ low), axis=0).max() < 1e-4


@pytest.mark.slow
@given(problems(), levels, edge_bases)
def test_the_projection_reproduces_members_of_the_space(case, level, edge_basis):
    problem, counts = case
    space = msfem.EdgeSpace(counts, level, edge_basis=edge_basis)
    basis = dense_basis(problem, space)
    member = basis @ np.random.default_rng(0).normal(size=basis.shape[1])
    run = {"integrator": "imex-euler", "initial": {"u": member}}
    start = solve(problem, 1e-20, 1, space=space, **run)["u"]
    assert np.abs(start - member).max() < 1e-5 * np.abs(member).max()


@pytest.mark.slow
@given(
    problems(boundaries=(msfem.Dirichlet(3), msfem.Neumann(), msfem.Robin(2, 3))),
    levels,
    edge_bases,
    st.sampled_from(["exponential-euler", "imex-euler", "backward-euler"]),
)
def test_a_constant_stays_constant_although_the_basis_is_dependent(case, level, basis, integrator):
    problem, counts = case
    space = msfem.EdgeSpace(counts, level, edge_basis=basis)
    solution = solve(problem, 0.1, 5, space=space, initial={"u": 3}, integrator=integrator)
    np.testing.assert_allclose(solution["u"], 3, rtol=1e-5)


@pytest.mark.parametrize("boundary", [msfem.Dirichlet(3), msfem.Neumann()], ids=repr)
@pytest.mark.parametrize(("shape", "counts"), [((6, 6, 6), (1, 2, 1)), ((15, 10), (4, 1))])
def test_rounding_does_not_grow_with_both_contrast_and_dependence(shape, counts, boundary):
    for seed in range(5):
        kappa = np.where(np.random.default_rng(seed).random(shape) < 0.25, 1e6, 1.0)
        problem = single(msfem.box(shape), diffusion=kappa, boundary=boundary, initial=3)
        solution = solve(problem, 0.1, 5, space=msfem.EdgeSpace(counts, 1))
        np.testing.assert_allclose(solution["u"], 3, rtol=1e-7)
