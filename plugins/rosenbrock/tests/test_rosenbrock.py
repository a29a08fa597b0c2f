import numpy as np
import pytest
from scipy.integrate import solve_ivp

import msfem
from msfem import testing

SPACES = pytest.mark.parametrize("space", ["fine", msfem.AdaptedSpace(2)], ids=["fine", "adapted"])


def orders(errors):
    return np.log2(np.divide(errors[:-1], errors[1:]))


def run(model, steps, integrator="rosenbrock"):
    return model.solve(1.0, steps, integrator=integrator, frames=1, accuracy=None)


@pytest.mark.slow
def test_the_contract():
    testing.check_integrator("rosenbrock")


@pytest.mark.slow
@SPACES
def test_the_order_on_a_nonlinear_problem_that_depends_on_time(space):
    u = msfem.Species(
        "u",
        diffusion=0.01 * msfem.media.lognormal((16, 16), 1.0),
        source=lambda x, t: np.cos(4 * t) * x[1],
        boundary={"left": msfem.Dirichlet(lambda x, t: np.sin(2 * t) ** 2)},
    )
    problem = msfem.Problem(msfem.box((16, 16)), [u], lambda u, x, t: (1 + t) * (u - u**3) + x[0])
    model = msfem.discretize(problem, space, sampling=None)
    reference = run(model, 128, "etdrk4")
    errors = [msfem.errors(run(model, steps), reference)["u"].l2 for steps in (32, 64)]
    assert orders(errors) == pytest.approx(3, abs=0.2)
    assert errors[-1] < 1e-6


@SPACES
def test_the_order_on_a_stiff_system_with_steps_far_beyond_its_fast_time(space):
    def rates(t, u):
        """Kaps's problem: u₀ follows u₁² within a time of 1e-6."""
        return 1e6 * (u[1] ** 2 - u[0]) - 2 * u[0], u[0] - u[1] - u[1] ** 2

    species = [msfem.Species(name, initial=1.0, boundary=msfem.Neumann()) for name in "uv"]
    problem = msfem.Problem(msfem.box((16, 16)), species, lambda u: rates(0.0, u))
    model = msfem.discretize(problem, space, sampling=None)
    exact = solve_ivp(rates, (0, 1), [1.0, 1.0], "Radau", rtol=1e-11, atol=1e-13).y[:, -1]
    solutions = [run(model, steps) for steps in (4, 8, 16)]
    for name, value in zip("uv", exact, strict=True):
        errors = [np.abs(solution[name] - value).max() for solution in solutions]
        assert orders(errors) == pytest.approx(3, abs=0.25)
        assert errors[-1] < 1e-4
