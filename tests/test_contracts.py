"""Everything registered keeps its contract, and each contract catches a wrong strategy."""

import numpy as np
import pytest
from scipy import sparse

import msfem
from msfem import testing

KINDS = ["space", "edge_basis", "local_solver", "reaction", "integrator"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "name"), [(k, name) for k in KINDS for name in msfem.available(k)]
)
def test_registered(kind, name):
    getattr(testing, f"check_{kind}")(name)


class Edited(msfem.PolynomialSpace):
    def __init__(self, edit):
        self.edit = edit

    def build(self, grid, workers):
        basis = super().build(grid, workers)
        for cell, block in zip(grid.cells, basis.blocks, strict=True):
            own = block.columns < basis.size
            block.values[:, own] = self.edit(cell, block.values[:, own])
        return basis


class Unpicklable(msfem.PolynomialSpace):
    def build(self, grid, workers):
        workers.map(lambda cell: 0, grid.cells)


class Stuck(msfem.PolynomialSpace):
    def cell_counts(self, fine):
        return (2,) * fine.dim


class Functions(msfem.EdgeBasis):
    def __init__(self, formula):
        self.formula = formula

    def functions(self, s, level):
        return self.formula(s[:, None], 2**level)


class Symmetrising(msfem.LocalSolver):
    def factorize(self, matrix):
        return msfem.LocalSolver.create("superlu").factorize((matrix + matrix.T) / 2)


class Regularising(msfem.LocalSolver):
    def factorize(self, matrix):
        shifted = matrix + 1e-14 * sparse.eye_array(matrix.shape[0])
        return msfem.LocalSolver.create("superlu").factorize(shifted)


class Nonlocal(msfem.Reaction):
    def __call__(self, u, x, t):
        return u - u.mean()


class InPlace(msfem.Reaction):
    def __call__(self, u, x, t):
        u *= -1
        return u


class WrongPotential(msfem.Fisher):
    def potential(self, u):
        return -super().potential(u)


class Boastful(type(msfem.TimeIntegrator.create("imex-euler"))):
    order = 2


class Explicit(msfem.TimeIntegrator):
    order = 1

    def step(self, system, c, t, dt):
        return c + system.solve(0.0, dt * (system.load(c, t) - system.stiffness(c)))


@pytest.mark.parametrize(
    ("strategy", "fault"),
    [
        (Edited(lambda cell, values: values * (1 + cell.box[0])), "continuous"),
        (Edited(lambda cell, values: values + cell.nodes.fixed[:, None]), "Dirichlet|continuous"),
        (Edited(lambda cell, values: values**2), "constant"),
        (Unpicklable(), "pickle"),
        (Stuck(), "no convergence"),
        (Functions(lambda s, n: np.sin(np.pi * s * np.arange(1, n + 1))), "constants"),
        (Functions(lambda s, n: np.hstack([s**0, s**n])), "span the one below"),
        (Functions(lambda s, n: s**0), "add accuracy"),
        (Symmetrising(), "off by"),
        (Regularising(), "off by"),
        (Nonlocal(), "point by point"),
        (InPlace(), "must not change"),
        (WrongPotential(), "∂F/∂u"),
        (Boastful(), "declared order is 2"),
        (Explicit(), "stable"),
    ],
)
def test_a_wrong_strategy_fails(strategy, fault):
    with pytest.raises(AssertionError, match=fault):
        getattr(testing, f"check_{strategy.kind}")(strategy)


def test_a_block_of_the_wrong_shape_is_refused():
    class Short(msfem.PolynomialSpace):
        def build(self, grid, workers):
            basis = super().build(grid, workers)
            blocks = [msfem.Block(values[1:], columns) for values, columns in basis.blocks]
            return msfem.Basis(blocks, basis.size)

    with pytest.raises(msfem.InputError, match=r"block must be \(nodes, columns\)"):
        msfem.discretize(msfem.Problem(msfem.box((12, 12)), [msfem.Species("u")]), Short(3))
