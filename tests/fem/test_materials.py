"""Initial values, reactions and lookups weigh each cell as its own."""

import numpy as np
import pytest
import skfem
from support import single

import msfem

GRADED = np.r_[np.linspace(0, 0.25, 7), np.linspace(0.25, 1, 4)[1:]]
ACROSS = np.array([0, 0.2, 0.7, 1])
MESHES = {
    "quadrilaterals": skfem.MeshQuad.init_tensor(GRADED, ACROSS),
    "triangles": skfem.MeshTri.init_tensor(GRADED, ACROSS),
    "hexahedra": skfem.MeshHex.init_tensor(GRADED, ACROSS, ACROSS),
    "tetrahedra": skfem.MeshTet.init_tensor(GRADED, ACROSS, ACROSS),
}


def two_materials(mesh):
    return mesh.with_subdomains({"a": lambda x: x[0] < 0.25, "b": lambda x: x[0] > 0.25})


@pytest.fixture(params=MESHES)
def mesh(request):
    return two_materials(MESHES[request.param])


def forms(mesh, a, b):
    """The field that is a in the first quarter and b in the rest, stated in several ways."""
    raster = np.reshape([a, b, b, b], (4, *[1] * (len(mesh.p) - 1)))
    return [
        {"a": a, "b": b},
        raster,
        msfem.lookup(mesh, raster),
        msfem.lookup(mesh, {"a": a, "b": b}),
        lambda x: np.where(x[0] < 0.25, a, b),
        lambda x: np.where(x[0] <= 0.25, a, b),
        lambda x: (a + b) / 2 + (b - a) / 2 * np.sign(x[0] - 0.25),
    ]


@pytest.mark.parametrize("monotone", [False, True])
@pytest.mark.filterwarnings("ignore:species 'u' reaches", "ignore:monotone=True cannot")
def test_the_stored_amount_is_that_of_the_data(mesh, monotone):
    stored = 0.25 * 1.2e3 * 500 + 0.75 * 3.8e6 * 2
    species = msfem.Species("u", capacity={"a": 1.2e3, "b": 3.8e6}, boundary={})
    model = msfem.discretize(msfem.Problem(mesh, [species], monotone=monotone))
    for initial in forms(mesh, 500.0, 2.0):
        solution = model.solve(1e9, 2, initial={"u": initial}, accuracy=None)
        assert solution.at(0).mass("u") == pytest.approx(stored, rel=1e-9)
        np.testing.assert_allclose(solution["u"], stored / (0.25 * 1.2e3 + 0.75 * 3.8e6), rtol=1e-6)


def test_a_smooth_function_is_still_interpolated(mesh):
    def smooth(x):
        return np.sin(4 * np.pi * x[0]) * x[1] ** 2

    problem = single(mesh, capacity={"a": 1, "b": 1e3}, initial=smooth, boundary={})
    first = msfem.solve(problem, 1, 1, accuracy=None).at(0)["u"]
    np.testing.assert_allclose(first, smooth(mesh.p), atol=1e-14)


def uptake(problem, **run):
    """∫ R at the initial values, from one short step between closed walls."""
    solution = msfem.solve(problem, 1e-7, 1, integrator="imex-euler", accuracy=None, **run)
    return [(solution.at(1e-7).mass(n) - solution.at(0).mass(n)) / 1e-7 for n in solution]


def test_the_total_uptake_is_that_of_the_data(mesh):
    for rate, stage in zip(forms(mesh, 8.0, 1.0), forms(mesh, 20.0, 3.0), strict=True):
        k, s = msfem.lookup(mesh, rate), msfem.lookup(mesh, stage)
        problem = single(mesh, lambda u, x, k=k, s=s: k(x) * (s(x) - u), initial=2.0, boundary={})
        assert uptake(problem) == pytest.approx([0.25 * 8 * 18 + 0.75 * 1], rel=1e-6)


def test_built_in_reactions_take_the_mean_of_their_rates(mesh):
    reaction = msfem.AllenCahn({"a": 0.1, "b": 1.0})
    problem, energy = single(mesh, reaction, initial=0.5, boundary={}), msfem.FreeEnergy()
    assert uptake(problem, observers=[energy]) == pytest.approx([0.375 * 25.75], rel=1e-6)
    assert energy.values[0] == pytest.approx(0.75**2 / 4 * 25.75)


@pytest.mark.parametrize("space", ["fine", "adapted", "edge"])
@pytest.mark.parametrize("sampling", [2e-4, None])
def test_a_system_on_any_space_with_or_without_sampling(space, sampling):
    random = np.random.default_rng(0)
    mesh, (k, n) = msfem.box((64, 64)), np.exp(random.normal(size=(2, 8, 8)))
    rate, sites = msfem.lookup(mesh, k), msfem.lookup(mesh, n)

    def trapping(u, x):
        r = rate(x) * u[0] * (sites(x) - u[1])
        return -r, 2 * r

    species = [msfem.Species(name, initial=a, boundary={}) for name, a in [("c", 2), ("m", 0.1)]]
    found = uptake(msfem.Problem(mesh, species, trapping), space=space, sampling=sampling)
    assert found == pytest.approx(np.mean(k * 2 * (n - 0.1)) * np.array([-1, 2]), rel=1e-3)


@pytest.mark.parametrize("space", ["fine", "adapted"])
def test_a_river_in_one_column_of_cells_sets_the_head(space):
    mesh, bed = msfem.box((40, 40)), np.zeros((20, 20))
    bed[10] = 1
    conductance, stage = msfem.lookup(mesh, bed), msfem.lookup(mesh, 20 * bed)
    problem = single(mesh, lambda u, x: conductance(x) * (stage(x) - u), boundary={})
    np.testing.assert_allclose(msfem.steady(problem, space=space)["u"], 20, rtol=1e-5)


def test_lookups_count_that_are_called_late_on_other_points_or_of_another_mesh():
    mesh = two_materials(MESHES["triangles"])
    k, s = msfem.lookup(mesh, {"a": 8.0}), msfem.lookup(mesh, {"a": 20.0})

    def pulse(u, x, t):
        return k(x) * s(x) if t == 0.5 else 0 * u

    def masked(u, x):
        rates, wet = np.zeros_like(u), x[1] > -1
        rates[0, wet[::-1]] = (k(x[:, ::-1]) * s(x[:, ::-1]))[::-1]
        return rates

    run = {"integrator": "imex-euler", "accuracy": None}
    for on, reaction, total in [
        (mesh, pulse, 20),
        (mesh, masked, 40),
        (msfem.refine(mesh), lambda u, x: k(x) * s(x), 40),
    ]:
        solution = msfem.solve(single(on, reaction, boundary={}), 1, 2, **run)
        assert solution.at(1).mass("u") == pytest.approx(total)


def test_a_lookup_at_a_node_weighs_the_cells_by_volume(mesh):
    values = msfem.lookup(mesh, {"a": 7.0, "b": 1.0})(mesh.p)
    volumes = skfem.LinearForm(lambda v, w: v).assemble(skfem.Basis(mesh, mesh.elem()))
    assert values @ volumes == pytest.approx(0.25 * 7 + 0.75)


def test_pixels_that_touch_at_a_corner_keep_their_own_uptake():
    mesh = msfem.box((4, 4), mask=np.eye(2))
    k = msfem.lookup(mesh, np.diag([3.0, 0.0]))
    solution = msfem.solve(single(mesh, lambda u, x: k(x) + 0 * u, boundary={}), 1, 2)
    assert solution.probe([[0.2, 0.7], [0.2, 0.7]])["u"] == pytest.approx([3, 0], abs=1e-6)


def test_uptake_in_a_finely_meshed_coating():
    ticks = np.r_[np.linspace(0, 0.01, 21), np.linspace(0.01, 1, 21)[1:]]
    mesh = skfem.MeshQuad.init_tensor(ticks, np.array([0.0, 1]))
    mesh = mesh.with_boundaries({"out": lambda x: x[0] == 1})
    mesh = mesh.with_boundaries({"interface": lambda x: x[0] == 0.01}, boundaries_only=False)
    k = msfem.lookup(mesh.with_subdomains({"coat": lambda x: x[0] < 0.01}), {"coat": 10.0})
    exact = 1 / (1 / (10**0.5 * np.tanh(10**0.5 * 0.01)) + 0.99)
    for reaction in (lambda u, x: -k(x) * u, lambda u, x: -10 * (x[0] <= 0.01) * u):
        solution = msfem.steady(single(mesh, reaction, boundary={"out": msfem.Dirichlet(1.0)}))
        assert -solution.flux("out")["u"] == pytest.approx(exact, rel=1e-3)
        assert solution.flux("interface")["u"] == pytest.approx(solution.flux("out")["u"])
