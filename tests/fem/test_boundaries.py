"""Each boundary condition against a closed form."""

from functools import cache

import numpy as np
import pytest
import skfem
from numpy import cos, exp, pi, sin
from scipy.optimize import brentq
from support import bump, distance_to, l2_error, single

import msfem
from msfem import Dirichlet, Neumann, Periodic, Robin

MESH = msfem.box((48, 40), upper=(1, 1))
INTEGRATORS = ["exponential-euler", "imex-euler", "backward-euler"]


@pytest.fixture(params=["fine", "edge"])
def space(request):
    return msfem.FineSpace() if request.param == "fine" else msfem.EdgeSpace(4)


def test_an_inlet_fills_the_domain_and_holds_at_every_frame(space):
    problem = single(
        MESH, diffusion=msfem.media.inclusions((48, 40)), boundary={"left": Dirichlet(1)}
    )
    solution = msfem.solve(problem, 20, 10, space=space)
    np.testing.assert_allclose(solution["u"], 1, atol=1e-6)
    for t in solution.times:
        np.testing.assert_allclose(solution.at(t)["u"][MESH.p[0] == 0], 1, atol=1e-13)


@pytest.mark.slow
@pytest.mark.parametrize("integrator", INTEGRATORS)
def test_a_dirichlet_value_that_switches_off(space, integrator):
    def step_response(x, t):
        k = pi * (np.arange(200)[:, None, None] + 0.5)
        return 1 - (2 / k * sin(k * x[0]) * exp(-k * k * t)).sum(axis=0)

    inlet = {"left": Dirichlet(lambda x, t: 1.0 if t < 0.5 else 0.0)}
    solution = msfem.solve(single(MESH, boundary=inlet), 1, 400, space=space, integrator=integrator)
    assert distance_to(solution, lambda x: step_response(x, 1) - step_response(x, 0.5)) < 1e-2
    for t in solution.times:
        np.testing.assert_allclose(solution.at(t)["u"][MESH.p[0] == 0], t < 0.5, atol=1e-12)


@pytest.mark.parametrize("integrator", INTEGRATORS)
def test_a_flux_adds_mass_at_its_rate(space, integrator):
    problem = single(
        msfem.box((48, 40), upper=(1, 3)),
        diffusion=msfem.media.channels((48, 40), width=0.04),
        capacity=0.2 * msfem.media.lognormal((48, 40), 0.5),
        boundary={"right": Neumann(2.0)},
    )
    mass = msfem.Mass()
    solution = msfem.solve(problem, 0.5, 5, space=space, integrator=integrator, observers=[mass])
    np.testing.assert_allclose(mass["u"], 6 * mass.times, rtol=1e-5, atol=1e-12)
    capacity = solution.to_pyvista().cell_centers().points[:, :2].T * [[48], [40 / 3]]
    weight = problem.species[0].capacity[tuple(capacity.astype(int))][:, None]
    content = skfem.Functional(lambda w: weight * w.u).assemble(solution.basis, u=solution["u"])
    assert content == pytest.approx(3, rel=1e-5)


def test_robin_cooling_decays_at_its_eigenvalue(space):
    k = brentq(lambda k: 2 * k * np.tan(k) - 3, 0, 1.5)
    problem = single(
        MESH, diffusion=2, initial=lambda x: 5 + cos(k * x[0]), boundary={"right": Robin(3, 5)}
    )
    solution = msfem.solve(problem, 0.3, 1, space=space)
    assert distance_to(solution, lambda x: 5 + exp(-0.6 * k * k) * cos(k * x[0])) < 1e-5


@pytest.mark.slow
def test_all_kinds_with_data_in_x_and_t(space):
    def u(x, t=0.5):
        return 2 + sin(2 * x[0] + x[1] + 3 * t)

    def slope(x, t):
        return cos(2 * x[0] + x[1] + 3 * t)

    def alpha(x, t):
        return 1 + x[0] + 40 * t

    boundary = {
        "left": Dirichlet(lambda x, t: u(x, t)),
        "right": Neumann(lambda x, t: 3 * 2 * slope(x, t)),
        "bottom": Robin(2.0, lambda x, t: u(x, t) - 0.5 * slope(x, t) / 2),
        "top": Robin(alpha, lambda x, t: u(x, t) + 0.5 * slope(x, t) / alpha(x, t)),
    }
    problem = single(
        MESH,
        diffusion=msfem.Diagonal(3, lambda x: 0.5),
        capacity=0.7,
        source=lambda x, t: 0.7 * 3 * slope(x, t) + (3 * 4 + 0.5) * (u(x, t) - 2),
        initial=lambda x: u(x, 0),
        boundary=boundary,
    )
    assert distance_to(msfem.solve(problem, 0.5, 50, space=space, integrator="etdrk2"), u) < 3e-4


@pytest.mark.parametrize("cells", [None, 1, 2, (4, 3)])
def test_a_wave_travels_through_periodic_sides(cells):
    def wave(x, t=0.3):
        return 1 + exp(-0.8 * pi**2 * t) * sin(2 * pi * (x[0] - t) + 1) * cos(
            2 * pi * (x[1] + 2 * t)
        )

    problem = single(
        MESH, diffusion=0.1, velocity=(1, -2), initial=lambda x: wave(x, 0), boundary=Periodic()
    )
    space = (
        "fine"
        if cells is None
        else msfem.EdgeSpace(cells, 3, bubble_degree=4 if cells in (1, 2) else 1)
    )
    solution = msfem.solve(problem, 0.3, 3, space=space)
    assert distance_to(solution, wave) < (2e-2 if cells == 1 else 1e-3)
    u = solution["u"].reshape(49, 41)
    np.testing.assert_allclose(u[0], u[-1], atol=1e-9)
    np.testing.assert_allclose(u[:, 0], u[:, -1], atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(40, 40), (16, 16, 4)])
def test_one_periodic_pair_beside_walls(space, shape):
    def mode(x):
        return sin(2 * pi * x[0] + 1) * sin(pi * x[1])

    space = space if space.name == "fine" else msfem.EdgeSpace((4, 4, 1)[: len(shape)])
    pair = {"left": Periodic(), "right": Periodic(), "bottom": Dirichlet(0), "top": Dirichlet(0)}
    solution = msfem.solve(
        single(msfem.box(shape), initial=mode, boundary=pair), 0.01, 1, space=space
    )
    assert distance_to(solution, lambda x: exp(-0.05 * pi**2) * mode(x)) < 6 / shape[0] ** 2


def error_beside(boundary):
    kappa = msfem.media.channels((96, 96), 1e3, width=0.02)
    problem = single(
        msfem.box((96, 96)), "allen-cahn", diffusion=kappa, initial=bump, boundary=boundary
    )
    return l2_error(
        *(msfem.solve(problem, 0.02, 10, space=s) for s in (msfem.EdgeSpace(8), "fine"))
    )


@cache
def error_beside_zero():
    return error_beside(Dirichlet(0))


@pytest.mark.slow
@pytest.mark.parametrize(
    "condition",
    [
        Dirichlet(lambda x: 0.3 * sin(9 * x[0]) * cos(7 * x[1])),
        Dirichlet(lambda x, t: 0.5 * exp(-40 * (x[0] - 30 * t) ** 2)),
        Neumann(lambda x: 5.0 * (sin(23 * x[0] + 17 * x[1]) > 0)),
        Robin(lambda x: 30 * x[0], lambda x, t: sin(9 * x[1] + 100 * t)),
        Periodic(),
    ],
)
def test_every_condition_is_as_accurate_as_zero_dirichlet_data(condition):
    assert error_beside(condition) < 2 * error_beside_zero() < 2e-3


@pytest.mark.slow
@pytest.mark.parametrize("integrator", [*INTEGRATORS, "etdrk4"])
def test_si_units_give_the_scaled_result(space, integrator):
    def run(length, time, amount, sampling):
        diffusivity = length**2 / time
        species = msfem.Species(
            "u",
            diffusion=0.1 * diffusivity * msfem.media.inclusions((48, 40), 1e3),
            velocity=lambda x, t: (length / time * cos(t / time), 0),
            source=lambda x: amount / time * x[0] / length,
            boundary={
                "left": Dirichlet(amount),
                "top": Robin(diffusivity / length, 2 * amount),
                "right": Neumann(amount * diffusivity / length),
            },
        )
        mesh = msfem.box((48, 40), upper=length)
        problem = msfem.Problem(mesh, [species], lambda u: -(u**2) / amount / time)
        solution = msfem.solve(
            problem, time, 10, space=space, integrator=integrator, sampling=sampling
        )
        return solution.probe(length * np.random.default_rng(0).random((2, 99)))["u"] / amount

    # Rounding may move the sampled nodes, which matters at a fraction of their tolerance.
    for sampling, rtol in ((None, 1e-7), (2e-4, 2e-5)):
        np.testing.assert_allclose(
            run(1e-3, 1e6, 1e-12, sampling), run(1, 1, 1, sampling), rtol=rtol
        )


def test_a_high_cell_peclet_number_warns():
    with pytest.warns(UserWarning, match=r"Péclet.*reaches 10\.4.*Refine"):
        msfem.discretize(single(MESH, diffusion=1e-3, velocity=(1, 0)), "fine")
    late = single(MESH, diffusion=1e-3, velocity=lambda x, t: (t, 0))
    with pytest.warns(UserWarning, match="Péclet"):
        msfem.solve(late, 1, 10, space="fine")
