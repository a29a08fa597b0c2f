"""Series, breaks, and jumps of plain functions, against sums and closed forms."""

import numpy as np
import pytest
from scipy.linalg import expm
from support import single

import msfem
from msfem import Series

pytestmark = pytest.mark.filterwarnings("error")
SMALL = msfem.box((6, 5))
INTEGRATORS = ["exponential-euler", "imex-euler", "backward-euler", "imex-rk3", "etdrk2", "tr-bdf2"]


def rain_for(days, wet, seed=1):
    random = np.random.default_rng(seed)
    return random.exponential(0.01, days + 1) * (random.random(days + 1) < wet)


def stored(solution):
    return np.array([solution.at(t).mass("u") for t in solution.times])


def test_a_series_holds_or_joins_its_values():
    times, values = [0, 1, 3], [2.0, 4.0, 0.0]
    at = [-1, 0, 0.5, 1, 2, 3, 9]
    assert Series(times, values)(at).tolist() == [2, 2, 2, 4, 4, 0, 0]
    assert [Series(times, values, "linear")(t) for t in at] == [2, 2, 3, 4, 2, 0, 0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([], []), "empty"),
        (([0, 2, 1], [1, 1, 1]), "sorted.*1 at index 2 follows 2"),
        (([0, 1, 1], [1, 1, 1]), "increasing"),
        (([0, 1], [1, np.nan]), r"values of a Series must be finite.*index \(1,\)"),
        (([0, np.nan], [1, 1]), "times of a Series must be finite"),
        (([0, 1], [1]), "1 values for 2 times"),
        (([0, 1], [[1, 2], [3, 4]]), "list of numbers"),
        ((np.array(["2020-01-01"], "datetime64[D]"), [1]), "real numbers"),
        (([0], [1], "cubic"), "linear, previous"),
    ],
)
def test_a_bad_series_is_refused(arguments, message):
    with pytest.raises(msfem.InputError, match=message):
        Series(*arguments)


def test_a_series_is_refused_where_it_makes_no_sense():
    with pytest.raises(msfem.InputError, match="cannot vary in time"):
        msfem.Species("u", initial=Series([0], [1]))
    with pytest.raises(msfem.InputError, match="non-negative"):
        msfem.Robin(Series([0, 1], [1, -1]), 0.0)
    with pytest.raises(msfem.InputError, match="depends on the time"):
        msfem.steady(single(SMALL, source=Series([0, 1], [1, 2])))
    for breaks in (0.5, [np.nan], "noon"):
        with pytest.raises(msfem.InputError, match="breaks"):
            msfem.solve(single(SMALL), 1.0, breaks=breaks)


def test_a_series_that_starts_late_warns():
    with pytest.warns(UserWarning, match="starts at t = 0.5, and has its first value, 4,"):
        msfem.solve(single(SMALL, source=Series([0.5, 0.6], [4, 0])), 1.0)


@pytest.mark.parametrize("steps", [None, 7])
@pytest.mark.parametrize("integrator", INTEGRATORS)
@pytest.mark.parametrize("where", ["source", "well", "wall"])
def test_no_water_of_a_series_is_lost(where, integrator, steps):
    rain = rain_for(30, 0.5)
    series = Series(np.arange(31) / 10, rain)
    data = {
        "source": {"source": [series, 0.0], "boundary": {}},
        "well": {"source": msfem.PointSources([0.3, 0.3], series), "boundary": {}},
        "wall": {"boundary": {"left": msfem.Neumann(series)}},
    }[where]
    run = {"integrator": integrator, "frames": 3, "accuracy": 0.05}
    solution = msfem.solve(single(SMALL, diffusion=50.0, **data), 3.0, steps, **run)
    assert stored(solution)[1:] == pytest.approx(np.cumsum(rain)[9::10] / 10, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("wet", [0.02, 1.0])
def test_the_jumps_of_a_plain_function_are_found(wet):
    rain = rain_for(days := 600, wet)
    problem = single(SMALL, capacity=0.2, source=lambda x, t: rain[int(t)], boundary={})
    assert stored(msfem.solve(problem, days))[-1] == pytest.approx(rain[:days].sum(), rel=1e-6)


def test_jumps_are_found_on_top_of_smooth_data():
    rain = rain_for(200, 0.1)
    problem = single(SMALL, source=lambda x, t: rain[int(t)] + 1e-3 * np.sin(t / 9), boundary={})
    exact = rain[:200].sum() + 9e-3 * (1 - np.cos(200 / 9))
    assert stored(msfem.solve(problem, 200, accuracy=1e-3))[-1] == pytest.approx(exact, rel=1e-3)


@pytest.mark.parametrize("run", [{}, {"steps": 12, "accuracy": None}, {"tolerance": 1e-3}])
@pytest.mark.parametrize("start", [0.0, 47.2, 364.75])
def test_six_hours_of_pumping_in_a_year_are_not_missed(start, run):
    well = msfem.PointSources([0.5, 0.5], lambda t: 4.0 * (start <= t < start + 0.25))
    solution = msfem.solve(single(SMALL, diffusion=1e-3, source=well, boundary={}), 365, **run)
    assert stored(solution)[-1] == pytest.approx(1.0, rel=1e-4)


def test_equal_steps_that_pass_over_a_pulse_warn():
    problem = single(SMALL, source=lambda x, t: 4.0 * (47.2 <= t < 47.45), boundary={})
    with pytest.warns(msfem.AccuracyWarning, match="data unresolved"):
        msfem.solve(problem, 365, 12)


@pytest.mark.parametrize("steps", [None, 3])
@pytest.mark.parametrize("is_on", [lambda t: 5 <= t < 5 + 1e-6, lambda t: 5 < t <= 5 + 1e-6])
def test_breaks_catch_a_pulse_of_any_length_whichever_side_its_ends_have(is_on, steps):
    problem = single(SMALL, source=lambda x, t: 1e6 * is_on(t), boundary={})
    solution = msfem.solve(problem, 10.0, steps, breaks=[5 + 1e-6, 5, 99])
    assert stored(solution)[-1] == pytest.approx(1.0, rel=1e-5)


def test_a_linear_series_is_integrated_exactly():
    times = np.cumsum([0, *np.random.default_rng(0).random(40)])
    values = rain_for(40, 1.0)
    problem = single(SMALL, source=Series(times, values, "linear"), boundary={})
    solution = msfem.solve(problem, times[-1])
    areas = np.diff(times) * (values[1:] + values[:-1]) / 2
    assert stored(solution)[-1] == pytest.approx(areas.sum(), rel=1e-6)
    assert solution.time_error["u"] == 0


@pytest.mark.parametrize(("shape", "space"), [((12, 10), "edge"), ((4, 3, 3), "fine")])
def test_dirichlet_values_that_jump_at_the_frames_agree_with_dense_algebra(shape, space):
    levels, kappa = [1.0, -2.0, 0.5, 3.0], msfem.media.lognormal(shape)
    times = 0.03 * np.arange(1, 5)
    wall = {"left": msfem.Dirichlet(Series([0, *times], [*levels, 100.0]))}
    model = msfem.discretize(single(msfem.box(shape), diffusion=kappa, boundary=wall), space)
    solution, m = model.solve(times=times, accuracy=0.1), model.matrices("u")
    mass, stiffness = m.mass.toarray(), m.stiffness.toarray()
    decay = expm(-0.03 * np.linalg.solve(mass, stiffness))
    c = np.linalg.solve(mass, -m.basis.T @ (m.fine_mass @ m.lift(0.0)))
    for t in times:
        rest = np.linalg.solve(stiffness, m.load(t - 0.01))
        c = rest + decay @ (c - rest)
        assert solution.at(t)["u"] == pytest.approx(m.basis @ c + m.lift(t - 0.01), abs=1e-3)


def test_a_flux_at_a_break_is_that_of_the_stretch_before():
    wall = {"left": msfem.Neumann(Series([0, 1], [2.0, 7.0])), "right": msfem.Dirichlet(0.0)}
    solution = msfem.solve(single(SMALL, diffusion=100.0, boundary=wall), times=[1, 2])
    for t, flux in [(1, 2.0), (2, 7.0)]:
        fluxes = [solution.at(t).flux(side)["u"] for side in ("left", "right")]
        assert fluxes == pytest.approx([-flux, flux], rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("accuracy", [1e-2, 1e-4])
def test_a_reacting_system_follows_a_series(accuracy):
    rain = rain_for(40, 0.3)
    feed = Series(np.arange(41), rain)
    species = [msfem.Species("u", source=feed, boundary={}), msfem.Species("v", boundary={})]
    problem = msfem.Problem(SMALL, species, lambda u: (-0.5 * u[0], 0.5 * u[0] - 0.1 * u[1]))
    solution = msfem.solve(problem, 40, accuracy=accuracy)
    day, exact = expm(np.array([[-0.5, 0, 1], [0.5, -0.1, 0], [0, 0, 0]])), [np.zeros(3)]
    for rate in rain[:40]:
        exact.append(day @ [*exact[-1][:2], rate])
    for name, own in zip("uv", np.transpose(exact[2::2]), strict=False):
        got = [solution.at(t).mass(name) for t in solution.times[1:]]
        assert np.abs(got - own).max() < 1.5 * accuracy * np.abs(own - own.mean()).max()


def test_a_flow_may_turn_at_the_times_of_a_series():
    data = {"diffusion": 0.01, "boundary": msfem.Periodic()}
    data |= {"initial": lambda x: np.sin(2 * np.pi * x[0])}
    mesh, turning = msfem.box((48, 2)), (Series([0, 0.31], [1.0, -0.5]), 0.0)
    solution = msfem.solve(single(mesh, velocity=turning, **data), 0.5, accuracy=1e-3)
    exact = np.exp(-0.02 * np.pi**2) * np.sin(2 * np.pi * (mesh.p[0] - 0.31 + 0.095))
    assert solution["u"] == pytest.approx(exact, abs=4e-3)


@pytest.mark.slow
@pytest.mark.parametrize("steps", [None, 4])
def test_a_run_resumes_between_breaks_and_refuses_another_series(steps, tmp_path, monkeypatch):
    monkeypatch.setattr("msfem.model.run.SECONDS_BETWEEN_SAVES", -1)
    times, values = np.array([0, 0.1, 0.1001, 0.33, 0.6, 0.7]), np.array([1.0, 3, 1, 2, 0, 4])
    run = {"t_end": 1.0, "steps": steps, "frames": 2}

    def problem(values):
        return single(SMALL, diffusion=0.1, boundary=msfem.Dirichlet(Series(times, values)))

    def stop(frame):
        if frame.time > 0.65:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        msfem.solve(problem(values), **run, checkpoint=tmp_path, observers=[stop])
    with pytest.raises(msfem.InputError, match="differs in: a Series or breaks"):
        msfem.solve(problem(values + (times == 0.1)), **run, checkpoint=tmp_path)
    resumed = msfem.solve(problem(values), **run, checkpoint=tmp_path)
    whole = msfem.solve(problem(values), **run)
    assert resumed.steps == whole.steps and resumed["u"] == pytest.approx(whole["u"], abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("steps", [None, 10])
def test_the_check_sees_a_brief_well_on_a_coarse_space(steps):
    well = msfem.PointSources([0.4, 0.45], Series([0, 0.0113, 0.0118], [0, 1, 0]))
    problem = single(msfem.box((80, 80)), diffusion=msfem.media.lognormal((80, 80)), source=well)
    solution = msfem.solve(problem, 0.02, steps)
    fine = msfem.solve(problem, 0.02, steps, space="fine")
    assert msfem.errors(solution, fine)["u"].worst < 1e-2
