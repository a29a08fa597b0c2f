"""Chosen steps under a fast decay, against closed forms and SciPy's Radau."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import bump, orders, plain_matrices, single, thorough, uniform

import msfem
from msfem.fem.kinetics import Kinetics
from msfem.problem.reactions.base import as_reaction
from msfem.timestepping.discontinuities import has_jump
from msfem.timestepping.integrators.tr_bdf2 import TRBDF2

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def robertson(u, t):
    first, second, third = 0.04 * u[0], 3e7 * u[1] ** 2, 1e4 * u[1] * u[2]
    return [40 * (third - first), 40 * (first - second - third), 40 * second]


# The rates of a uniform state, and its initial values.
CASES = {
    "Robertson": (robertson, [1, 0, 0]),
    "exhausted": (lambda u, t: [-1e5 * u[0] * u[1], -1e5 * u[0] * u[1] - u[1]], [1, 3]),
    "dip": (lambda u, t: [u[0] * (45 - 1080 * np.exp(-625 * t * t) - 45 * u[0])], [0.5]),
    "exchange": (lambda u, t: [1e5 * (u[1] - u[0]) - 3 * u[0], 1e5 * (u[0] - u[1])], [1, 0]),
    "cubic": (lambda u, t: [1e4 * (t * t - u[0] ** 3)], [1]),
    "jump": (lambda u, t: [3e3 * (u[1] - u[0]), 2.0 * (t > 0.302) - u[1]], [1, 0.5]),
}


def test_the_scheme_has_second_order_with_stiff_data():
    problem = uniform(lambda u, t: [1e4 * (np.cos(t) - u[0]) - np.sin(t), -u[0] * u[1]], [1, 1])
    runs = (msfem.solve(problem, 1, n, integrator="tr-bdf2", accuracy=None) for n in (5, 10, 20))
    errors = [abs(run["u1"][0] - np.exp(-np.sin(1))) for run in runs]
    assert orders(errors) == pytest.approx(2, abs=0.15)
    assert errors[-1] < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "most"),
    [
        thorough("exchange", 200),
        thorough("cubic", 200),
        ("jump", 200),
        thorough("Robertson", 200),
        thorough("exhausted", 1000),
        thorough("dip", 1500),
    ],
)
def test_few_steps_meet_the_accuracy(name, most):
    rates, initial = CASES[name]
    solution = msfem.solve(uniform(rates, initial), 1)
    times, settings = solution.times[1:], {"rtol": 1e-8, "atol": 1e-22, "max_step": 0.01}
    exact = solve_ivp(lambda t, u: rates(u, t), (0, 1), initial, "Radau", times, **settings).y
    ours = np.array([[values[0] for values in solution.at(t).values()] for t in times]).T
    spread = np.abs(exact - exact.mean(axis=1, keepdims=True)).max(axis=1)
    assert (np.abs(ours - exact).max(axis=1) < 1e-2 * spread + 1e-9).all()
    assert solution.steps < most


@pytest.mark.slow
def test_a_fast_exchange_keeps_the_mass_and_resumes(tmp_path, monkeypatch):
    mesh = msfem.box((4, 4))
    mobile = msfem.Species("a", diffusion=0.1, initial=bump, boundary={})
    held = msfem.Species("b", diffusion=0, initial=bump, boundary={})
    problem = msfem.Problem(mesh, [mobile, held], lambda u: 1e4 * (u[::-1] - u))
    whole, step, times = msfem.solve(problem, 1), TRBDF2.step, []
    mass = (plain_matrices(mesh)[0] @ bump(mesh.p)).sum()
    assert whole.at(1).mass("a") + whole.at(1).mass("b") == pytest.approx(2 * mass, rel=1e-9)

    def fragile(self, system, c, t, dt):
        times.append(t)
        if len(times) == 60:
            raise KeyboardInterrupt
        return step(self, system, c, t, dt)

    monkeypatch.setattr(TRBDF2, "step", fragile)
    with pytest.raises(KeyboardInterrupt):
        msfem.solve(problem, 1, checkpoint=tmp_path)
    resumed = msfem.solve(problem, 1, checkpoint=tmp_path)
    assert times[60] > 0
    np.testing.assert_allclose(resumed["b"], whole["b"], atol=1e-10)


@pytest.mark.parametrize("steps", [25, pytest.param(None, marks=pytest.mark.slow)])
def test_deep_traps_fill_behind_a_sharp_front(steps):
    sites, cells = 1e4, 40
    ends = {"left": msfem.Dirichlet(1.0), "right": msfem.Dirichlet(0.0)}
    species = [msfem.Species("c", boundary=ends), msfem.Species("t", diffusion=0, boundary={})]

    def trapping(u):
        rate = 1e3 * u[0] * (sites - u[1]) - 0.1 * u[1]
        return -rate, rate

    problem = msfem.Problem(msfem.box((cells, 1)), species, trapping, monotone=True)
    run = {"integrator": "backward-euler", "accuracy": None} if steps else {}
    solution = msfem.solve(problem, 0.125 * sites, steps, frames=1, **run)
    # The front of this Stefan problem is at √(2t / sites).
    assert solution.at(0.125 * sites).mass("t") / sites == pytest.approx(0.5, abs=0.005)
    assert solution["c"].min() >= 0 and solution["t"].max() <= sites


@pytest.mark.parametrize("steps", [5, 40])
def test_two_monod_laws_in_one_product_stay_positive(steps):
    def uptake(u):
        rate = 200 * u[0] / (0.01 + u[0]) * u[1] / (0.02 + u[1])
        return -rate, -2 * rate

    species = [
        msfem.Species(side, initial=0.5, boundary={side: msfem.Dirichlet(1.0)})
        for side in ("left", "right")
    ]
    problem = msfem.Problem(msfem.box((24, 1)), species, uptake, monotone=True)
    solution = msfem.solve(problem, 1, steps, integrator="backward-euler", accuracy=None)
    assert min(u.min() for t in solution.times for u in solution.at(t).values()) > -1e-12
    # At the steady state, they enter in the ratio in which they are used.
    assert solution.flux("right")["right"] == pytest.approx(2 * solution.flux("left")["left"], 0.01)


def test_backward_euler_goes_on_once_a_species_is_gone():
    problem = uniform(lambda u, t: [-1e9 * u[0], u[0] - u[1]], [1, 1])
    solution = msfem.solve(problem, 1, 40, integrator="backward-euler", accuracy=None)
    assert not solution["u0"].any()
    np.testing.assert_allclose(solution["u1"], 1.025**-40, rtol=1e-7)


@pytest.mark.slow
def test_a_monotone_problem_keeps_its_sign():
    u = msfem.Species("u", initial=1.0, boundary={})
    problem = msfem.Problem(msfem.box((1, 1)), [u], lambda u: -1e6 * u, monotone=True)
    solution = msfem.solve(problem, 1, accuracy=0.1, times=np.geomspace(1e-6, 1e-4, 13))
    assert min(solution.at(t)["u"].min() for t in solution.times) >= 0
    assert solution.steps < 300


@pytest.mark.parametrize(
    ("rates", "jumps"),
    [
        (lambda c, m: (1e3 * (1 - c) * (m > 0), -1e3 * (1 - c) * (m > 0)), True),
        (lambda c, m: (1e3 * (m - c) - 5 * (c > 0.5), 1e3 * (c - m)), True),
        (lambda c, m: (-c / (1e-5 + c), np.maximum(0.7 - m, 0)), False),
        (lambda c, m: (-np.sqrt(c) * m, np.exp(20 * m)), False),
        (lambda c, m: (np.log(c - 0.05), 0 * m), False),
    ],
    ids=["dissolution", "threshold", "corners", "steep", "undefined"],
)
def test_a_jump_is_told_from_a_steep_slope(rates, jumps):
    species = [msfem.Species(name, boundary={}) for name in "cm"]
    problem = msfem.Problem(msfem.box((12, 12)), species, lambda u: rates(*u))
    kinetics = Kinetics(as_reaction(problem.reaction, 2), problem.mesh.p, np.ones((2, 169)))
    assert has_jump(kinetics, 0.1 + 0.8 * problem.mesh.p, 0.0) == jumps


@pytest.mark.slow
def test_a_mineral_that_runs_out_is_not_left_to_newtons_method(monkeypatch):
    monkeypatch.setattr(TRBDF2, "step", None)
    problem = uniform(lambda u, t: [600 * (1.0 * (u[1] > 0) - u[0]), -2.0 * (u[1] > 0)], [0.2, 1.1])
    solution = msfem.solve(problem, 1)
    np.testing.assert_allclose(solution.at(0.5)["u0"], 1, atol=1e-3)
    np.testing.assert_allclose([solution["u0"], solution["u1"]], 0, atol=1e-3)


def test_a_jump_that_holds_the_steps_down_is_named_early(monkeypatch):
    monkeypatch.setattr("msfem.timestepping.discontinuities._BETWEEN_LOOKS", 16)
    run = {"tolerance": 1e-3, "integrator": "imex-euler", "accuracy": None}
    inlet = {"left": msfem.Dirichlet(1.0)}
    oxygen = single(msfem.box((8, 1)), lambda u: -50 * (u > 0), initial=0.2, boundary=inlet)
    with pytest.raises(UserWarning, match=r"the reaction jumps, .* needs [\d,]{6,} more steps"):
        msfem.solve(oxygen, 1, **run)
    monkeypatch.setattr("msfem.timestepping.discontinuities._TOO_MANY", 0)
    assert msfem.solve(uniform(lambda u, t: [-u[0]], [1.0]), 1, **run).steps > 64


@pytest.mark.slow
@pytest.mark.usefixtures("coarse_first")
def test_a_stiff_system_leaves_its_coarse_space():
    """The exchange keeps u = v, so their mean decays with the mean of the diffusions."""
    species = [msfem.Species(n, diffusion=k, initial=bump) for n, k in [("u", 1.9), ("v", 0.1)]]
    problem = msfem.Problem(msfem.box((72, 72)), species, lambda u: 1e6 * (u[::-1] - u))
    solution = msfem.solve(problem, 0.05, frames=2)
    assert solution.space.name == "fine"
    assert solution["v"].max() == pytest.approx(np.exp(-0.1 * np.pi**2), rel=0.01)
