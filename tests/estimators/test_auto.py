"""`space="auto"` goes on until the accuracy holds, and shows only the run that it returns."""

import warnings
from functools import partial

import numpy as np
import pytest
from hard_problems import hard_problems, invasion, spot
from random_problems import KINDS, random_problem
from support import frames_of, real_data, single, thorough, worst

import msfem
from msfem.estimators.space_error import SpaceError
from msfem.linalg import size
from msfem.multiscale.adapted import range_finder
from msfem.reduction.reduced_model import ReducedModel

pytestmark = [
    pytest.mark.filterwarnings("ignore:.*steps of:msfem.AccuracyWarning"),
    pytest.mark.usefixtures("coarse_first"),
]
MESH = msfem.box((72, 72))
SMOOTH = single(MESH, msfem.Fisher(20), boundary={"left": msfem.Dirichlet(1.0)})
WELL = single(MESH, source=lambda x, t: spot(x, 1e-4) * (t > 0.01))

# Fronts and sources that are a few fine cells wide, and move through the whole domain.
NEED_THE_MESH = (
    "invasion from a spot",
    "invasion through inclusions",
    "thin Allen–Cahn",
    "hot spot on 300 K",
)


def assert_accurate(solution, space, *problem, **run):
    """The run ended on that space, and within twice the accuracy of an unchecked fine one."""
    assert solution.space.name == space
    assert worst(solution, msfem.solve(*problem, space="fine", accuracy=None, **run)) < 2e-2


@pytest.fixture
def built(monkeypatch):
    spaces, build = [], ReducedModel.build
    monkeypatch.setattr(ReducedModel, "build", lambda *a: spaces.append(a[1].name) or build(*a))
    return spaces


def test_an_easy_problem_stays_on_the_first_space_and_a_tiny_one_on_the_mesh(built):
    solution = msfem.solve(SMOOTH, 0.05, 20)
    assert isinstance(solution.space, msfem.AdaptedSpace) and 0 < solution.error["u"] < 1e-2
    assert msfem.solve(single(msfem.box((8, 8)), source=1), 1, 2).error == {"u": 0}
    assert built == ["adapted", "fine"]


@pytest.mark.slow
def test_a_run_that_misses_enriches_the_space_and_the_model_keeps_that(built):
    model, fine = msfem.discretize(WELL), msfem.solve(WELL, 0.02, 4, space="fine", accuracy=None)
    assert worst(model.solve(0.02, 4, accuracy=None), fine) > 3e-2
    first, second = (model.solve(0.02, 4) for _ in range(2))
    assert worst(first, fine) < 1e-2 and second.error == first.error
    assert built == ["adapted", "fine", "adapted"] and model.dofs < 900
    # What it has learnt is of no use on another mesh, and does no harm there.
    other = single(msfem.box((40, 40)), source=1.0)
    runs = (msfem.solve(other, 0.02, 4, space=space) for space in (first.space, "fine"))
    assert worst(*runs) < 2e-3


@pytest.mark.slow
@pytest.mark.parametrize(("t_end", "surveys"), [(0.03, 1), (0.2, 2)])
def test_enrichment_draws_new_samples_only_for_another_time_scale(t_end, surveys, monkeypatch):
    tiles, draw = [], range_finder.draw
    monkeypatch.setattr(range_finder, "draw", lambda *given: tiles.append(1) or draw(*given))
    learnt = msfem.solve(WELL, t_end, 6)
    assert learnt.space.has_snapshots and len(tiles) == 2 * surveys
    afresh = msfem.solve(WELL, t_end, 6, space=learnt.space, accuracy=None)
    assert worst(learnt, afresh) < 3e-3
    assert_accurate(learnt, "adapted", WELL, t_end, 6)


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-60, thorough(1e60)])
def test_a_space_learns_the_same_in_any_units(unit):
    scaled = single(MESH, source=lambda x, t: unit * WELL.species[0].source(x, t))
    plain, other = (msfem.solve(problem, 0.02, 4) for problem in (WELL, scaled))
    assert other.space.has_snapshots and other.dofs == plain.dofs
    np.testing.assert_allclose(other["u"] / unit, plain["u"], atol=1e-4 * plain["u"].max())


@pytest.mark.slow
def test_enrichment_that_gains_too_little_ends_on_the_fine_mesh(built, monkeypatch):
    monkeypatch.setattr(msfem.AdaptedSpace, "with_snapshots", lambda space, *_: space.with_cells(8))
    assert msfem.solve(WELL, 0.02, 4).space.name == "fine"
    assert built == ["adapted", "adapted", "fine"]


@pytest.mark.slow
def test_a_hopeless_attempt_is_given_up_early(monkeypatch):
    problem, t_end, steps = invasion(72)
    seen, see = [], SpaceError.see
    monkeypatch.setattr(SpaceError, "see", lambda *given: seen.append(given[1].t) or see(*given))
    assert msfem.solve(problem, t_end, steps).space.name == "fine"
    assert max(seen) < t_end / 3


@pytest.mark.slow
def test_an_error_that_has_grown_far_beyond_the_accuracy_is_not_enriched_for(built):
    case = hard_problems()["built-in Fisher"]
    assert msfem.solve(*case, accuracy=5e-4, integrator="imex-euler").space.name == "fine"
    assert built == ["adapted", "fine"]


@pytest.mark.slow
def test_a_query_that_needs_the_mesh_leaves_the_model_on_its_space(built):
    model = msfem.discretize(SMOOTH)
    for _ in range(2):
        assert model.solve(0.05, 20, accuracy=1e-13).space.name == "fine"
        easy = model.solve(0.05, 20)
        assert_accurate(easy, "adapted", SMOOTH, 0.05, 20)
        assert easy.dofs == model.dofs and not model.space.has_snapshots
    assert built.count("fine") == 1 + 2  # the model's own, and the references


def test_a_coarse_run_that_blows_up_goes_on():
    def positive(u):
        return np.sqrt(u + 1e-4)

    problem = single(MESH, positive, diffusion=1e-3, initial=lambda x: spot(x, 2e-3), boundary={})
    with pytest.raises(msfem.SolverError, match="undershot.*auto"):
        msfem.solve(problem, 0.1, 4, space="edge")
    assert msfem.solve(problem, 0.1, 4).space.name == "fine"


def test_a_fine_run_that_undershoots_and_blows_up_names_a_remedy_that_works():
    inlet = {"left": msfem.Dirichlet(1.0)}
    given = msfem.box((8, 2)), [msfem.Species("u", diffusion=1e-6, boundary=inlet)], msfem.Fisher(5)
    with pytest.raises(msfem.SolverError, match="mesh may have undershot.*monotone=True"):
        msfem.solve(msfem.Problem(*given), 1, 100)
    u = msfem.solve(msfem.Problem(*given, monotone=True), 1, 100)["u"]
    assert -1e-9 < u.min() < u.max() < 1 + 1e-9


@pytest.mark.slow
def test_the_best_run_is_returned_with_a_warning_if_nothing_richer_fits(monkeypatch):
    seen = []
    monkeypatch.setattr(msfem.FineSpace, "build", lambda *_: size.require_memory(1e30, "it"))
    with pytest.warns(msfem.AccuracyWarning, match="fits in memory"):
        solution = msfem.solve(WELL, 0.02, 4, accuracy=1e-12, observers=[seen.append])
    assert solution.space.name == "adapted" and 1e-12 < solution.error["u"] < 1e-2
    np.testing.assert_allclose([frame.time for frame in seen], solution.times)


@pytest.mark.parametrize(
    ("problem", "spaces"),
    [(SMOOTH, ["adapted"]), (WELL, ["adapted"] * 2)],
    ids=["kept", "replaced"],
)
@pytest.mark.parametrize("stopped", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_only_the_returned_run_is_shown_and_saved(problem, spaces, stopped, tmp_path, built):
    seen, mass = [], msfem.Mass()

    def run(*observers):
        files = {"output": tmp_path / "run.pvd", "checkpoint": tmp_path / "saved"}
        return msfem.solve(problem, 0.02, 40, frames=4, observers=[mass, *observers], **files)

    def stop(frame):
        if frame.time > 0.018:
            raise KeyboardInterrupt

    if stopped:
        with pytest.raises(KeyboardInterrupt):
            run(stop)
    solution = run(seen.append)
    assert built == spaces
    np.testing.assert_allclose(mass.times, np.linspace(0, 0.02, 41))
    np.testing.assert_allclose([frame.time for frame in seen], mass.times[-len(seen) :])
    assert (len(seen) < 41) == stopped
    np.testing.assert_array_equal(seen[-1]["u"], solution["u"])
    for t, written in frames_of(tmp_path / "run.pvd"):
        np.testing.assert_array_equal(written, solution.at(t)["u"])
        assert mass["u"][round(2000 * t)] == pytest.approx(solution.at(t).mass("u"))
    again = run()
    assert repr(again.space) == repr(solution.space) and again.error == solution.error
    np.testing.assert_allclose(again["u"], solution["u"], atol=1e-12)
    assert len(list((tmp_path / "saved").iterdir())) == 2 + 5


@pytest.mark.slow
def test_an_attempt_that_is_killed_resumes_with_its_check_and_its_unseen_steps(tmp_path):
    steps = []

    def run(**arguments):
        mass = msfem.Mass()
        return msfem.solve(
            SMOOTH, 0.02, 80, integrator="imex-euler", observers=[mass], **arguments
        ), mass

    whole, expected = run()
    kind = type(msfem.TimeIntegrator.create("imex-euler"))
    step = kind.step

    def fragile(self, system, c, t, dt):
        steps.append(t)
        if len(steps) == 60:
            raise KeyboardInterrupt
        return step(self, system, c, t, dt)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(kind, "step", fragile)
        with pytest.raises(KeyboardInterrupt):
            run(checkpoint=tmp_path)
        resumed, mass = run(checkpoint=tmp_path)
    assert steps[62] > 0.005
    np.testing.assert_allclose(mass["u"], expected["u"], atol=1e-10)
    assert resumed.error["u"] == pytest.approx(whole.error["u"], rel=1e-3)


@pytest.mark.slow
def test_the_second_estimate_never_vouches_for_a_doubted_run():
    with pytest.warns(msfem.AccuracyWarning):
        solution = msfem.solve(*invasion(72), space=msfem.EdgeSpace(5), estimate=True)
    assert solution.estimated_error["u"] >= solution.error["u"] > 0.3


@pytest.mark.slow
@pytest.mark.parametrize("name", [*hard_problems(), thorough("SPE10")])
def test_the_hard_problems(name):
    if name == "SPE10":
        case = hard_problems(msfem.read_field(real_data("spe10_layer60.txt")))["reservoir front"]
    else:
        case = hard_problems()[name]
    solution = msfem.solve(*case, integrator="imex-euler")
    assert_accurate(
        solution, "fine" if name in NEED_THE_MESH else "adapted", *case, integrator="imex-euler"
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", [thorough(k) if k % 2 else k for k in range(len(KINDS))])
def test_random_problems(seed):
    case = random_problem(seed)[1]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        solution = msfem.solve(**case)
    assert_accurate(solution, "fine" if seed == 3 else "adapted", **case)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [2016, 2188])
def test_an_enriched_space_is_checked_between_its_snapshots(seed):
    case, accuracy = random_problem(seed)[1], {2016: 1.8e-3, 2188: 1.2e-2}[seed]
    solution = msfem.solve(**case, accuracy=accuracy)
    true = worst(solution, msfem.solve(**case, space="fine", accuracy=None))
    assert true < 1.2 * accuracy and true <= 2.5 * solution.error["u"]


@pytest.mark.slow
@pytest.mark.parametrize("integrator", ["exponential-euler", "imex-euler", thorough("imex-rk3")])
def test_the_jump_at_an_inlet_is_learnt_and_not_overstated(integrator):
    kappa = msfem.media.lognormal((96, 96), sigma=3, correlation_length=0.02, seed=1)
    problem = single(msfem.box(kappa.shape), diffusion=kappa, boundary={"left": msfem.Dirichlet(1)})
    run = partial(msfem.solve, problem, 1e-3, 100, frames=10, integrator=integrator)
    solution = run(accuracy=3e-3)
    true = worst(solution, run(space="fine", accuracy=None))
    assert isinstance(solution.space, msfem.AdaptedSpace) and solution.space.has_snapshots
    assert true < 3e-3 and 0.5 * true < solution.error["u"] < 2.5 * true


@pytest.mark.slow
def test_enrichment_does_not_hide_what_happens_within_exponential_steps():
    case = hard_problems()["flow that reverses"]
    solution = msfem.solve(*case, accuracy=1e-3)
    assert worst(solution, msfem.solve(*case, space="fine", accuracy=None)) < 2e-3
