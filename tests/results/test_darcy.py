"""The flow of a pressure, and what it carries."""

import pickle

import numpy as np
import pytest
import skfem
from support import real_data, single, worst

import msfem

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:.*beyond the bound")
DROP = {"bottom": msfem.Dirichlet(1.0), "top": msfem.Dirichlet(0.0)}
INLET = {"bottom": msfem.Dirichlet(1.0)}


def carried(pressure, monotone=True, reaction=None, **species):
    species = {"diffusion": 0, "velocity": pressure.darcy_velocity("u")} | species
    return msfem.Problem(pressure.mesh, [msfem.Species("c", **species)], reaction, monotone)


def imbalance(pressure):
    """The most that any node gains or loses, over the through-flow."""
    flow, mesh = pressure.darcy_velocity("u"), pressure.mesh
    sent = mesh.t[msfem.fem.edges.edges(mesh.elem)]
    net = np.bincount(sent[0].ravel(), flow.fluxes.ravel(), mesh.p.shape[1])
    net -= np.bincount(sent[1].ravel(), flow.fluxes.ravel(), mesh.p.shape[1])
    np.add.at(net, mesh.facets[:, flow.facets], flow.outflow)
    return np.abs(net).max() / np.maximum(flow.outflow, 0).sum()


@pytest.mark.parametrize("kind", [skfem.MeshQuad, skfem.MeshTri])
def test_layers_in_series_give_a_uniform_flow(kind):
    sides = {"bottom": lambda x: x[1] == 0, "top": lambda x: x[1] == 1}
    mesh = kind.init_tensor(np.linspace(0, 1, 5), np.linspace(0, 1, 41)).with_boundaries(sides)
    pressure = msfem.steady(single(mesh, diffusion=np.array([[1.0, 3.0]]), boundary=DROP))
    for monotone in (True, False):
        ours, plain = (
            msfem.solve(carried(pressure, monotone, diffusion=0.05, boundary=INLET, **v), 0.3, 2)
            for v in ({}, {"velocity": (0, 1.5)})
        )
        np.testing.assert_allclose(ours["c"], plain["c"], atol=1e-8 if monotone else 2e-2)
    velocity = ours.to_pyvista().cell_data["velocity_c"]
    np.testing.assert_allclose(velocity, np.tile([0, 1.5, 0], (len(velocity), 1)), atol=1e-9)


@pytest.mark.parametrize("space", ["fine", "edge", "adapted", "polynomial"])
def test_fluxes_balance_whichever_space_gave_the_pressure(space):
    kappa = msfem.media.channels((40, 40), 1e10, width=0.04)
    tensor = msfem.Tensor([[kappa, kappa / 3], [kappa / 3, kappa]])
    walls = {"bottom": msfem.Dirichlet(2e7 + 1), "top": msfem.Robin(3.0, 2e7)}
    walls |= dict.fromkeys(["left", "right"], msfem.Periodic())
    problem = single(msfem.box((40, 40)), diffusion=tensor, initial=2e7, boundary=walls)
    assert imbalance(msfem.steady(problem, space=space, accuracy=None)) < 1e-10


def layer(real):
    if real:
        return msfem.read_field(real_data("spe10_layer60.txt"))
    return msfem.media.lognormal((20, 50), sigma=3)


@pytest.mark.parametrize("real", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_tracer_from_side_to_side(real):
    mesh = msfem.box(layer(real).shape, upper=(1200, 2200))
    pressure = msfem.steady(single(mesh, diffusion=layer(real), boundary=DROP))
    problem, water = carried(pressure, capacity=0.2, boundary=INLET), pressure.flux("top")["u"]
    t_end, extremes = 0.2 * 1200 * 2200 / water, msfem.Range()
    solution = msfem.solve(problem, t_end, 20, observers=[extremes])
    assert extremes["c"].min() > -1e-6 and extremes["c"].max() < 1 + 1e-6
    assert solution.flux("bottom")["c"] == pytest.approx(-water, rel=1e-8)
    mass, outflow = msfem.Mass(), msfem.Flux("top")
    msfem.solve(
        problem, t_end, 50, integrator="imex-euler", observers=[mass, outflow], accuracy=0.05
    )
    assert outflow["c"][-1] > water / 2
    expected = (water - outflow["c"][1:]).cumsum() * t_end / 50
    np.testing.assert_allclose(mass["c"][1:] - mass["c"][0], expected, rtol=1e-8)


@pytest.mark.parametrize("real", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_tracer_between_wells(real):
    mesh, points = msfem.box(layer(real).shape, upper=(1200, 2200)), [[305, 893], [207, 1995]]
    wells = msfem.PointSources(points, [50, -50])
    pressure = msfem.steady(single(mesh, diffusion=layer(real), source=wells, boundary={}))
    source = msfem.PointSources([305, 207], lambda t: 50 * (t < 2000))
    problem = carried(pressure, capacity=0.2, source=source, boundary={})
    extremes, mass, producer = msfem.Range(), msfem.Mass(), msfem.Probe([893, 1995])
    early = msfem.solve(problem, 100, 5)
    assert early.at(100).mass("c") == pytest.approx(5000, rel=1e-6)
    msfem.solve(problem, 1e4, 20, observers=[extremes], accuracy=None)
    assert extremes["c"].min() > -1e-6 and 0.999 < extremes["c"].max() < 1 + 1e-6
    msfem.solve(
        problem, 1e4, 50, integrator="imex-euler", observers=[mass, producer], accuracy=None
    )
    produced = 50 * 200 * producer["c"].sum()
    assert produced > 1e4 and mass["c"][-1] + produced == pytest.approx(1e5, rel=1e-8)


def test_water_from_wells_and_inner_facets_is_clean():
    mesh = msfem.box((12, 12)).with_boundaries(
        {"drain": lambda x: x[1] == 0.5}, boundaries_only=False
    )
    for given in (
        {"source": 1.0, "boundary": {"top": msfem.Dirichlet(0)}},
        {"boundary": {"drain": msfem.Dirichlet(1), "top": msfem.Dirichlet(0)}},
    ):
        flushed = carried(msfem.steady(single(mesh, **given)), initial=5.0, boundary={})
        assert np.abs(msfem.solve(flushed, 30, 2).probe([0.5, 0.8])["c"]) < 1e-6
        assert np.abs(msfem.steady(flushed).probe([0.5, 0.8])["c"]) < 1e-6
    drained = msfem.steady(single(mesh, boundary=INLET | {"drain": msfem.Dirichlet(0)}))
    assert msfem.steady(carried(drained, boundary=INLET)).flux("drain")["c"] == pytest.approx(2)


def test_a_pressure_in_time():
    problem = single(msfem.box((8, 8)), boundary=DROP)
    assert imbalance(msfem.solve(problem, 5, 1)) < 1e-10
    early = msfem.solve(problem, 0.05, 1)
    with pytest.warns(UserWarning, match="still changes"):
        flow = pickle.loads(pickle.dumps(early.darcy_velocity("u")))
    inflow = -np.minimum(flow.outflow, 0).sum()
    assert inflow == pytest.approx(-early.flux("bottom")["u"]) and inflow > 2


@pytest.mark.parametrize("space", [msfem.AdaptedSpace(4), msfem.EdgeSpace(4)])
@pytest.mark.parametrize("monotone", [True, False])
def test_a_multiscale_space_carries_a_dispersed_solute(space, monotone):
    mesh, wells = msfem.box((40, 40)), msfem.PointSources([[0.2, 0.8], [0.3, 0.7]], [1, -1])
    kappa = msfem.media.lognormal((40, 40), sigma=1)
    pressure = msfem.steady(single(mesh, diffusion=kappa, source=wells, boundary={}))
    given = {"diffusion": msfem.Dispersion(0.1, 0.1, 0.01), "initial": 1, "boundary": {}}
    problem = carried(pressure, monotone, **given)
    solution = msfem.solve(problem, 0.5, 5, space=space, accuracy=0.1)
    true = worst(solution, msfem.solve(problem, 0.5, 5, space="fine"))
    assert true < 0.03 and 0.4 < solution.error["c"] / true < 4


@pytest.mark.parametrize("pace", [None, lambda t: 2 * t])
def test_dispersion_spreads_a_plume_along_and_across_the_flow(pace):
    mesh, direction = msfem.box((48, 48), upper=12), np.array([0.6, 0.8])
    velocity = tuple(direction) if pace is None else lambda x, t: tuple(direction * pace(t))
    plume = np.exp(-((mesh.p - 5.5) ** 2).sum(axis=0) / 0.5)
    dispersion = msfem.Dispersion(0.3, 0.05, 0.05)
    given = {"diffusion": dispersion, "velocity": velocity, "initial": plume}
    problem = single(mesh, **given, boundary=msfem.Neumann())
    u = msfem.solve(problem, 1, 20, integrator="imex-rk3", accuracy=None)["u"]
    variances = np.cov(np.array([direction, [-0.8, 0.6]]) @ mesh.p, aweights=np.abs(u), bias=True)
    np.testing.assert_allclose(variances, np.diag([0.25 + 0.7, 0.25 + 0.2]), atol=3e-3)


def test_dispersion_by_subdomain():
    mesh = msfem.box((4, 4)).with_subdomains({"a": lambda x: x[0] < 0.5, "b": lambda x: x[0] > 0.5})
    problem = single(mesh, diffusion={"a": msfem.Dispersion(2, 1, 0.5), "b": 7}, velocity=(0, 3))
    written = msfem.solve(problem, 1, 1).to_pyvista().cell_data["diffusion_u"]
    assert np.unique(written[:, [0, 4]], axis=0).tolist() == [[3.5, 6.5], [7, 7]]


def test_refusals():
    pressure = msfem.steady(single(msfem.box((4, 4)), boundary=DROP))
    with pytest.raises(msfem.InputError, match="another mesh"):
        single(msfem.box((4, 4), upper=2), velocity=pressure.darcy_velocity("u"))
    with pytest.raises(msfem.InputError, match="valid names are: u"):
        pressure.darcy_velocity("p")
    with pytest.raises(msfem.InputError, match="no pressure"):
        msfem.steady(carried(pressure, boundary=INLET)).darcy_velocity("c")
    with pytest.raises(msfem.InputError, match="needs a velocity"):
        msfem.Species("c", diffusion=msfem.Dispersion(1))
