"""Everything registered keeps its contract, and each contract catches a wrong strategy."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import cg, gmres, splu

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


class BuiltOnce(msfem.MsFEMSpace):
    def build(self, grid, workers):
        key = grid.equation.fine.node_count, len(grid.cells)
        return vars(self).setdefault("_bases", {}).setdefault(key, super().build(grid, workers))


class Rescaling(msfem.MsFEMSpace):
    def build(self, grid, workers):
        for cell in grid.cells:
            cell.diffusion[:] /= cell.diffusion.max()
        return super().build(grid, workers)


class FirstModeOnly(msfem.PolynomialSpace):
    def build(self, grid, workers):
        basis = super().build(grid, workers)
        for values, columns in basis.blocks:
            values[:, columns > basis.size] = 0
        return basis


class NumberedByCorner(msfem.CoarseSpace):
    """Coarse hats numbered by their place, so that periodic images are two functions."""

    def build(self, grid, workers):
        hats, numbers, blocks = msfem.PolynomialSpace().build(grid, workers), {}, []
        if not any(cell.nodes.lap.any() for cell in grid.cells):
            return hats
        for cell in grid.cells:
            columns = [numbers.setdefault(tuple(each), len(numbers)) for each in cell.corners]
            blocks.append(msfem.Block(cell.hats(cell.corners), np.array(columns)))
        return replace(hats, blocks=blocks, size=len(numbers))


class NoRicher(msfem.PolynomialSpace):
    def enriched(self):
        return self


class WithOwnSolver(msfem.PolynomialSpace):
    def coarse_solver(self):
        return Regularising()


class Centring(msfem.EdgeBasis):
    def functions(self, s, level):
        return np.vander(s - s.sum() / max(len(s), 1), 1 + 2**level)


class Scratch(msfem.EdgeBasis):
    def functions(self, s, level):
        self.s = s
        return np.vander(2 * self.s - 1, 2**level)


class OneHandle(msfem.LocalSolver):
    def factorize(self, matrix):
        self.lu = splu(matrix.tocsc())
        return lambda load: self.lu.solve(load)


class Racing(msfem.LocalSolver):
    def factorize(self, matrix):
        self.matrix = matrix.tocsc()
        return splu(self.matrix).solve


class KeepsTheLast(msfem.LocalSolver):
    def factorize(self, matrix):
        self.last = factors = splu(matrix.tocsc())
        return factors.solve


class ByShape(msfem.LocalSolver):
    def factorize(self, matrix):
        return vars(self).setdefault(str(matrix.shape), np.linalg.inv(matrix.toarray())).dot


class OneBuffer(msfem.LocalSolver):
    def factorize(self, matrix):
        inverse, buffers = np.linalg.inv(matrix.toarray()), {}
        return lambda b: np.dot(inverse, b, out=buffers.setdefault(b.shape, np.empty(b.shape)))


class TrustsTheOrder(msfem.LocalSolver):
    def factorize(self, matrix):
        full = np.zeros(matrix.shape)
        full[matrix.toarray() != 0] = matrix.data[matrix.data != 0]
        return np.linalg.inv(full).dot


class Iterating(msfem.LocalSolver):
    def __init__(self, method, **options):
        self.method, self.options = method, options

    def factorize(self, matrix):
        def solve(load):
            return self.method(matrix, load, rtol=1e-12, **self.options)[0]

        return lambda loads: np.apply_along_axis(solve, 0, loads)


class TransposedElimination(msfem.LocalSolver):
    def factorize(self, matrix):
        return splu(matrix.tocsc()).solve

    def eliminate(self, matrix, kept):
        return super().eliminate(matrix.T.tocsr(), kept)


class SharedRates(msfem.Reaction):
    def __call__(self, u):
        return np.negative(u, out=vars(self).setdefault(str(u.shape), np.empty(u.shape)))


class Clocked(msfem.Reaction):
    calls = 0

    def __call__(self, u):
        self.calls += 1
        return self.calls * u


class KeepsItsPoints(msfem.Reaction):
    def __call__(self, u, x):
        return vars(self).setdefault(str(x.shape), np.sin(x[0])) * u


class Predation(msfem.Reaction):
    species = 2

    def __init__(self, edit=np.asarray):
        self.edit = edit

    def __call__(self, u):
        return u[0] - u[0] * u[1], 1e-6 * u[0] * abs(u[1])

    def jacobian(self, u):
        rows = [1 - u[1], -u[0]], [1e-6 * abs(u[1]), 1e-6 * u[0] * np.sign(u[1])]
        return self.edit(np.array(rows))


class Stepping(msfem.TimeIntegrator):
    def __init__(self, order, formula):
        self.order, self.formula = order, formula

    def step(self, system, c, t, dt):
        return self.formula(system, c, t, dt)


def euler(system, c, t, dt, theta=1.0):
    return c + system.solve(theta * dt, dt * (system.load(c, t) - system.stiffness(c)))


def trapezoid(system, c, t, dt, later=1.0, boundary=1.0):
    guess = euler(system, c, t, dt, 0.5)
    end = system.load(guess, t + later * dt, boundary_time=t + boundary * dt)
    return guess + system.solve(dt / 2, dt / 2 * (end - system.load(c, t)))


def strang(system, c, t, dt, share=1.0):
    """This share of the boundary data goes with the diffusion, and the rest with the reaction."""

    def diffuse(c, t):
        load = share * system.boundary_load(t) - system.stiffness(c)
        return c + system.phi(load, dt / 2)[0]

    def react(c, t):
        return system.solve(0.0, system.load(c, t) - share * system.boundary_load(t))

    c = diffuse(c, t + dt / 4)
    first = react(c, t)
    return diffuse(c + dt / 2 * (first + react(c + dt * first, t + dt)), t + 3 * dt / 4)


def first_species_only(system, c, t, dt):
    new = euler(system, c, t, dt)
    new[system.parts[0].stop :] = c[system.parts[0].stop :]
    return new


def without_boundary_data(system, c, t, dt):
    return euler(system, c, t, dt) - system.solve(dt, dt * system.boundary_load(t))


class Multistep(msfem.TimeIntegrator):
    order, previous = 1, None

    def step(self, system, c, t, dt):
        earlier, self.previous = self.previous, system.load(c, t)
        load = self.previous if earlier is None else 1.5 * self.previous - 0.5 * earlier
        return c + system.solve(dt, dt * (load - system.stiffness(c)))


def overwriting(system, c, t, dt):
    c[:] = euler(system, c, t, dt)
    return c


FAULTS = [
    (Edited(lambda cell, values: values * (1 + cell.box[0])), "continuous"),
    (Edited(lambda cell, values: values + cell.nodes.fixed[:, None]), "Dirichlet|continuous"),
    (Edited(lambda cell, values: values**2), "constant"),
    (Unpicklable(), "pickle"),
    (Stuck(), "no convergence"),
    (BuiltOnce(), "whatever it built before"),
    (Rescaling(), "must not change the grid"),
    (FirstModeOnly(), "each mode"),
    (NumberedByCorner(), "periodic"),
    (NoRicher(), "enriched"),
    (WithOwnSolver(), "coarse_solver"),
    (Functions(lambda s, n: np.sin(np.pi * s * np.arange(1, n + 1))), "constants"),
    (Functions(lambda s, n: np.hstack([s**0, s**n])), "span the one below"),
    (Functions(lambda s, n: s**0), "add accuracy"),
    (Functions(lambda s, n: np.cos(2 * np.pi * s * np.arange(n))), "add accuracy|converge"),
    (Functions(lambda s, n: s ** np.arange(n)), "must pickle"),
    (Centring(), "pointwise"),
    (Scratch(), "several threads"),
    (Symmetrising(), "unsymmetric.*off by"),
    (Regularising(), "scale.*off by"),
    (OneHandle(), "stay valid after the next"),
    (Racing(), "several threads"),
    (KeepsTheLast(), "must pickle"),
    (ByShape(), "its own matrix"),
    (OneBuffer(), "new array"),
    (TrustsTheOrder(), "not sorted"),
    (Iterating(cg, maxiter=50), "unsymmetric"),
    (Iterating(gmres, atol=1e-10), "own scale"),
    (TransposedElimination(), "Schur complement"),
    (Nonlocal(), "point by point"),
    (InPlace(), "must not change"),
    (WrongPotential(), "∂F/∂u"),
    (SharedRates(), "new array"),
    (Clocked(), "arguments alone"),
    (KeepsItsPoints(), "point by point"),
    (Predation(lambda rows: rows.swapaxes(0, 1)), r"jacobian.*entry \(0, 1\)"),
    (Predation(lambda rows: rows * [[[1]], [[2]]]), r"jacobian.*entry \(1, 0\)"),
    (Predation(lambda rows: np.array([rows[0], abs(rows[1])])), r"jacobian.*entry \(1, 1\)"),
    (Predation(lambda rows: rows[0]), "jacobian.*shape"),
    (Boastful(), "declared order is 2"),
    (Explicit(), "stable"),
    (Stepping(1, lambda *given: euler(*given, theta=0.48)), "stable"),
    (Stepping(2, lambda *given: strang(*given, share=0.0)), "boundary_load"),
    (Stepping(1, without_boundary_data), "boundary_load"),
    (Stepping(2, lambda *given: trapezoid(*given, later=0.0)), "reaction that depends on t"),
    (Stepping(2, lambda *given: trapezoid(*given, boundary=0.0)), "boundary data and a velocity"),
    (Stepping(1, first_species_only), "two coupled species"),
    (Stepping(1, lambda *given: np.maximum(euler(*given), 0)), "change sign|steady"),
    (Stepping(1, overwriting), "must not change c"),
    (Multistep(), "keep no state"),
]


@pytest.mark.parametrize(
    ("strategy", "fault"),
    [
        pytest.param(each, fault, id=f"{each.kind}-{k}", marks=[pytest.mark.slow] * is_slow)
        for k, (each, fault) in enumerate(FAULTS)
        for is_slow in [each.kind == "space"]
    ],
)
@pytest.mark.filterwarnings("ignore")
def test_a_wrong_strategy_fails(strategy, fault):
    with pytest.raises(AssertionError, match=fault):
        getattr(testing, f"check_{strategy.kind}")(strategy)


@pytest.mark.parametrize("strategy", [Stepping(2, strang), Stepping(2, trapezoid), Predation()])
def test_the_mended_ones_pass(strategy):
    getattr(testing, f"check_{strategy.kind}")(strategy, examples=3)


def test_a_block_of_the_wrong_shape_is_refused():
    class Short(msfem.PolynomialSpace):
        def build(self, grid, workers):
            basis = super().build(grid, workers)
            blocks = [msfem.Block(values[1:], columns) for values, columns in basis.blocks]
            return msfem.Basis(blocks, basis.size)

    with pytest.raises(msfem.InputError, match=r"block must be \(nodes, columns\)"):
        msfem.discretize(msfem.Problem(msfem.box((12, 12)), [msfem.Species("u")]), Short(3))
