"""The steps that msfem chooses are accurate and cheap, and `time_error` is near the truth."""

import warnings

import numpy as np
import pytest
from scipy.linalg import expm
from support import bump, orders, single, worst

import msfem
from msfem.linalg.operator import Operator
from msfem.timestepping.integrators.imex_rk import ImexRK3

MESH, KAPPA = msfem.box((16, 16)), msfem.media.lognormal((16, 16))
INLET = {"left": msfem.Dirichlet(1.0)}


@pytest.fixture
def work(monkeypatch):
    """Counts of the factorisations, and of the solves with them."""
    counts, factorize = {"factorisations": 0, "solves": 0}, Operator._factorize

    def counted(operator, shift):
        bare, solve = factorize(operator, shift)
        counts["factorisations"] += shift > 0

        def counted_solve(load):
            counts["solves"] += 1
            return solve(load)

        return bare, counted_solve

    monkeypatch.setattr(Operator, "_factorize", counted)
    return counts


def dense_error(solution, problem, decay=0.0):
    """Return the error of a run from zero with constant data, in the measure of `error`."""
    m = msfem.discretize(problem, "fine").matrices("u")
    mass, lifted = m.mass.toarray(), m.basis.T @ (m.fine_mass @ m.lift(0.0))
    stiffness = m.stiffness.toarray() + decay * mass
    rest = np.linalg.solve(stiffness, m.load(0.0) - decay * lifted)
    start, rate = np.linalg.solve(mass, -lifted), np.linalg.solve(mass, stiffness)
    times = solution.times[1:]
    exact = np.array([m.basis @ (rest + expm(-t * rate) @ (start - rest)) for t in times])
    exact += m.lift(0.0)
    errors = [solution.at(t)["u"] - u for t, u in zip(times, exact, strict=True)]
    spread = exact - (exact @ m.fine_mass).sum(axis=1).mean()
    squares = [max(u @ m.fine_mass @ u for u in each) for each in (errors, spread)]
    return np.sqrt(squares[0] / squares[1])


def test_the_embedded_estimate_is_of_third_order_in_one_step():
    estimates = []

    class Spy(ImexRK3):
        def step(self, system, c, t, dt):
            c, error = self.with_difference(system, c, t, dt)
            estimates.append(system.norms(error)[0])
            return c

    problem = single(
        msfem.box((3, 3)), msfem.Fisher(3), diffusion=0.1, initial=lambda x: bump(x) / 5
    )
    for dt in (0.008, 0.004, 0.002):
        msfem.solve(problem, dt, 1, integrator=Spy(), accuracy=None)
    assert orders(estimates) == pytest.approx(3, abs=0.1)


@pytest.mark.parametrize("saves", [{}, {"frames": 1}, {"frames": 7}, {"times": [1e-4, 3e-3, 0.05]}])
@pytest.mark.parametrize("accuracy", [1e-2, 1e-4])
def test_a_rough_start_meets_the_accuracy(saves, accuracy):
    problem = single(MESH, lambda u: -10 * u, diffusion=KAPPA, boundary=INLET)
    solution = msfem.solve(problem, 0.05, accuracy=accuracy, **saves)
    assert dense_error(solution, problem, 10.0) < accuracy
    assert solution.time_error["u"] == solution.error["u"] <= accuracy


def test_a_rough_start_needs_few_factorisations_however_fine_the_mesh(work):
    mesh = msfem.box((2000, 1), upper=(1, 1e-3))
    msfem.solve(single(mesh, msfem.Fisher(20), boundary=INLET), 0.05, space="fine")
    assert work["factorisations"] <= 6 and work["solves"] < 350


@pytest.mark.parametrize("saves", [{"t_end": 0.05}, {"times": [0.003, 0.01, 0.05]}])
def test_a_linear_problem_gets_all_frames_from_one_krylov_space(saves, work):
    problem = single(MESH, diffusion=KAPPA, source=3.0, boundary=INLET)
    solution = msfem.solve(problem, **saves)
    assert work["factorisations"] == 1 and work["solves"] < 60
    assert dense_error(solution, problem) < 1e-5 and solution.steps >= 20


def test_times_that_span_many_decades_are_all_exact():
    problem = single(MESH, diffusion=KAPPA, boundary=INLET)
    assert dense_error(msfem.solve(problem, times=np.geomspace(1e-8, 10, 10)), problem) < 1e-5


def test_chosen_steps_resume_to_the_same_result(tmp_path):
    stops = [True]

    def reaction(u):
        if stops and len(list(tmp_path.glob("frame-*"))) > 5:
            raise KeyboardInterrupt
        return 20 * u * (1 - u)

    problem = single(MESH, reaction, diffusion=KAPPA, boundary=INLET)
    with pytest.raises(KeyboardInterrupt):
        msfem.solve(problem, 0.05, checkpoint=tmp_path)
    stops.clear()
    resumed, whole = msfem.solve(problem, 0.05, checkpoint=tmp_path), msfem.solve(problem, 0.05)
    assert resumed.steps == whole.steps and worst(resumed, whole) < 1e-12
    assert resumed.error["u"] == pytest.approx(whole.error["u"], rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("steps", [10, 20, 80, 640])
@pytest.mark.parametrize("integrator", ["exponential-euler", "imex-euler", "backward-euler"])
def test_the_time_error_of_equal_steps_is_near_the_truth_and_warns(steps, integrator):
    problem = single(MESH, lambda u: -40 * u, diffusion=KAPPA, boundary=INLET)
    with warnings.catch_warnings(record=True, action="always") as caught:
        solution = msfem.solve(problem, 0.05, steps, integrator=integrator, accuracy=2e-3)
    estimate = solution.time_error["u"]
    assert 0.5 < estimate / dense_error(solution, problem, 40.0) < 2
    assert any("error in time" in str(each.message) for each in caught) == (estimate > 4e-3)
    assert solution.error["u"] == 0


@pytest.mark.filterwarnings("ignore::msfem.AccuracyWarning")
def test_the_time_error_sees_steps_that_breaks_have_cut():
    rain = msfem.Series(np.arange(100) / 100, np.random.default_rng(0).random(100))
    problem = single(msfem.box((4, 4)), lambda u: -30 * u, source=rain, boundary={})
    solution = msfem.solve(problem, 1, 4, frames=20)
    exact = msfem.solve(problem, 1, 400, integrator="imex-rk3", accuracy=None)
    assert 0.5 < solution.time_error["u"] / worst(solution, exact) < 2


def test_an_unchecked_run_has_no_time_error():
    with pytest.raises(msfem.InputError, match="time_error needs"):
        _ = msfem.solve(single(MESH), 1, 1, accuracy=None).time_error
