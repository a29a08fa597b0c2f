"""Adaptive steps on fast kinetics and from nothing, against the solution of the ODE."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import single, thorough, uniform

import msfem

# The rates of a uniform state, and its initial values.
CASES = {
    "chain": (lambda u, t: [-u[0], u[0] - u[1], u[1] - u[2], u[2]], [1, 0, 0, 0]),
    "traces": (lambda u, t: [-u[0], u[0] - u[1], u[1] - u[2], u[2]], [1, 1e-60, 1e-60, 1e-60]),
    "product": (lambda u, t: [1 + 0 * u[0], u[0] ** 2, u[0] * u[1]], [0, 0, 0]),
    "steep": (lambda u, t: [300 * (np.e + t - np.exp(u[0]))], [0]),
    "cubic": (lambda u, t: [50 * (8 + t - u[0] ** 3)], [0]),
    "exchange": (lambda u, t: [160 * (u[1] - u[0]) + t, 160 * (u[0] - u[1])], [1, 0]),
    "late and steep": (lambda u, t: [200 * (4 * (t > 0.31) + 1 - np.exp(u[0]))], [0]),
    "Robertson": (
        lambda u, t: [
            0.3 * (1e4 * u[1] * u[2] - 0.04 * u[0]),
            0.3 * (0.04 * u[0] - 1e4 * u[1] * u[2] - 3e7 * u[1] ** 2),
            0.3 * 3e7 * u[1] ** 2,
        ],
        [1, 0, 0],
    ),
}


def error(name, **run):
    rates, initial = CASES[name]
    solution = msfem.solve(uniform(rates, initial), 1, **run)
    ours = np.array([[values[0] for values in solution.at(t).values()] for t in solution.times]).T
    settings = {"rtol": 1e-7, "atol": 1e-11, "max_step": 0.01}
    exact = solve_ivp(
        lambda t, u: rates(u, t), (0, 1), initial, "LSODA", solution.times, **settings
    ).y
    return (np.abs(ours - exact).max(axis=1) / np.abs(exact).max(axis=1)).max()


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_a_tolerance_holds_without_the_check(name):
    assert error(name, tolerance=1e-2, integrator="etdrk2", accuracy=None) < 3e-3


@pytest.mark.slow
@pytest.mark.parametrize("rate", [32, 64, 63.9, thorough(128)])
def test_steps_that_are_as_unstable_as_their_halves_are_refused(rate):
    problem = single(
        msfem.box((1, 1)), lambda u, x, t: rate * (1 + t - u), initial=0.5, boundary={}
    )
    solution = msfem.solve(problem, 10, tolerance=1e-2, integrator="etdrk2", accuracy=None)
    for t in solution.times[1:]:
        np.testing.assert_allclose(solution.at(t)["u"], 1 + t - 1 / rate, rtol=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "integrator", [None, *map(thorough, ["imex-euler", "backward-euler"]), "imex-rk3", "etdrk4"]
)
def test_the_end_of_a_chain_starts_with_any_integrator(integrator):
    assert error("chain", integrator=integrator, accuracy=5e-2) < 2e-2
