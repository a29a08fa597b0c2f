"""Rounding ignites nothing ahead of a front, however many growth times a run has."""

import numpy as np
import pytest
from scipy.sparse.linalg import splu
from support import plain_matrices, single, thorough

import msfem

MESH = msfem.box((200, 1), upper=(160, 1))
X, T_END, STEPS = MESH.p[0], 60, 240
STRIPES = np.where(np.arange(200) % 20 == 3, 1e9, 1.0)


def burnt(x):
    return 1.0 * (x[0] < 10)


def plain_run(kappa=1.0):
    """The semi-implicit Euler scheme between closed walls, in SciPy."""
    mass, stiffness = plain_matrices(MESH, kappa)
    u, dt = burnt(MESH.p), T_END / STEPS
    solve = splu((mass + dt * stiffness).tocsc()).solve
    for _ in range(STEPS):
        u = solve(mass @ (u + dt * u * (1 - u)))
    assert u[X < 80].min() > 0.9 and u[X > 150].max() < 1e-9
    return u


def run(reaction, integrator="imex-euler", space="fine", **species):
    problem = single(MESH, reaction, **{"initial": burnt, "boundary": {}} | species)
    options = {"integrator": integrator, "space": space, "accuracy": None}
    return msfem.solve(problem, T_END, STEPS, **options)


@pytest.mark.parametrize("kappa", [1.0, STRIPES], ids=["uniform", "striped"])
@pytest.mark.parametrize("solver", ["superlu", thorough("amg")])
def test_closed_walls_leave_zero_alone(kappa, solver):
    u = run(msfem.Fisher(1), space=msfem.FineSpace(solver=solver), diffusion=kappa)["u"]
    np.testing.assert_allclose(u, plain_run(kappa), atol=1e-3)


@pytest.mark.parametrize("integrator", ["exponential-euler", "imex-rk3", thorough("etdrk4")])
def test_closed_walls_act_as_a_wall_that_the_front_never_reaches(integrator):
    closed = run(msfem.Fisher(1), integrator)["u"]
    held = run(msfem.Fisher(1), integrator, boundary={"right": msfem.Dirichlet(0)})["u"]
    np.testing.assert_allclose(closed, held, atol=1e-4)


@pytest.mark.parametrize("rest", [1.0, -3.7])
@pytest.mark.parametrize("clip", [np.positive, lambda w: np.maximum(w, 0)], ids=["smooth", "cut"])
def test_an_unstable_state_need_not_be_zero(rest, clip):
    def reaction(u):
        return -clip(rest - u) * (1 - (rest - u))

    u = run(reaction, initial=lambda x: rest - burnt(x))["u"]
    np.testing.assert_allclose(rest - u, plain_run(), atol=0.02)


def test_a_state_may_turn_unstable_later():
    late = run(lambda u, x, t: (t > 5) * u * (1 - u))["u"]
    mirrored = run(lambda u, x, t: (t > 5) * u * (u - 1), initial=lambda x: 1 - burnt(x))["u"]
    assert late[X > 150].max() < 1e-9
    np.testing.assert_allclose(1 - mirrored, late, atol=0.02)


@pytest.mark.parametrize("t_end", [1e-2, 1, 1e2, 1e4])
@pytest.mark.parametrize("integrator", ["imex-euler", "exponential-euler"])
def test_the_mass_stays_exact_whether_or_not_rounding_swamps_a_step(t_end, integrator):
    problem = single(MESH, diffusion=100 * STRIPES, initial=lambda x: np.cos(x[0]), boundary={})
    solution = msfem.solve(problem, t_end, 4, integrator=integrator, accuracy=None)
    assert solution.at(t_end).mass("u") == pytest.approx(solution.at(0).mass("u"), abs=1e-12)
