from functools import partial

import numpy as np
import pytest
from scipy.linalg import orth
from support import bump, dense_basis, l2_error, plain_matrices, real_data, single, thorough

import msfem

# These tests bring their own truth. Without the error estimate, a run stays on the space it names.
solve = partial(msfem.solve, accuracy=None)


def front(kappa, shape):
    mesh = msfem.box(shape, upper=(1200, 2200))
    inlet = {"bottom": msfem.Dirichlet(1.0)}
    return single(mesh, lambda u: 2e-4 * u * (1 - u), diffusion=kappa, boundary=inlet)


@pytest.mark.slow
@pytest.mark.parametrize("origin", [thorough("spe10"), "generated"])
def test_a_front_through_a_reservoir_layer(origin):
    if origin == "spe10":
        problem = front(msfem.read_field(real_data("spe10_layer60.txt")), (120, 440))
    else:
        problem = front(10 * msfem.media.lognormal((30, 110), correlation_length=0.02), (60, 220))
    front_on = partial(solve, problem, 2e4, 100, integrator="imex-euler")
    reference = front_on(space="fine")
    runs = [front_on(space=msfem.EdgeSpace((6, 22), n)) for n in range(3)]
    errors = [l2_error(run, reference) for run in runs]
    assert errors[0] > 2 * errors[1] > 3 * errors[2]
    assert errors[2] <= 4e-3
    assert runs[2].dofs <= 3200
    for rival in (msfem.PolynomialSpace((6, 22)), msfem.MsFEMSpace((6, 22))):
        assert l2_error(front_on(space=rival), reference) > 3 * errors[0]


@pytest.mark.slow
@pytest.mark.parametrize(("degree", "unknowns"), [(None, 3960), (0, 4249), (1, 4827)])
def test_the_number_of_unknowns(degree, unknowns):
    space = msfem.EdgeSpace(16, bubble_degree=degree)
    assert msfem.discretize(single(msfem.box((128, 128))), space).dofs == unknowns


def test_the_run_is_the_dense_galerkin_method():
    mesh = msfem.box((18, 15))
    kappa = 10 ** np.random.default_rng(1).uniform(0, 3, mesh.t.shape[1])
    problem = single(mesh, lambda u: 9 * u**2, diffusion=kappa, initial=bump, velocity=lambda x: x)
    space = msfem.EdgeSpace(3, 1)
    p = orth(dense_basis(problem, space))
    mass, stiffness = plain_matrices(mesh, kappa, lambda x: x)
    c, dt = np.linalg.solve(p.T @ mass @ p, p.T @ mass @ bump(mesh.p)), 1e-4
    for _ in range(5):
        load = p.T @ mass @ (p @ c + dt * 9 * (p @ c) ** 2)
        c = np.linalg.solve(p.T @ (mass + dt * stiffness) @ p, load)
    solution = solve(problem, 5 * dt, 5, space=space, integrator="imex-euler")
    np.testing.assert_allclose(solution["u"], p @ c, atol=1e-8)


@pytest.mark.parametrize("name", ["polynomial", "msfem"])
def test_with_constant_diffusion_the_nodal_spaces_are_coarse_finite_elements(name):
    data = {"source": 1.0, "boundary": {"left": msfem.Dirichlet(lambda x: x[1])}}
    coarse = solve(single(msfem.box((4, 3)), **data), 50, 1, space="fine")
    space = msfem.CoarseSpace.create(name, cells=(4, 3))
    solution = solve(single(msfem.box((16, 15)), **data), 50, 1, space=space)
    assert solution.dofs == coarse.dofs
    np.testing.assert_allclose(solution["u"], coarse.probe(solution.mesh.p)["u"], atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "space", "bound"),
    [
        thorough((250, 130), msfem.EdgeSpace(16), 2e-4),
        ((16, 16), msfem.EdgeSpace(8, 3), 1e-6),
        ((13, 11, 12), msfem.EdgeSpace(3, 2), 1e-2),
        ((40, 40), msfem.EdgeSpace(), 1e-3),
    ],
)
def test_awkward_grids(shape, space, bound):
    kappa = msfem.media.inclusions(shape, 1e3)
    problem = single(msfem.box(shape), "allen-cahn", diffusion=kappa, initial=bump)
    solution, reference = (solve(problem, 0.01, 5, space=s) for s in (space, "fine"))
    assert l2_error(solution, reference) < bound


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["superlu", "banded", "amg", "multifrontal"])
@pytest.mark.parametrize("shape", [(40, 36), (9, 8, 10)])
def test_whole_neighbourhoods_give_the_same_as_eliminated_interiors(solver, shape):
    problem = single(
        msfem.box(shape),
        diffusion=msfem.media.lognormal(shape, 1.0, correlation_length=0.2),
        velocity=(1, -2, 0)[: len(shape)],
        boundary={"left": msfem.Dirichlet(lambda x: x[1]), "top": msfem.Neumann(1)},
    )
    spaces = (msfem.EdgeSpace(2, 1, local_solver=choice) for choice in (None, solver))
    assert l2_error(*(solve(problem, 0.1, 2, space=space) for space in spaces)) < 1e-6


@pytest.mark.parametrize("gap", [0.05, 0.45], ids=["beside the wall", "in the middle"])
def test_two_channels_in_one_interval_keep_their_own_values(gap):
    def kappa(x):
        lanes = (abs(x[1] - gap) < 0.01) | (abs(x[1] - gap - 0.04) < 0.01)
        return np.where(lanes & (abs(x[0] - 0.5) < 0.4), 1e6, 1.0)

    problem = single(msfem.box((100, 100)), diffusion=kappa, source=lambda x: x[1] - 0.47)
    fine = solve(problem, 1, 1, space="fine")
    ours, written = (
        l2_error(solve(problem, 1, 1, space=msfem.EdgeSpace(5, 1, bubble_degree=degree)), fine)
        for degree in (1, None)
    )
    assert ours < 1e-2 < written / 10


@pytest.mark.slow
def test_bodies_beside_a_dirichlet_wall_do_not_stall_the_error_in_3d():
    kappa = msfem.media.channels((24, 24, 24), seed=3)
    problem = single(msfem.box((24, 24, 24)), diffusion=kappa, source=1.0)
    run = {"t_end": 0.02, "steps": 1, "integrator": "imex-euler"}
    fine = solve(problem, space="fine", **run)
    coarse, finer = (
        l2_error(solve(problem, space=msfem.EdgeSpace(cells, 0), **run), fine) for cells in (2, 4)
    )
    assert finer < 0.7 * coarse < 1e-2
