"""Steady states, against closed forms."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import skfem
from scipy.integrate import solve_bvp
from support import bump, orders, single, worst

import msfem
from msfem.timestepping.pseudo_transient import PseudoTransient

ENDS = {"left": msfem.Dirichlet(1.0), "right": msfem.Dirichlet(0.0)}
SPACES = ["fine", msfem.AdaptedSpace(3), msfem.EdgeSpace(3)]
MESH, KAPPA = msfem.box((24, 24)), msfem.media.lognormal((24, 24), 1.0, correlation_length=0.1)


@pytest.mark.parametrize("space", SPACES, ids=repr)
def test_layers_in_series_and_in_parallel(space):
    layers = np.array([1.0, 300, 0.02, 5])
    for field, mean in [(layers[:, None], 1 / np.mean(1 / layers)), (layers[None], layers.mean())]:
        solution = msfem.steady(single(MESH, diffusion=field, boundary=ENDS), space=space)
        assert len(solution.times) == 1 and solution.error["u"] < 1e-2
        flux = solution.flux("right")["u"]
        assert flux == pytest.approx(mean, rel=1e-9 if space == "fine" else 1e-3)
        assert solution.flux("left")["u"] == pytest.approx(-flux, rel=1e-6)


@pytest.mark.parametrize("phi", [0.5, 6])
def test_a_reacting_slab(phi):
    def miss(n):
        problem = single(
            msfem.box((n, 1)), lambda u: -(phi**2) * u, boundary={"left": ENDS["left"]}
        )
        return abs(msfem.steady(problem).flux("left")["u"] / (phi * np.tanh(phi)) + 1)

    errors = [miss(n) for n in (32, 64)]
    assert errors[-1] < 5e-4 and orders(errors) == pytest.approx(2, abs=0.05)


@pytest.mark.parametrize("start", [1e-2, 1e-12])
def test_fisher_goes_from_a_small_start_to_its_stable_state(start):
    walls = dict.fromkeys(ENDS, msfem.Dirichlet(0))
    problem = single(msfem.box((96, 1)), msfem.Fisher(30), initial=start, boundary=walls)
    x = np.linspace(0, 1, 50)
    exact = solve_bvp(
        lambda x, y: [y[1], -30 * y[0] * (1 - y[0])],
        lambda a, b: [a[0], b[0]],
        x,
        [np.sin(np.pi * x), 0 * x],
        tol=1e-8,
    ).sol(problem.mesh.p[0])[0]
    assert exact.max() > 0.7
    np.testing.assert_allclose(msfem.steady(problem)["u"], exact, atol=3e-4)
    assert not msfem.steady(problem, initial={"u": 0})["u"].any()
    assert np.abs(msfem.steady(problem, reaction=msfem.Fisher(5))["u"]).max() < 1e-7 * start


@pytest.mark.parametrize(("offset", "phase"), [(1e-5, 1), (-1e-5, -1)])
def test_a_faint_unstable_mode_decides_beneath_a_strong_stable_one(offset, phase):
    problem = single(
        msfem.box((16, 2)),
        msfem.AllenCahn(1),
        initial=lambda x: offset + 0.3 * np.cos(np.pi * x[0]),
        boundary={},
    )
    np.testing.assert_allclose(msfem.steady(problem)["u"], phase, atol=1e-7)


@pytest.mark.parametrize("space", SPACES, ids=repr)
def test_each_closed_piece_keeps_its_mass(space):
    mask = np.ones((24, 24), dtype=bool)
    mask[10] = False
    mesh = msfem.box((24, 24), mask=mask)
    problem = single(mesh, diffusion=KAPPA**3, initial=lambda x: x[0], boundary={})
    expected = np.where(mesh.p[0] < 0.44, 5 / 24, 17.5 / 24)
    np.testing.assert_allclose(msfem.steady(problem, space=space)["u"], expected, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("space", ["fine", msfem.FineSpace(solver="amg")], ids=repr)
def test_a_fast_exchange_with_an_immobile_species_keeps_the_total(space):
    free = msfem.Species("free", diffusion=KAPPA, initial=lambda x: 8 * x[0], boundary={})
    bound = msfem.Species("bound", diffusion=0)
    rate = 1e5 if space == "fine" else 10

    def exchange(u):
        return rate * (u[1] - 3 * u[0]), rate * (3 * u[0] - u[1])

    solution = msfem.steady(msfem.Problem(MESH, [free, bound], exchange), space=space)
    np.testing.assert_allclose([solution["free"], solution["bound"] / 3], 1, atol=1e-6)


@pytest.mark.parametrize("half_saturation", [1e-3, 1e-6])
def test_monod_uptake_stays_off_the_root_beyond_its_pole(half_saturation):
    rate, k = 50.0, half_saturation
    inlet = {"left": ENDS["left"]}
    problem = single(msfem.box((100, 1)), lambda u: -rate * u / (k + u), initial=1, boundary=inlet)
    problem = msfem.Problem(problem.mesh, problem.species, problem.reaction, monotone=k < 1e-3)
    inflow = np.sqrt(2 * rate * (1 - k * np.log(1 + 1 / k)))  # the equation's first integral
    implicit = msfem.solve(problem, 2, 20, integrator="backward-euler", accuracy=None)
    for solution in (msfem.steady(problem), implicit):
        assert -solution.flux("left")["u"] == pytest.approx(inflow, rel=0.01)


@pytest.mark.parametrize(("rate", "contrast"), [(3e-5, 1e7), (1e-11, 1), (1e-3, 1e11)])
def test_a_slow_reaction_is_followed_to_its_end(rate, contrast):
    kappa = msfem.media.channels((32, 32), contrast, width=0.06)
    problem = single(
        msfem.box(kappa.shape), lambda u: rate * (1 - u), diffusion=kappa, initial=bump, boundary={}
    )
    np.testing.assert_allclose(msfem.steady(problem)["u"], 1, atol=1e-6)


@pytest.mark.slow
def test_traps_that_retard_diffusion_a_million_times_reach_their_equilibrium():
    sites, capture, release, inlet, length = 1e25, 1e-16, 1e3, 2e19, 1e-3
    mesh = msfem.box((40, 1), upper=length).with_subdomains({"a": lambda x: x[0] < length / 2})
    density = msfem.lookup(mesh, {"a": sites})

    def trapping(u, x):
        rate = capture * u[0] * (density(x) - u[1]) - release * u[1]
        return -rate, rate

    ends = {"left": msfem.Dirichlet(inlet), "right": msfem.Dirichlet(0.0)}
    species = [msfem.Species("c", diffusion=1e-9, boundary=ends), msfem.Species("t", diffusion=0)]
    solution = msfem.steady(msfem.Problem(mesh, species, trapping))
    c = inlet * (1 - mesh.p[0] / length)
    np.testing.assert_allclose(solution["c"], c, atol=1e-6 * inlet)
    filled = density(mesh.p) * capture * c / (capture * c + release)
    np.testing.assert_allclose(solution["t"], filled, atol=1e-6 * sites)


@pytest.mark.parametrize("mesh", [skfem.MeshTri.init_circle(4), skfem.MeshTet.init_ball(3)])
def test_the_imbalance_of_a_curved_wall_is_spread_but_a_real_one_is_refused(mesh):
    def problem(source):
        return single(mesh, source=source, boundary=msfem.Neumann(-2.0))

    with pytest.warns(UserWarning, match="miss their balance"):
        u = msfem.steady(problem(2.0 * len(mesh.p)))["u"]
    assert np.ptp(u + (mesh.p**2).sum(axis=0)) < {2: 0.01, 3: 0.1}[len(mesh.p)]
    with pytest.raises(msfem.InputError, match="no steady state"):
        msfem.steady(problem(2.2 * len(mesh.p)))


def test_a_form_can_hold_a_source_between_closed_walls():
    problem = single(MESH, source=6.0, boundary={}, form=lambda u, v, w: 3 * u * v)
    np.testing.assert_allclose(msfem.steady(problem)["u"], 2, atol=1e-8)


def test_a_balanced_source_between_closed_walls():
    problem = single(
        msfem.box((64, 1)), source=lambda x: np.cos(np.pi * x[0]), initial=2, boundary={}
    )
    exact = 2 + np.cos(np.pi * problem.mesh.p[0]) / np.pi**2
    np.testing.assert_allclose(msfem.steady(problem)["u"], exact, atol=1e-7)


@pytest.mark.parametrize(
    ("reaction", "species", "cause"),
    [
        (None, {"source": 1, "boundary": {}}, "no steady state.*add 1 per time"),
        (lambda u: 1 + 0 * u, {"boundary": {}}, "no steady state"),
        (lambda u: 50 * np.exp(u), {}, "no steady state"),
        (None, {"source": lambda x, t: t}, "source.*time"),
        (None, {"boundary": msfem.Dirichlet(lambda x, t: t)}, "boundary.*time"),
        (lambda u, x, t: (t > 500) - u, {}, "reaction.*time"),
    ],
)
def test_no_steady_state(reaction, species, cause):
    with pytest.raises(msfem.InputError, match=cause):
        msfem.steady(single(msfem.box((4, 4)), reaction, **species))


@pytest.mark.slow
def test_a_stable_focus_settles_and_a_limit_cycle_does_not():
    species = [msfem.Species(name, initial=1.2, boundary={}) for name in "uv"]
    problem = msfem.Problem(msfem.box((3, 3)), species, msfem.Schnakenberg(0.1, 0.9))
    np.testing.assert_allclose(msfem.steady(problem)["v"], 0.9, atol=1e-7)
    with pytest.raises(msfem.SolverError, match="oscillat"):
        msfem.steady(problem, reaction=msfem.Schnakenberg(0.1, 0.5))


@pytest.mark.slow
@pytest.mark.parametrize("reaction", [None, lambda u: -40 * u * u], ids=["linear", "reacting"])
def test_the_estimate_is_near_the_truth_and_auto_meets_it(reaction):
    mesh = msfem.box((72, 72))  # large enough for `auto` to start on a multiscale space
    problem = single(mesh, reaction, diffusion=KAPPA, source=bump, velocity=(1, 0), boundary=ENDS)
    fine = msfem.steady(problem)
    late = msfem.solve(problem, 9, 30, space="fine", integrator="backward-euler", accuracy=None)
    assert msfem.errors(fine, late)["u"].l2 < 1e-7
    with pytest.warns(msfem.AccuracyWarning, match="estimated error"):
        coarse = msfem.steady(problem, space=msfem.PolynomialSpace(3))
    assert coarse.error["u"] == pytest.approx(worst(coarse, fine), rel=0.15)
    model = msfem.discretize(problem)
    assert model.steady(accuracy=None).space.name == "adapted"
    assert worst(model.steady(accuracy=1e-7), fine) < 1e-7
    assert model.space.name == "adapted"


def test_a_model_keeps_its_space_for_a_reaction_that_only_decays():
    model = msfem.discretize(single(msfem.box((72, 72)), lambda u: -(u**3), source=20.0))
    solution = model.steady()
    assert solution.space.name == "adapted" and worst(solution, msfem.steady(model.problem)) < 1e-2


def test_a_killed_search_continues(tmp_path, monkeypatch):
    problem = single(MESH, msfem.Fisher(60), diffusion=KAPPA, initial=0.01)
    options = {"space": msfem.EdgeSpace(2), "cache": tmp_path, "checkpoint": tmp_path / "saved"}
    whole, attempt, calls = (
        msfem.steady(problem, space=options["space"]),
        PseudoTransient.attempt,
        [],
    )

    def dying(*arguments):
        calls.append(1)
        if len(calls) == 12:
            raise KeyboardInterrupt
        return attempt(*arguments)

    monkeypatch.setattr("msfem.model.run.SECONDS_BETWEEN_SAVES", -1)
    monkeypatch.setattr(PseudoTransient, "attempt", dying)
    with ThreadPoolExecutor(1) as pool, pytest.raises(KeyboardInterrupt):
        msfem.steady(problem, executor=pool, **options)
    resumed = msfem.steady(problem, output=tmp_path / "u.pvd", **options)
    assert worst(resumed, whole) < 1e-6 and (tmp_path / "u.pvd").exists()
    before = len(calls)
    assert worst(msfem.steady(problem, **options), whole) < 1e-6 and len(calls) == before
    with pytest.raises(msfem.InputError, match="another problem.*source"):
        msfem.steady(problem, source={"u": 1}, **options)
