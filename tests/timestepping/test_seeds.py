"""Adaptive steps follow the growth of a seed that no norm shows."""

import numpy as np
import pytest
from support import single, thorough

import msfem

APART = msfem.box((3, 1), mask=np.array([[True], [False], [True]]))


def seeded(size):
    return msfem.Species("a", initial=lambda x: np.where(x[0] < 0.5, 1, size), boundary={})


def ignition():
    """The left piece rests at 1. The right one is logistic, and passes ½ at t = 0.69."""
    return msfem.Problem(APART, [seeded(1e-12)], lambda u, x: 40 * u * (1 - u) * (x[0] > 0.5))


class Midpoint(msfem.TimeIntegrator):
    """A plugin that is implicit in a linear R, and never says so."""

    order = 2

    def step(self, system, c, t, dt):
        drain = np.array([system.stiffness(e) - system.load(e, t) for e in np.eye(len(c))]).T
        mass = np.array([system.mass(e) for e in np.eye(len(c))]).T
        return np.linalg.solve(mass + dt / 2 * drain, (mass - dt / 2 * drain) @ c)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning")
def test_the_default_ignites_with_a_single_frame():
    np.testing.assert_allclose(msfem.solve(ignition(), 1, frames=1)["a"], 1, atol=1e-3)


@pytest.mark.parametrize("integrator", ["imex-euler", "backward-euler", "etdrk4", Midpoint()])
def test_any_integrator_keeps_nine_tenths_of_the_exponent(integrator):
    problem = msfem.Problem(APART, [seeded(1e-13)], lambda u, x: 12 * u * (x[0] > 0.5))
    run = {"integrator": integrator, "tolerance": 1e-3, "frames": 1, "accuracy": None}
    assert np.log(msfem.solve(problem, 1, **run)["a"].min() / 1e-13) == pytest.approx(12, rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("monotone", [False, thorough(True)])
def test_a_seed_grows_beside_a_stiff_species(monotone):
    def reaction(u, x, t):
        return 80 * u[0] * (1 - u[0]), 1e6 * (1 + t - u[1])

    species = [seeded(1e-20), msfem.Species("b", initial=1.0, boundary={})]
    problem = msfem.Problem(APART, species, reaction, monotone=monotone)
    solution = msfem.solve(problem, 1, times=[0.2, 0.9])
    assert solution.at(0.2)["a"].min() < 1e-4
    np.testing.assert_allclose(solution.at(0.9)["a"], 1, atol=1e-3)


def test_a_spot_of_one_node_is_watched():
    def spot(u, x):
        return 12 * u * (abs(8000 * x[0] - 6008) < 0.5)

    u = msfem.Species("u", diffusion=0, initial=lambda x: 1e-13 + (x[0] < 0.5), boundary={})
    problem = msfem.Problem(msfem.box((8000, 1)), [u], spot)
    run = {"integrator": "imex-euler", "tolerance": 1e-3, "frames": 1, "accuracy": None}
    reached = msfem.solve(problem, 1, space="fine", **run)["u"][problem.mesh.p[0] > 0.6].max()
    assert np.log(reached / 1e-13) == pytest.approx(12, rel=0.1)


def test_a_resting_interface_does_not_hold_the_steps_down():
    walls = {"left": msfem.Dirichlet(-1), "right": msfem.Dirichlet(1)}
    u = msfem.Species("u", initial=lambda x: np.tanh(7 * (x[0] - 0.5)), boundary=walls)
    problem = msfem.Problem(msfem.box((20, 1)), [u], msfem.AllenCahn(0.1))
    run = {"integrator": "backward-euler", "tolerance": 1e-2, "accuracy": None}
    assert msfem.solve(problem, 10, **run).steps < 100  # for 1,000 growth times


@pytest.mark.parametrize("space", [msfem.AdaptedSpace(3), msfem.EdgeSpace(2, 0), "fine"], ids=str)
def test_the_rows_of_a_basis_give_its_values_at_some_nodes(space):
    walls = {"left": msfem.Dirichlet(2), "top": msfem.Periodic(), "bottom": msfem.Periodic()}
    problem = single(msfem.box((12, 12)), boundary=walls)
    (own,) = msfem.discretize(problem, space)._spaces.builder.built.species
    c, nodes = np.random.default_rng(0).normal(size=len(own.loads)), np.arange(168, -1, -2)
    expected = own.basis.expand(own.grid, c)[nodes]
    np.testing.assert_allclose(own.basis.rows(own.grid, nodes) @ c, expected, atol=1e-12)
