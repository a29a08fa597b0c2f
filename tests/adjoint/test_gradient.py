"""`Model.gradient` against differences of plain runs."""

import tracemalloc
from dataclasses import replace

import meshio
import numpy as np
import pytest
import skfem
from support import bump, single

import msfem
from msfem import Dirichlet, Neumann, Robin, Species

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
INTEGRATORS = [
    "imex-euler",
    "exponential-euler",
    "backward-euler",
    "imex-rk3",
    "etdrk2",
    "etdrk4",
    "tr-bdf2",
]
N, POINTS, TIMES = 6, np.array([[0.3, 0.62, 0.9], [0.45, 0.2, 0.8]]), [0.0, 0.013, 0.05, 0.1]
MESH = msfem.box((N, N)).with_subdomains(
    {"low": lambda x: x[1] < 0.5, "high": lambda x: x[1] > 0.5}
)


def rough(seed, shape=(N, N)):
    return np.exp(np.random.default_rng(seed).normal(size=shape))


def readings(names, times=TIMES, points=POINTS):
    shape = (*np.shape(times or 0), points.shape[1])
    values = {name: rough(k + 20, shape) / 3 for k, name in enumerate(names)}
    values[names[0]].flat[-1] = np.nan
    return msfem.Observations(points, times, values, noise=rough(9, shape[-1:]))


def misfit(problem, data, **run):
    if data.times is None:
        values = msfem.steady(problem, **run).probe(data.points)
    else:
        solution = msfem.solve(problem, times=np.unique(data.times), **run)
        values = solution.probe(data.points, times=data.times)
    return (
        sum(np.nansum(((values[k] - v) / data.noise[k]) ** 2) for k, v in data.values.items()) / 2
    )


def leaves(value):
    if isinstance(value, msfem.Diagonal | msfem.Tensor):
        return list(value.entries)
    if isinstance(value, msfem.Dispersion):
        return [value.longitudinal, value.transverse, value.molecular]
    return list(value.values()) if hasattr(value, "keys") else [value]


def moved(value, changes):
    new = [a + b for a, b in zip(leaves(value), changes, strict=True)]
    if isinstance(value, msfem.Tensor):
        return msfem.Tensor([new[:2], new[2:]])
    if isinstance(value, msfem.Diagonal | msfem.Dispersion):
        return type(value)(*new)
    return dict(zip(value, new, strict=True)) if hasattr(value, "keys") else new[0]


def assert_matches_differences(problem, data, arguments=None, rel=2e-5, h=2e-4, **run):
    found = msfem.discretize(problem, "fine").gradient(data, **run)
    assert found.misfit == pytest.approx(misfit(problem, data, space="fine", **run), rel=1e-4)
    for s, species in enumerate(problem.species):
        for argument in arguments or ("diffusion", "capacity", "source", "initial"):
            value, derivative = getattr(species, argument), getattr(found, argument)[species.name]
            assert [*map(np.shape, leaves(derivative))] == [*map(np.shape, leaves(value))]
            is_tensor = isinstance(value, msfem.Tensor)
            way = [
                np.abs(each) * np.log(rough(3 + k * (not is_tensor), np.shape(each)))
                for k, each in enumerate(leaves(value))
            ]

            def at(step, s=s, change=(argument, value, way)):
                own = moved(change[1], [step * each for each in change[2]])
                species = list(problem.species)
                species[s] = replace(species[s], **{change[0]: own})
                other = msfem.discretize(replace(problem, species=species), "fine")
                return other.gradient(data, **run).misfit

            slope = sum(np.vdot(a, b) for a, b in zip(leaves(derivative), way, strict=True))
            expected = pytest.approx(
                (at(h) - at(-h)) / (2 * h), rel=rel, abs=rel * found.misfit / 20
            )
            assert slope == expected, (species.name, argument)


def pair(monotone=False):
    walls = {
        "left": Dirichlet(lambda x, t: 1 + x[1] * np.sin(30 * t)),
        "right": Robin(2.0, lambda x, t: t),
        "top": Neumann(0.3),
        "bottom": msfem.Closed(),
    }
    data = {
        "diffusion": rough(0),
        "capacity": rough(1),
        "source": rough(2),
        "initial": rough(4) / 3,
    }
    u = Species("u", velocity=(3.0, 1.0), boundary=walls, **data)
    ends = dict.fromkeys(["left", "right"], msfem.Periodic())
    v = Species("v", diffusion=0.3, source=0.5, initial=bump(MESH.p), boundary=ends)
    return msfem.Problem(MESH, [u, v], lambda u: (-4 * u[0] * u[1], 3 * u[0] ** 2 - u[1]), monotone)


@pytest.mark.slow
@pytest.mark.parametrize("integrator", INTEGRATORS)
def test_each_integrator_on_a_reacting_system_with_every_kind_of_wall(integrator):
    run = {"steps": 2, "integrator": integrator, "accuracy": None}
    assert_matches_differences(pair(), readings(["u", "v"]), **run)


@pytest.mark.slow
@pytest.mark.parametrize("integrator", ["imex-euler", "exponential-euler"])
def test_the_monotone_scheme(integrator):
    run = {"steps": 3, "integrator": integrator, "accuracy": None}
    assert_matches_differences(pair(monotone=True), readings(["v"]), **run)


def test_the_taylor_remainder_is_of_second_order_at_high_contrast():
    kappa, data = msfem.media.channels((16, 16), 1e6, width=0.08), readings(["u"])
    problem = single(msfem.box((16, 16)), diffusion=kappa, source=1.0, initial=bump)
    model, way = msfem.discretize(problem, "fine"), kappa * np.log(rough(1, kappa.shape))
    found = model.gradient(data, steps=3)
    rests = [
        model.gradient(data, steps=3, diffusion={"u": kappa + h * way}).misfit
        - found.misfit
        - h * np.vdot(found.diffusion["u"], way)
        for h in (3e-2, 3e-3, 3e-4)
    ]
    assert np.log10(np.divide(rests[:-1], rests[1:])) == pytest.approx(2, abs=0.05)


RATE = msfem.Series([0, 0.031, 0.07], [1.0, 0.0, 2.0])
AT_POINTS = skfem.Basis(MESH, MESH.elem(), intorder=2).interpolate(rough(5, MESH.p.shape[1]))
SHAPES = {
    "numbers": {"diffusion": 0.7, "capacity": 2.0, "source": 1.5, "initial": 0.4},
    "coarse rasters": {"diffusion": rough(1, (2, 3)), "initial": rough(2, (3, 2)), "source": 1.0},
    "flat arrays": {"diffusion": rough(1, N * N), "source": rough(2, N * N), "initial": 0.1},
    "dicts": {
        "diffusion": {"low": 0.5, "high": rough(1)},
        "capacity": {"low": 3.0, "high": 1.0},
        "source": {"low": 2.0},
        "initial": {"low": 1.0, "high": rough(2, MESH.p.shape[1])},
    },
    "diagonal": {"diffusion": msfem.Diagonal(rough(1), 0.2), "source": 1.0},
    "tensor": {"diffusion": msfem.Tensor([[2 + rough(1), 0.4], [0.4, 1.0]]), "source": 1.0},
    "dispersion": {"diffusion": msfem.Dispersion(0.2, 0.05, rough(1)), "velocity": (2.0, 1.0)},
    "quadrature points": {"diffusion": AT_POINTS, "initial": AT_POINTS},
    "a flow that turns": {"diffusion": rough(1), "velocity": lambda x, t: (40 * t * x[1], 1.0)},
    "a form": {"diffusion": rough(1), "form": lambda u, v, w: u.grad[0] * v + 3 * u * v},
    "an offset": {"diffusion": rough(1), "initial": 300.0, "source": 30 * rough(2), "boundary": {}},
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SHAPES)
def test_derivatives_are_shaped_as_the_coefficients(name):
    given = {"boundary": {"left": Dirichlet(1.0), "top": Robin(lambda x, t: 1 + 30 * t, 0.0)}}
    run = {"steps": 3, "integrator": "imex-euler", "accuracy": None}
    assert_matches_differences(single(MESH, **given | SHAPES[name]), readings(["u"]), **run)


@pytest.mark.slow
@pytest.mark.parametrize("reaction", [None, msfem.Fisher(10)])
def test_chosen_steps_of_unequal_length(reaction):
    walls = {"left": Dirichlet(RATE)}
    problem = single(
        MESH, reaction, diffusion=rough(0), capacity=rough(1), source=1.0, boundary=walls
    )
    assert_matches_differences(problem, readings(["u"]), ["diffusion", "capacity"], h=1e-4)


def test_wells_and_functions():
    def problem(rate=2.0, added=0.0):
        source = [msfem.PointSources(POINTS[::-1, :2], [rate, RATE]), lambda x, t: t * x[0] + added]
        return single(MESH, diffusion=lambda x: 1 + x[0], source=source)

    data, run = readings(["u"]), {"steps": 3, "integrator": "imex-euler", "accuracy": None}
    found = msfem.discretize(problem()).gradient(data, **run)
    (spread, rates), h = found.source["u"], 0.1
    assert found.diffusion["u"].shape == spread.shape == (N * N,)
    for slope, name, centre in [(rates[0], "rate", 2.0), (spread.sum(), "added", 0.0)]:
        ends = [misfit(problem(**{name: centre + step}), data, **run) for step in (h, -h)]
        assert slope == pytest.approx((ends[0] - ends[1]) / (2 * h), rel=1e-8)


STEADY = {
    "a flow": single(MESH, diffusion=rough(0), source=rough(1), velocity=(2.0, 1.0)),
    "a reaction": single(MESH, lambda u: -5 * u**3, diffusion=rough(0), source=9 * rough(1)),
    "what is conserved": msfem.Problem(
        MESH,
        [
            Species("u", diffusion=rough(0), capacity=rough(1), initial=rough(2), boundary={}),
            Species("v", diffusion=0.1, boundary={}),
        ],
        lambda u, x: ((1 + x[0]) * u[1] - u[0] ** 2, u[0] ** 2 - (1 + x[0]) * u[1]),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", STEADY)
def test_steady_states(name):
    assert_matches_differences(STEADY[name], readings(["u"], None), rel=1e-4)


def test_three_dimensions():
    points, shape = np.vstack([POINTS, POINTS[0]]), (3, 4, 3)
    problem = single(msfem.box(shape), diffusion=rough(0, shape), source=5.0, initial=bump)
    data = readings(["u"], points=points)
    assert_matches_differences(problem, data, ["diffusion", "source"], steps=2, accuracy=None)


@pytest.mark.slow
def test_a_rosenbrock_method_and_an_integrator_that_clips():
    class Linearised(msfem.TimeIntegrator):
        order = 1

        def step(self, system, c, t, dt):
            rate = system.load(c, t + dt) - system.stiffness(c)
            change = system.linearize(c, t).solve(dt, dt * rate)
            return c + change + system.solve(dt, dt / 4 * (system.jacobian(c, t) @ change))

    class Clipping(Linearised):
        def step(self, system, c, t, dt):
            return np.maximum(super().step(system, c, t, dt) - c, least)

    run = {"steps": 2, "accuracy": None}
    assert_matches_differences(pair(), readings(["u"]), integrator=Linearised(), rel=1e-4, **run)
    for least in (0.4, 0.0):  # noqa: B007, as the class reads it
        with pytest.raises(msfem.InputError, match="cannot differentiate"):
            msfem.discretize(pair()).gradient(readings(["u"]), integrator=Clipping(), **run)


@pytest.mark.slow
def test_memory_does_not_grow_with_the_steps_and_nested_checkpoints_change_nothing(monkeypatch):
    model = msfem.discretize(single(msfem.box((40, 40)), source=rough(0)), "fine")
    run, peaks = {"integrator": "imex-euler", "accuracy": None}, []
    for steps in (4, 30, 300):
        tracemalloc.start()
        found = model.gradient(readings(["u"]), steps=steps, **run)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < 8 * 41**2 * 40
    monkeypatch.setattr("msfem.adjoint.sweep._STATES_KEPT", (1000, 1000))
    again = model.gradient(readings(["u"]), steps=300, **run)
    np.testing.assert_allclose(found.source["u"], again.source["u"], rtol=1e-10)


@pytest.mark.slow
@pytest.mark.usefixtures("coarse_first")
@pytest.mark.parametrize("space", ["auto", "adapted", "edge"])
@pytest.mark.parametrize("times", [[0.002, 0.01, 0.03], None])
def test_the_map_on_a_coarse_space_is_that_of_the_fine_mesh(space, times):
    kappa, wells = msfem.media.lognormal((96, 96), 1.5), msfem.PointSources([0.52, 0.47], -1.0)
    problem = single(msfem.box(kappa.shape), diffusion=kappa, source=wells)
    points = np.random.default_rng(0).uniform(0.15, 0.85, (2, 20))
    other = replace(problem, species=[replace(problem.species[0], diffusion=1.3 * kappa)])
    truth = (
        msfem.solve(other, times=times).probe(points, times)
        if times
        else msfem.steady(other).probe(points)
    )
    data = msfem.Observations(points, times, truth, noise=0.01)
    model = msfem.discretize(problem, space)
    before, (coarse, fine) = (
        model.dofs,
        (each.gradient(data) for each in (model, msfem.discretize(problem, "fine"))),
    )
    assert coarse.solution.space.name != "fine" and model.dofs == before
    for argument, weight in [("diffusion", kappa), ("source", 1), ("initial", 1)]:
        ours, theirs = (weight * getattr(each, argument)["u"] for each in (coarse, fine))
        assert np.linalg.norm(ours - theirs) <= 0.03 * np.linalg.norm(theirs) + 1e-9


def test_the_file_for_paraview(tmp_path):
    problem = single(MESH, diffusion=rough(0, N * N), source=1.0)
    found = msfem.discretize(problem).gradient(readings(["u"]))
    found.write(tmp_path / "map.vtu")
    cells = meshio.read(tmp_path / "map.vtu").cell_data
    np.testing.assert_allclose(cells["d_diffusion_u"][0], found.diffusion["u"])
    np.testing.assert_allclose(
        cells["d_log_diffusion_u"][0], found.diffusion["u"] * rough(0, N * N)
    )


@pytest.mark.parametrize("walls", [{}, msfem.Periodic()])
def test_a_coarse_space_between_walls_that_keep_the_mass(walls):
    kappa = msfem.media.inclusions((24, 24), 10, count=4, radius=0.1)
    problem = single(msfem.box((24, 24)), diffusion=kappa, source=rough(0), boundary=walls)
    coarse, fine = (
        msfem.discretize(problem, space).gradient(readings(["u"]), steps=4, accuracy=None)
        for space in (msfem.AdaptedSpace(3), "fine")
    )
    distance = np.linalg.norm(coarse.source["u"] - fine.source["u"])
    assert distance < 0.03 * np.linalg.norm(fine.source["u"])
