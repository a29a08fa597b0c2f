import pickle

import numpy as np
import pytest
from scipy import sparse
from scipy.linalg import block_diag
from support import plain_matrices, single

import msfem
from msfem import threads
from msfem.linalg import automatic, dissection, size, subtrees
from msfem.linalg.blocks import BlockDiagonal
from msfem.linalg.columns import multiply
from msfem.linalg.dissection import Planner
from msfem.linalg.elements import Elements
from msfem.linalg.hints import hinted
from msfem.linalg.multifrontal import Factors, Multifrontal
from msfem.linalg.multigrid import Multigrid
from msfem.saving.fingerprint import fingerprint

SOLVERS = ["superlu", "banded", "amg", "multifrontal", "auto"]


def matrix(shape, moving=False):
    mesh = msfem.box(shape)
    kappa = 10 ** np.random.default_rng(0).uniform(0, 4, mesh.t.shape[1])
    mass, stiffness = plain_matrices(mesh, kappa, (lambda x: 5 * x) if moving else None)
    return sparse.csr_array(mass + 1e-3 * stiffness)


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.parametrize("shape", [(1, 1), (5, 90), (9, 8, 7)])
@pytest.mark.parametrize("moving", [False, True])
def test_against_dense_algebra(name, shape, moving):
    a = 1e-20 * matrix(shape, moving)
    b = np.random.default_rng(1).normal(size=(a.shape[0], 3))
    exact = np.linalg.solve(a.toarray(), b)
    solve = msfem.LocalSolver.create(name).factorize(a)
    np.testing.assert_allclose(solve(b), exact, atol=1e-7 * np.abs(exact).max())
    np.testing.assert_allclose(solve(b[:, 0]), exact[:, 0], atol=1e-7 * np.abs(exact).max())


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.parametrize("share", [0.0, 0.3, 1.0])
@pytest.mark.parametrize("has_points", [False, True])
def test_static_condensation_against_dense_algebra(name, share, has_points):
    a, random = matrix((7, 6), moving=True), np.random.default_rng(3)
    dense, kept, b = a.toarray(), random.random(56) < share, random.normal(size=(56, 2))
    given = hinted(a, msfem.box((7, 6)).p) if has_points else a
    condensation = msfem.LocalSolver.create(name).eliminate(given, kept)
    coupling = np.linalg.solve(dense[~kept][:, ~kept], dense[~kept][:, kept])
    schur = dense[kept][:, kept] - dense[kept][:, ~kept] @ coupling
    np.testing.assert_allclose(condensation.schur, schur, atol=1e-7)
    np.testing.assert_allclose(condensation.extend(b[kept])[~kept], -coupling @ b[kept], atol=1e-7)
    condensed = condensation.condense(b.copy())
    u = condensation.extend(np.linalg.solve(schur, condensed[kept]), condensed)
    np.testing.assert_allclose(u, np.linalg.solve(dense, b), atol=1e-6)


@pytest.mark.parametrize("name", ["superlu", "multifrontal"])
@pytest.mark.parametrize("symmetric", [False, True])
@pytest.mark.parametrize(("count", "spread"), [(1, 1), (2, 1), (13, 4), (5, 1)])
def test_a_sum_of_elements_against_dense_algebra(name, symmetric, count, spread):
    random = np.random.default_rng(count)
    drawn = [random.integers(200, size=70) for _ in range(count)]  # with repeats, as if periodic
    used, indices = np.unique(drawn, return_inverse=True)
    indices = indices.reshape(count, 70) - 1  # the first is left out
    blocks = [
        each + symmetric * each.T + 60 * np.eye(70) for each in random.normal(size=(count, 70, 70))
    ]
    dense = np.zeros((len(used),) * 2)
    for block, index in zip(blocks, indices, strict=True):
        np.add.at(dense, np.ix_(index, index), block)
    elements = Elements(blocks, indices, len(used) - 1, random.integers(spread, size=(count, 2)))
    solve, b = msfem.LocalSolver.create(name).factorize_sum(elements), dense[1:, :3] + 1
    np.testing.assert_allclose(solve(b), np.linalg.solve(dense[:-1, :-1], b), atol=1e-12)


def test_a_solver_shares_orderings_but_neither_pickles_nor_hashes_them(monkeypatch):
    plans, plan = [], dissection._plan
    monkeypatch.setattr(dissection, "_plan", lambda *given: plans.append(1) or plan(*given))
    solver, a = Multifrontal(), hinted(matrix((9, 9)), msfem.box((9, 9)).p)
    before = pickle.dumps(solver), fingerprint(solver)
    for each in (solver, solver, Multifrontal()):
        each.factorize(a)
    assert len(plans) == 2 and (pickle.dumps(solver), fingerprint(solver)) == before


def grid_laplacian(shape):
    band = sparse.diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(shape[0],) * 2)
    return band if len(shape) == 1 else sparse.kron(band, grid_laplacian(shape[1:]), format="csr")


@pytest.mark.parametrize(("shape", "direct"), [((300, 300), True), ((45, 45, 45), False)])
def test_the_solver_is_chosen_by_size(shape, direct):
    plain = grid_laplacian(shape)
    for each in (plain, hinted(plain, np.indices(shape, float).reshape(len(shape), -1))):
        assert automatic.BySize().is_direct(each) == direct


@pytest.mark.parametrize("name", ["superlu", "banded"])
def test_a_factorisation_that_cannot_fit_is_refused_with_its_size(name, monkeypatch):
    monkeypatch.setattr(size, "_memory", lambda: 5e7)
    with pytest.raises(msfem.InputError, match=r"27,000 unknowns needs about 0\.\d+ GB"):
        msfem.LocalSolver.create(name).factorize(grid_laplacian((30, 30, 30)))


@pytest.mark.parametrize("shape", [(1, 1), (5, 90), (40, 31), (9, 8, 7)])
@pytest.mark.parametrize(("order", "columns"), [("places", 21), ("random", 3), ("none", 7)])
@pytest.mark.parametrize("symmetric", [False, True])
def test_the_dissected_lu_and_its_schur_complement(shape, order, columns, symmetric):
    a, random = matrix(shape, moving=True), np.random.default_rng(2)
    a.data[(random.random(a.nnz) < 0.1) & (a.data < 0)] = 0  # an unsymmetric pattern
    a.eliminate_zeros()
    a = a + a.T.tocsr() if symmetric else a
    places = msfem.box(shape).p
    points = {"places": places, "random": random.random(places.shape), "none": 0 * places}[order]
    b, kept = random.normal(size=(a.shape[0], columns)), random.random(a.shape[0]) < 0.2
    exact = np.linalg.solve(a.toarray(), b)
    solve = Factors.of_matrix(a, points, np.zeros_like(kept), Planner()).solve
    np.testing.assert_allclose(solve(b), exact, atol=1e-10 * abs(exact).max())
    np.testing.assert_allclose(solve(b[:, 0]), exact[:, 0], atol=1e-10 * abs(exact).max())
    factors = Multifrontal().eliminate(hinted(a, points), kept)
    assert factors.is_symmetric == symmetric
    condensed = factors.condense(b.copy())
    u = factors.extend(np.linalg.solve(factors.schur, condensed[kept]), condensed)
    np.testing.assert_allclose(u, exact, atol=1e-10 * abs(exact).max())


def test_a_faint_skew_in_a_weak_row_is_not_taken_for_rounding():
    a = sparse.csr_array([[1e12, 0.0, 0.0], [0.0, 1.0, 0.5], [0.0, 0.5 + 1e-12, 1.0]])
    x = Multifrontal().factorize(hinted(a, np.eye(3)))(np.ones(3))
    np.testing.assert_allclose(x, np.linalg.solve(a.toarray(), np.ones(3)), rtol=1e-14)


@pytest.mark.parametrize("pivot", [0.0, 1e-18])
def test_a_matrix_that_needs_pivoting_gets_it(pivot):
    a = sparse.csr_array([[pivot, 1.0], [-1.0, 1.0]])
    solve = Multifrontal().factorize(hinted(a, np.eye(2)))
    np.testing.assert_allclose(solve(np.array([1.0, 2.0])), [-1.0, 1.0])


def test_a_zero_pivot_in_a_condensation_or_a_sum_gets_pivoting():
    dense = np.array([[0.0, 1.0, 1.0], [-1.0, 1.0, 0.0], [1.0, 0.0, 3.0]])
    a, kept = hinted(sparse.csr_array(dense), np.eye(3)), np.array([False, False, True])
    np.testing.assert_allclose(Multifrontal().eliminate(a, kept).schur, [[2.0]])
    solve = Multifrontal().factorize_sum(Elements([dense], [np.arange(3)], 3, np.zeros((1, 2))))
    np.testing.assert_allclose(solve(dense), np.eye(3), atol=1e-14)


@pytest.mark.parametrize(
    "integrator",
    ["imex-euler", "exponential-euler", pytest.param("backward-euler", marks=pytest.mark.slow)],
)
@pytest.mark.parametrize("boundary", [{}, {"left": msfem.Dirichlet(1.0)}], ids=["closed", "inlet"])
def test_multigrid_in_a_run_on_flat_cells_agrees_with_the_lu(integrator, boundary, monkeypatch):
    kappa = msfem.media.lognormal((12, 14, 10), sigma=3, correlation_length=0.1)
    mesh = msfem.box(kappa.shape, upper=(20, 10, 1))
    problem = single(
        mesh, msfem.Fisher(1), diffusion=kappa, initial=lambda x: x[0] / 20, boundary=boundary
    )
    run = {"space": "fine", "integrator": integrator, "accuracy": None}
    direct, cycles, cycle = msfem.solve(problem, 1, 20, **run), [], Multigrid.__call__
    monkeypatch.setattr(automatic.BySize, "is_direct", lambda *_: False)
    monkeypatch.setattr(
        Multigrid, "__call__", lambda s, b, depth=0: cycles.append(depth) or cycle(s, b, depth)
    )
    assert msfem.errors(msfem.solve(problem, 1, 20, **run), direct)["u"].worst < 1e-5
    if integrator == "imex-euler":
        assert 20 < cycles.count(0) < 20 * 8


@pytest.mark.parametrize("width", [0, 1, 3, 4, 7, 8, 9, 16, 17, 24, 25, 32, 33, 39, 40, 67])
def test_products_of_any_width_equal_dense_ones(width):
    random = np.random.default_rng(width)
    blocks = [random.normal(size=(rows, width)) for rows in (1, 70, 33)]
    blocks[1] = np.asfortranarray(blocks[1])
    dense, made = block_diag(*blocks), pickle.loads(pickle.dumps(BlockDiagonal(blocks)))
    x, rows = random.normal(size=3 * width), random.normal(size=(2, 104))
    np.testing.assert_allclose(made @ x, dense @ x, atol=1e-12)
    np.testing.assert_allclose(rows @ made, rows @ dense, atol=1e-12)
    matrix = sparse.csr_array(random.normal(size=(70, 70)) * (random.random((70, 70)) < 0.1))
    product = multiply(matrix, blocks[1], into=np.array(blocks[1], order="C"), factor=-2)
    np.testing.assert_allclose(product, blocks[1] - 2 * matrix @ blocks[1], atol=1e-12)


@pytest.mark.parametrize("shapes", [[(70, 45)], [(1, 4), (70, 70), (0, 2), (33, 0), (33, 9)]])
def test_products_with_sparse_blocks_equal_dense_ones(shapes):
    random = np.random.default_rng(0)
    blocks = [random.normal(size=shape) * (random.random(shape) < 0.2) for shape in shapes]
    given = [sparse.csc_array(blocks[0]), *map(sparse.csr_array, blocks[1:])]
    dense, made = block_diag(*blocks), pickle.loads(pickle.dumps(BlockDiagonal(given)))
    x, rows = random.normal(size=dense.shape[1]), random.normal(size=(2, len(dense)))
    np.testing.assert_allclose(made @ x, dense @ x, atol=1e-12)
    np.testing.assert_allclose(rows @ made, rows @ dense, atol=1e-12)


@pytest.mark.parametrize("shape", [(40, 33), (9, 8, 7), (300, 2)])
@pytest.mark.parametrize("moving", [False, True])
def test_subtrees_on_threads_give_the_solution_of_one_thread(shape, moving, monkeypatch):
    monkeypatch.setattr(subtrees, "_FEWEST_ENTRIES", 100)
    a = hinted(matrix(shape, moving), msfem.box(shape).p)
    b, results = np.random.default_rng(1).normal(size=a.shape[0]), []
    for least in (np.inf, 0):
        monkeypatch.setattr(threads, "_SMALLEST_THREADED_WORK", least)
        factors = Factors.of_matrix(a, a.points, np.zeros(len(b), dtype=bool), Planner())
        results += [factors.solve(b), factors.solve(b[:, None])[:, 0]]
    assert len(factors._stages) > 2
    np.testing.assert_array_equal(results[:2], results[2:])
    for x in results:
        np.testing.assert_allclose(x, np.linalg.solve(a.toarray(), b), atol=1e-8 * abs(x).max())
