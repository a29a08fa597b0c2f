"""The sampled reaction stays off the fine mesh, and never costs accuracy."""

import numpy as np
import pytest
from scipy.sparse.linalg import spsolve
from support import bump, l2_error, plain_matrices, single, thorough

import msfem
from msfem.problem.reactions.base import as_reaction, reads

pytestmark = pytest.mark.slow

MESH = msfem.box((120, 120))


def spot(x):
    return (x[0] - 0.43) ** 2 + (x[1] - 0.61) ** 2 < 0.008**2


def chequers(x):
    return np.sign(np.sin(310 * x[0]) * np.sin(270 * x[1]))


HARD = {
    "rough rate": lambda u, x: 50 * (1 + chequers(x)) * u * (1 - u),
    "slightly rough rate": lambda u, x: 50 * (1 + 0.02 * chequers(x)) * u * (1 - u),
    "hot spot": lambda u, x, t: 20 * u + 5e3 * spot(x) * (t > 0.01),
    "flash of one step": lambda u, x, t: 20 * u + 5e4 * spot(x) * (0.0105 < t < 0.0107),
    "spot that u ignites": lambda u, x: 60 * u + 5e3 * spot(x) * (u > 0.6),
    "ignition": lambda u: 300 * (u > 0.3) * (1 - u),
    "late ignition": lambda u: 40 * u + 30 * (u > 0.55) * (1 - u),
}


@pytest.fixture(scope="module", params=[1, 1e3])
def models(request):
    kappa = msfem.media.channels((120, 120), request.param)
    problem = single(MESH, diffusion=kappa, initial=lambda x: 0.5 * bump(x))
    space = msfem.EdgeSpace(6)
    full = msfem.discretize(problem, space, sampling=None)
    return msfem.discretize(problem, space), full, msfem.discretize(problem, "fine")


@pytest.mark.parametrize("case", HARD)
def test_the_guard_keeps_the_accuracy_of_the_full_load(models, case):
    seen, run = [], {"reaction": HARD[case], "integrator": "imex-euler", "accuracy": None}
    sampled, full, fine = (
        model.solve(0.02, 100, observers=observers, **run)
        for model, observers in zip(models, ([seen.append], [], []), strict=True)
    )
    assert l2_error(sampled, fine) <= 1.5 * l2_error(full, fine)
    # Steps that were taken again are seen once.
    np.testing.assert_allclose([frame.time for frame in seen], np.linspace(0, 0.02, 101))


@pytest.mark.parametrize(
    ("shape", "cells", "level"), [((160, 160), 8, 2), thorough((30, 30, 30), 3, 1)]
)
def test_a_smooth_system_stays_off_the_fine_mesh(shape, cells, level):
    points = {"reaction": 0, "velocity": 0}

    def reaction(u):
        points["reaction"] += u[0].size
        return u[1] * (1 - u[0]), -u[0] * u[1]

    def velocity(x, t):
        points["velocity"] += x[0].size
        return np.cos(100 * t) * x[::-1]

    mesh, steps = msfem.box(shape), 300
    species = [
        msfem.Species("u", initial=bump, velocity=velocity),
        msfem.Species("v", initial=bump, boundary=msfem.Dirichlet(lambda x, t: t * x[0])),
    ]
    problem, space = msfem.Problem(mesh, species, reaction), msfem.EdgeSpace(cells, level)
    run = {"space": space, "integrator": "imex-euler", "observers": [msfem.Mass()]}
    run["accuracy"] = None  # the check reads the data on the fine mesh
    in_steps = {}  # after them, the solution records the data at its frames
    run["observers"].append(lambda frame: in_steps.update(points))
    sampled = msfem.solve(problem, 0.01, steps, **run)
    assert in_steps["reaction"] < 0.3 * steps * mesh.p.shape[1]
    assert in_steps["velocity"] < 0.1 * steps * mesh.t.size
    assert l2_error(sampled, msfem.solve(problem, 0.01, steps, sampling=None, **run)) < 1e-4


def test_a_small_jet_that_starts_mid_run_is_not_missed():
    def velocity(x, t):
        return 200.0 * spot(x) * (t > 0.005), 0

    solution = msfem.solve(single(MESH, velocity=velocity, initial=bump), 0.01, 40, space="fine")
    still = msfem.solve(single(MESH, initial=bump), 0.00525, 1, space="fine")
    moving = single(MESH, velocity=lambda x: velocity(x, 1), initial=still["u"])
    exact = msfem.solve(moving, 0.00475, 1, space="fine")["u"]
    effect = exact - msfem.solve(single(MESH, initial=bump), 0.01, 1, space="fine")["u"]
    assert np.abs(solution["u"] - exact).max() < 0.05 * np.abs(effect).max()


def test_a_reaction_that_fails_does_so_at_the_same_time_with_sampling(models):
    for model in models:
        with pytest.raises(msfem.SolverError, match=r"from t = 0\.0106 ") as caught:
            model.solve(0.02, 100, reaction=lambda u, x, t: np.sqrt(1 - spot(x) * t / 0.0105))
        assert caught.value.solution.times[-1] == pytest.approx(0.01)


def test_a_velocity_of_high_rank_is_exact():
    def velocity(x, t):
        return 30 * np.exp(-300 * (x[0] - 0.1 - 16 * t) ** 2), 0

    mesh, dt = msfem.box((50, 50)), 1e-3
    moving = msfem.solve(
        single(mesh, velocity=velocity, initial=bump),
        50 * dt,
        50,
        space="fine",
        integrator="backward-euler",
    )
    free, u = mesh.interior_nodes(), bump(mesh.p)
    for step in range(1, 51):
        mass, stiffness = plain_matrices(
            mesh, 1.0, lambda x, t=step * dt: [velocity(x, t)[0], 0 * x[0]]
        )
        u[free] = spsolve((mass + dt * stiffness)[free][:, free], (mass @ u)[free])
    np.testing.assert_allclose(moving["u"], u, atol=1e-6)


def test_which_arguments_a_reaction_reads():
    class Nested(msfem.Reaction):
        def __call__(self, u, where, when):
            return [each * when for each in u]

    class Short(msfem.Reaction):
        def __call__(self, u):
            return -u

    cases = [
        (msfem.AllenCahn(), ""),
        (Short(), ""),
        (lambda u: u, ""),
        (lambda u, x: x, "x"),
        (lambda u, x, t: u * t, "xt"),
        (lambda *arguments: 0, "xt"),
        (Nested(), "xt"),
    ]
    for reaction, expected in cases:
        assert "".join(a for a in "xt" if reads(as_reaction(reaction, 1), a)) == expected
