import numpy as np
import pytest
from scipy import sparse
from support import plain_matrices

import msfem
from msfem.local_solvers import automatic, size


def matrix(shape, moving=False):
    mesh = msfem.box(shape)
    kappa = 10 ** np.random.default_rng(0).uniform(0, 4, mesh.t.shape[1])
    mass, stiffness = plain_matrices(mesh, kappa, (lambda x: 5 * x) if moving else None)
    return sparse.csr_array(mass + 1e-3 * stiffness)


@pytest.mark.parametrize("name", ["superlu", "banded", "amg"])
@pytest.mark.parametrize("shape", [(1, 1), (5, 90), (9, 8, 7)])
@pytest.mark.parametrize("moving", [False, True])
def test_against_dense_algebra(name, shape, moving):
    a = 1e-20 * matrix(shape, moving)
    b = np.random.default_rng(1).normal(size=(a.shape[0], 3))
    exact = np.linalg.solve(a.toarray(), b)
    solve = msfem.LocalSolver.create(name).factorize(a)
    np.testing.assert_allclose(solve(b), exact, atol=1e-7 * np.abs(exact).max())
    np.testing.assert_allclose(solve(b[:, 0]), exact[:, 0], atol=1e-7 * np.abs(exact).max())


def grid_laplacian(shape):
    band = sparse.diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(shape[0],) * 2)
    return band if len(shape) == 1 else sparse.kron(band, grid_laplacian(shape[1:]), format="csr")


@pytest.mark.parametrize(("shape", "chosen"), [((300, 300), "SuperLU"), ((45, 45, 45), "AMG")])
def test_the_solver_is_chosen_by_size(shape, chosen, monkeypatch):
    for solver in (automatic.SuperLU, automatic.AMG):
        monkeypatch.setattr(solver, "factorize", lambda self, _: type(self).__name__)
    assert automatic.BySize().factorize(grid_laplacian(shape)) == chosen


@pytest.mark.parametrize("name", ["superlu", "banded"])
def test_a_factorisation_that_cannot_fit_is_refused_with_its_size(name, monkeypatch):
    monkeypatch.setattr(size, "_memory", lambda: 5e7)
    with pytest.raises(msfem.InputError, match=r"27,000 unknowns needs about 0\.\d+ GB"):
        msfem.LocalSolver.create(name).factorize(grid_laplacian((30, 30, 30)))
