"""Coefficients that depend on u or on t, against closed forms."""

import pickle

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import erf, erfc
from support import bump, single, thorough

import msfem
from msfem import Dirichlet, Neumann, Nonlinear, Robin, Species

pytestmark = pytest.mark.filterwarnings("error", "ignore:.*steps of")
ENDS = {"left": Dirichlet(1.0), "right": Dirichlet(0.0)}
RISING = Nonlinear(lambda u: 1 + 2 * u)


def closes(budget):
    storage, source, reaction, *outflows = budget.values()
    return abs(storage - source - reaction + sum(outflows)) < 1e-7 * max(map(abs, budget.values()))


@pytest.mark.parametrize(("dim", "m"), [(1, 2), (2, 2), thorough(1, 2.5)])
def test_barenblatt(dim, m):
    alpha = dim / (dim * (m - 1) + 2)

    def exact(x, t=0.0):
        inside = 0.2 - alpha * (m - 1) / (2 * m * dim) * x[0] ** 2 * (t + 0.1) ** (-2 * alpha / dim)
        return (t + 0.1) ** -alpha * np.maximum(inside, 0) ** (1 / (m - 1))

    errors = []
    for n in (40, 160):
        u = Species("u", diffusion=Nonlinear(lambda u: u ** (m - 1), m), initial=exact, boundary={})
        solution = msfem.solve(msfem.Problem(msfem.box((n,), 0, 3), [u], axisymmetric=dim == 2), 1)
        errors.append(msfem.errors(solution, exact)["u"].l2)
        assert solution.at(1).mass("u") == pytest.approx(solution.at(0).mass("u"), rel=1e-9)
    assert errors[1] < min(6e-3, errors[0] / 3.5)


@pytest.mark.parametrize(
    ("width", "run"), [(0.1, {"steps": 100}), pytest.param(1e-4, {}, marks=pytest.mark.slow)]
)
def test_neumanns_melting_front(width, run):
    """Ice at 263 K beside a wall at 293 K."""
    (k_water, k_ice), (c_water, c_ice), latent, t = (0.6, 2.2), (4.2e6, 1.9e6), 3.3e8, 3600.0
    a_water, a_ice = k_water / c_water, k_ice / c_ice

    def balance(front):
        water, ice = front / (2 * np.sqrt(np.array([a_water, a_ice]) * t))
        gain = 20 * k_water * np.exp(-(water**2)) / erf(water) / np.sqrt(np.pi * a_water * t)
        loss = 10 * k_ice * np.exp(-(ice**2)) / erfc(ice) / np.sqrt(np.pi * a_ice * t)
        return gain - loss - latent * front / (2 * t)

    def melted(u):
        return np.clip((u[0] - 273) / width + 0.5, 0, 1)

    problem = single(
        msfem.box(edges=[np.append(np.linspace(0, 0.02, 200), np.geomspace(0.0202, 0.4, 60))]),
        storage=Nonlinear(
            lambda u: np.where(u > 273, c_water, c_ice) * (u - 273) + latent * melted(u)
        ),
        diffusion=Nonlinear(lambda u: k_ice + (k_water - k_ice) * melted(u)),
        initial=263.0,
        boundary={"left": Dirichlet(293.0)},
    )
    solution = msfem.solve(problem, t, **run)
    front = np.interp(-273, -solution["u"], problem.mesh.p[0])
    assert front == pytest.approx(brentq(balance, 1e-3, 0.1), rel=0.01)


@pytest.mark.parametrize("cells", [(200,), (30, 6)])
@pytest.mark.parametrize("initial", [0.0, 10.0])
def test_dupuits_parabola(cells, initial):
    rivers = {"left": Dirichlet(12.0), "right": Dirichlet(8.0)}
    mesh, law = msfem.box(cells, 0, 1000), Nonlinear(lambda u: u, 1e-4)
    problem = single(mesh, diffusion=law, source=2e-8, initial=initial, boundary=rivers)
    solution, x = msfem.steady(problem), mesh.p[0]
    assert solution["u"] ** 2 == pytest.approx(144 - 0.08 * x + 2e-4 * x * (1000 - x), rel=1e-7)
    budget, width = solution.budget()["u"], 1000 ** (len(cells) - 1)
    assert [budget[side] / width for side in rivers] == pytest.approx([6e-6, 1.4e-5], rel=1e-6)
    assert closes(budget)


@pytest.mark.parametrize("space", ["auto", "adapted", "edge"])
def test_kirchhoffs_transform_in_channels(space):
    mesh, kappa = msfem.box((64, 64)), msfem.media.channels((64, 64), 1e3)
    ends = ENDS | {"left": Dirichlet(2.0)}
    w = msfem.steady(single(mesh, diffusion=kappa, boundary=ends))  # u + u²
    problem = single(mesh, diffusion=Nonlinear(RISING.law, kappa), boundary=ENDS)
    solution, exact = msfem.steady(problem, space=space), np.sqrt(w["u"] + 0.25) - 0.5
    error = np.sqrt(np.mean((solution["u"] - exact) ** 2)) / exact.std()
    assert error < (5e-4 if space == "auto" else 1e-2)  # the former is the mesh's own
    true = msfem.errors(solution, msfem.steady(problem, space="fine"))["u"].l2
    assert true <= solution.error["u"] + 1e-7 <= 3 * true + 1e-6
    assert solution.flux("right")["u"] == pytest.approx(w.flux("right")["u"], rel=1e-2)


def test_the_check_of_a_poor_space_sees_the_law():
    mesh, kappa = msfem.box((24, 24)), msfem.media.inclusions((24, 24), 2, radius=0.1, count=6)
    problem = single(mesh, diffusion=Nonlinear(RISING.law, kappa), source=30.0)
    with pytest.warns(msfem.AccuracyWarning, match="PolynomialSpace"):
        poor = msfem.solve(problem, 0.2, 40, space=msfem.PolynomialSpace(4), accuracy=0.03)
    true = msfem.errors(poor, msfem.solve(problem, 0.2, 40, accuracy=None))["u"].worst
    assert poor.error["u"] == pytest.approx(true, rel=0.3)


def gardner(top, alpha=4.0, dry=-4.0, cells=200):
    """A column of soil, whose unknown is the total head."""

    def saturation(u, x):
        return np.exp(alpha * np.minimum(u[0] - x[0], 0))

    return single(
        msfem.box((cells,), -2, 0),
        storage=Nonlinear(lambda u, x: 0.05 + 0.35 * saturation(u, x)),
        diffusion=Nonlinear(saturation, 0.5),
        initial=lambda x: dry + x[0],
        boundary={"right": top},
    )


@pytest.mark.slow
def test_infiltration_into_dry_soil():
    """The saturation obeys a linear equation, which Ogata and Banks (1961) solved."""
    solution, t = msfem.solve(gardner(Dirichlet(0.0), cells=400), 0.15), 0.15
    depth, speed = -solution.mesh.p[0], 0.5 / 0.35
    ahead, behind = ((depth + s * speed * t) / np.sqrt(speed * t) for s in (-1, 1))
    exact = (erfc(ahead) + np.exp(4 * depth) * erfc(behind)) / 2
    assert np.exp(4 * (solution["u"] + depth)) == pytest.approx(exact, abs=0.015)
    assert closes(solution.budget()["u"])


@pytest.mark.parametrize(
    "run", [pytest.param({}, marks=pytest.mark.slow), {"steps": 2, "accuracy": None}]
)
def test_rain_on_dry_soil_is_all_kept(run):
    """The column saturates from below, where its storage is then flat."""
    rain = Neumann(msfem.Series([0, 1.2], [0.4, 0.0]))
    solution = msfem.solve(gardner(rain, cells=50), 4.0, frames=2, **run)
    assert solution.at(4).mass("u") - solution.at(0).mass("u") == pytest.approx(0.48, rel=1e-8)
    assert solution["u"][0] > -2


@pytest.mark.parametrize("kind", ["Neumann", "Robin"])
def test_nafems_t2(kind):
    strength = 0.98 * 5.67e-8
    radiation = {
        "Neumann": Neumann(Nonlinear(lambda u: 300.0**4 - u**4, strength)),
        "Robin": Robin(Nonlinear(lambda u: (u**2 + 300.0**2) * (u + 300), strength), 300.0),
    }[kind]
    walls = {"left": Dirichlet(1000.0), "right": radiation}
    solution = msfem.steady(single(msfem.box((10,), 0, 0.1), diffusion=55.6, boundary=walls))
    end = solution.probe(0.1)["u"][0]
    assert end == pytest.approx(927.0, abs=0.05)
    assert solution.flux("right")["u"] == pytest.approx(556 * (1000 - end))


def test_a_body_that_only_radiates():
    walls = Neumann(Nonlinear(lambda u: -(u**4), 1e-3))
    problem = single(
        msfem.box((3, 3, 3)), diffusion=1e4, initial=10.0, source=0.096, boundary=walls
    )
    assert msfem.steady(problem)["u"] == pytest.approx(2.0, rel=1e-5)
    cooled = msfem.solve(problem, 1.0, source={"u": 0.0}, accuracy=1e-3)["u"]
    assert cooled == pytest.approx((1e-3 + 18e-3) ** (-1 / 3), rel=1e-3)


@pytest.mark.slow
def test_freundlich_sorption_makes_a_sharp_front_within_bounds():
    u = Species(
        "u",
        diffusion=1e-4,
        velocity=1.0,
        storage=Nonlinear(lambda u: u + np.sqrt(u)),
        boundary={"left": Dirichlet(1.0)},
    )
    solution = msfem.solve(msfem.Problem(msfem.box((100,)), [u], monotone=True), 1.0, accuracy=0.05)
    assert solution["u"].min() > -1e-9 and solution["u"].max() < 1 + 1e-9
    assert np.interp(-0.5, -solution["u"], solution.mesh.p[0]) == pytest.approx(0.5, abs=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(("integrator", "gain"), [("backward-euler", 2), ("tr-bdf2", 4)])
def test_orders_in_a_coupled_system(integrator, gain):
    """(a (1 + t))′ = −a and (a b)′ = 0."""
    a = Species("a", storage=Nonlinear(lambda u, x, t: u[0] * (1 + t)), initial=1.0, boundary={})
    b = Species("b", storage=Nonlinear(lambda u: u[0] * u[1]), initial=2.0, boundary={})
    problem = msfem.Problem(msfem.box((2, 2)), [a, b], lambda u: [-u[0], 0])
    runs = [msfem.solve(problem, 1.0, n, integrator=integrator, accuracy=None) for n in (20, 40)]
    errors = [abs(each["b"].mean() - 8) for each in runs]
    assert errors[0] / errors[1] == pytest.approx(gain, rel=0.1) and errors[1] < 0.2


def test_laws_by_subdomain_and_by_lookup_agree_with_layers_in_series():
    """u² / 2 falls by q / 2 in the first half, and 3 u by q / 2 in the second."""
    mesh = msfem.box((8, 2)).with_subdomains({"a": lambda x: x[0] < 0.5, "b": lambda x: x[0] > 0.5})
    in_a = msfem.lookup(mesh, {"a": 1.0, "b": 0.0})
    for law in (
        {"a": Nonlinear(lambda u: u), "b": 3.0},
        Nonlinear(lambda u, x: np.where(in_a(x), u, 3)),
    ):
        solution = msfem.steady(single(mesh, diffusion=law, boundary=ENDS))
        assert solution.flux("right")["u"] == pytest.approx(6 * (np.sqrt(10) - 3))


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ({"diffusion": Nonlinear(lambda u: 1 - u)}, "diffusion.*not negative"),
        ({"diffusion": Nonlinear(lambda u: np.sqrt(1 - u))}, "diffusion.*but is nan"),
        pytest.param(
            {"storage": Nonlinear(lambda u: 2 * u - u**2)},
            "storage.*must not fall",
            marks=pytest.mark.slow,
        ),
        ({"boundary": Neumann(Nonlinear(lambda u: 0 * np.log(1 - u)))}, "boundary.*but is nan"),
    ],
)
@pytest.mark.parametrize("steps", [thorough(None), 10])
def test_a_law_that_fails_stops_the_run_with_its_name(data, cause, steps):
    problem = single(msfem.box((4,)), source=1.0, **{"boundary": {}} | data)
    with pytest.raises(msfem.SolverError, match=rf"{cause}.* at x = .* t = (1|0\.999)") as caught:
        msfem.solve(problem, 1.7, steps, frames=10)
    assert caught.value.solution.times[-1] == pytest.approx(0.85)


def test_an_aquifer_that_is_pumped_dry_has_no_steady_state():
    problem = single(
        msfem.box((8,)),
        diffusion=Nonlinear(lambda u: u),
        source=-9,
        initial=1,
        boundary=Dirichlet(1),
    )
    with pytest.raises(msfem.SolverError, match="no steady state.*diffusion of species 'u'"):
        msfem.steady(problem)


def test_a_storage_that_jumps_is_refused_soon():
    jump = Nonlinear(lambda u: u + (u > 0))
    problem = single(msfem.box((20,)), storage=jump, initial=-0.2, boundary={"left": Dirichlet(1)})
    with pytest.raises(msfem.SolverError, match="spread .* over a range of u"):
        msfem.solve(problem, 0.2, 10)


@pytest.mark.parametrize("law", [RISING, Nonlinear(np.square)])
def test_rain_after_a_drought(law):
    problem = single(msfem.box((4,)), diffusion=law, initial=1e-90, source=1.0, boundary={})
    assert msfem.solve(problem, 1.0, 1, accuracy=None)["u"] == pytest.approx(1.0)


def van_genuchten(alpha, n, conductivity):
    """The laws of a soil, for the total head."""

    def saturation(u, x):
        return (1 + (alpha * np.maximum(x[-1] - u[0], 0)) ** n) ** (1 / n - 1)

    def permeability(u, x):
        s, m = saturation(u, x), 1 - 1 / n
        return np.sqrt(s) * (1 - (1 - s ** (1 / m)) ** m) ** 2

    return {
        "storage": Nonlinear(saturation, 0.35),
        "diffusion": Nonlinear(permeability, conductivity),
    }


@pytest.mark.slow
def test_a_ponded_loam_whose_permeability_has_a_cusp():
    """Newton's method circles about saturation. In the end, gravity alone drives the flow."""
    walls = {"left": Dirichlet(0.0), "right": Dirichlet(1.0)}
    soil = van_genuchten(3.6, 1.56, 0.25) | {"initial": lambda x: x[0] - 10, "boundary": walls}
    solution = msfem.solve(single(msfem.box((60,)), **soil), 1.2, 10, accuracy=None)
    assert solution.flux("left")["u"] == pytest.approx(0.25, rel=0.01)


@pytest.mark.slow
def test_steady_rain_on_a_dry_sand_does_not_run_away():
    walls = {"left": Dirichlet(0.0), "right": Neumann(0.1)}
    soil = van_genuchten(5.47, 4.264, 5.04)
    solution = msfem.steady(single(msfem.box((60,), 0, 5), boundary=walls, **soil))
    at_top = soil["diffusion"].law(solution.probe(5.0)["u"][None], [5.0])
    assert [solution.flux("left")["u"], 5.04 * at_top[0]] == pytest.approx([0.1, 0.1])


def on_a_line(**data):
    return single(msfem.box((4,)), **data)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Nonlinear(2.0), "needs a function"),
        (lambda: msfem.discretize(on_a_line(diffusion=RISING)).matrices("u"), "no single matrices"),
        (lambda: Nonlinear(lambda u, t: u), r"f\(u, x, t\), not f\(u, t\)"),
        (lambda: Dirichlet(RISING), "cannot be Nonlinear"),
        (lambda: on_a_line(source=RISING), "is a reaction"),
        (lambda: on_a_line(storage=lambda u: u), "must be msfem.Nonlinear"),
        (lambda: on_a_line(storage=RISING, capacity=2.0), "leave out `capacity`"),
        (lambda: on_a_line(diffusion=Nonlinear(np.exp, -1.0)), "non-negative"),
        (lambda: on_a_line(diffusion=Nonlinear(np.exp, lambda x, t: t)), "on x alone"),
        (lambda: msfem.steady(on_a_line(diffusion=Nonlinear(lambda u: [u, u]))), "one value per"),
        (lambda: msfem.steady(on_a_line(diffusion=Nonlinear(lambda u: u - 1))), "but is -1"),
        (
            lambda: msfem.steady(on_a_line(storage=Nonlinear(lambda u, x, t: u))),
            "depends on the time",
        ),
        (lambda: msfem.steady(on_a_line(diffusion=lambda x, t: 1 + t)), "depends on the time"),
        (lambda: msfem.solve(on_a_line(storage=RISING), 1, integrator="etdrk2"), "implicit steps"),
        (lambda: msfem.discretize(on_a_line()).steady(diffusion={"u": RISING}), "new Problem"),
    ],
)
def test_bad_laws(make, cause):
    with pytest.raises(msfem.InputError, match=cause):
        make()


def test_a_solution_keeps_the_values_of_its_laws(tmp_path):
    factor = [2.0]
    law = Nonlinear(lambda u: factor[0] * np.exp(u))
    problem = on_a_line(diffusion=law, storage=law, boundary=ENDS)
    solution = msfem.solve(problem, 1.0, checkpoint=tmp_path)
    before = solution.budget(), solution.at(0.5).mass("u")
    assert msfem.solve(problem, 1.0, checkpoint=tmp_path)["u"] == pytest.approx(solution["u"])
    factor[0] = 3.0
    assert (solution.budget(), solution.at(0.5).mass("u")) == before
    with pytest.raises(msfem.InputError, match="differs in: a Nonlinear law"):
        msfem.solve(problem, 1.0, checkpoint=tmp_path)
    plain = msfem.steady(on_a_line(diffusion=Nonlinear(np.exp), boundary=ENDS))
    assert pickle.loads(pickle.dumps(plain)).budget() == plain.budget()


def test_a_fit_finds_the_exponent_of_a_law():
    def make(theta):
        return single(
            msfem.box((200,)), diffusion=Nonlinear(lambda u: np.exp(theta[0] * u)), boundary=ENDS
        )

    x = np.array([0.25, 0.5, 0.75])
    data = msfem.Observations(x, None, {"u": np.log(1 + np.expm1(2) * (1 - x)) / 2}, 1e-3)
    assert msfem.fit(make, [0.5], data).parameters == pytest.approx([2], rel=1e-3)


@pytest.mark.parametrize("space", ["fine", msfem.EdgeSpace(4)], ids=str)
@pytest.mark.parametrize("rate", [lambda t: 2 * t, lambda t: 0.1 + 0.8 * (t > 0.5) + t])
def test_a_diffusion_that_varies_in_time(space, rate):
    """Both rates have the integral 1."""
    problem = single(msfem.box((32, 32)), diffusion=lambda x, t: 0.05 * rate(t), initial=bump)
    solution = msfem.solve(problem, 1.0, space=space)
    height = np.exp(-0.1 * np.pi**2)
    assert solution["u"].max() == pytest.approx(height, rel=4e-3)
    assert solution.flux("top")["u"] == pytest.approx(0.1 * rate(1) * height, rel=1e-2)


@pytest.mark.slow
def test_the_check_sees_a_medium_that_appears_later():
    kappa = msfem.lookup(
        mesh := msfem.box((32, 32)), msfem.media.inclusions((32, 32), 4, radius=0.05)
    )
    problem = single(mesh, diffusion=lambda x, t: kappa(x) ** min(10 * t, 1), source=1.0)
    with pytest.warns(msfem.AccuracyWarning, match="MsFEMSpace"):
        poor = msfem.solve(problem, 0.2, 20, space=msfem.MsFEMSpace(8), accuracy=0.02)
    true = msfem.errors(poor, msfem.solve(problem, 0.2, 20, space="fine", accuracy=None))
    assert poor.error["u"] == pytest.approx(true["u"].worst, rel=0.5)
