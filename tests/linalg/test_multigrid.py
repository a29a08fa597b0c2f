import numpy as np
import pytest
from scipy import sparse

import msfem
from msfem.fem.mesh import FineMesh
from msfem.linalg.coarsening import interpolation
from msfem.linalg.multigrid import Multigrid
from msfem.linalg.smoothing import Smoother


@pytest.mark.parametrize("columns", [1, 3, 21])
@pytest.mark.parametrize("symmetric", [True, False])
def test_the_sweeps_are_those_of_dense_algebra(symmetric, columns):
    random = np.random.default_rng(0)
    dense = random.normal(size=(40, 40)) * (random.random((40, 40)) < 0.15) + 8 * np.eye(40)
    dense += symmetric * dense.T
    smoother, load = Smoother(sparse.csr_array(dense)), random.normal(size=(40, columns))
    x, rest = smoother.forward(dense.diagonal(), load)
    assert np.allclose(np.tril(dense) @ x, load, rtol=0, atol=1e-13)
    assert np.allclose(rest, load - dense @ x, rtol=0, atol=1e-13)
    expected = x + np.linalg.solve(np.triu(dense), rest)
    smoother.backward(dense.diagonal(), load, x)
    assert np.allclose(x, expected, rtol=0, atol=1e-13)


@pytest.mark.parametrize("shape", [(40, 40), (40, 20), (16, 16, 16)])
def test_a_lean_level_keeps_a_quarter_of_a_stencil_and_interpolates_a_constant(shape):
    matrix = FineMesh(msfem.box(shape)).region().link_stiffness(np.ones((1, 1, 1)))
    for lean, share in (False, 1 / 2), (True, 1 / 4):
        prolong = interpolation(matrix, lean)
        assert prolong.shape[1] / prolong.shape[0] == pytest.approx(share, abs=0.07)
        np.testing.assert_allclose(prolong.sum(axis=1), 1)


@pytest.mark.parametrize("lean", [False, True])
@pytest.mark.parametrize("weight", [3, 100, 1e4])
def test_the_levels_of_one_shift_serve_any_shorter_one(weight, lean):
    fine = FineMesh(msfem.box((48, 48)))
    kappa = fine.evaluate(msfem.media.lognormal((48, 48), sigma=2), "kappa")
    masses = fine.region().load(np.ones((1, 1, 1)))
    matrix = sparse.csr_array(fine.region().link_stiffness(kappa) + sparse.diags_array(masses))
    multigrid = Multigrid(matrix, lean=lean)
    cycle = multigrid.plus(weight, multigrid.lumped(masses))
    shifted = matrix + weight * sparse.diags_array(masses)
    exact = np.cos(fine.mesh.p.T @ [[0, 3, 40], [0, 5, 30]])
    error = exact.copy()
    for _ in range(4):
        error -= cycle(shifted @ error)
    assert np.all(np.linalg.norm(error, axis=0) < 0.02 * np.linalg.norm(exact, axis=0))


@pytest.mark.parametrize("pairs", [0, 1, 2])
def test_a_level_may_have_one_coarse_unknown_or_none(pairs):
    dense = np.eye(200)
    for k in range(pairs):
        dense[2 * k : 2 * k + 2, 2 * k : 2 * k + 2] = [[9, -8], [-8, 9]]
    multigrid, load = Multigrid(sparse.csr_array(dense)), np.ones((200, 1))
    masses = multigrid.lumped(np.ones(200))
    assert [len(each) for each in masses] == [200, pairs]
    x = multigrid.plus(3, masses)(load)
    np.testing.assert_allclose(x, np.linalg.solve(dense + 3 * np.eye(200), load), rtol=0.1)
