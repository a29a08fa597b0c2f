"""Lists of sources, arrays that say what they hold, and the arguments of functions."""

import numpy as np
import pytest
import skfem
import xarray
from scipy.interpolate import CubicSpline
from support import single

import msfem
import msfem.testing

pytestmark = pytest.mark.filterwarnings("error")

MESH = msfem.box((6, 4)).with_subdomains({"west": lambda x: x[0] < 0.5})
WELL = msfem.PointSources([0.3, 0.4], 2.0)
PUMP = msfem.PointSources([[0.6, 0.7], [0.5, 0.5]], [lambda t: 4 * t, -1.0])


@pytest.mark.parametrize(
    ("source", "total"),
    [
        ([1.0, 2.0], 3),
        ([], 0),
        ((1.0, WELL), 3),
        ([WELL, PUMP], 3),
        ([{"west": 4.0}, lambda x, t: 2 * t, [PUMP, [WELL, 0.5]]], 6.5),
        ([np.ones((3, 2)), np.full((3, 2), 2.0)], 3),
        ([np.ones((3, 2)), np.full((2, 2), 2.0)], 3),
        ([np.ones(24), np.full(24, 2.0)], 3),
        ([[1.0, 2.0], [3.0, 6.0]], 3),  # a raster
        (list(np.arange(24.0)), 11.5),  # a value per cell
    ],
)
def test_a_list_of_sources_is_their_sum(source, total):
    run = {"integrator": "imex-rk3", "accuracy": None}
    stated = msfem.solve(single(MESH, source=source, boundary={}), 1, 4, **run)
    queried = msfem.discretize(single(MESH, boundary={})).solve(1, 4, source={"u": source}, **run)
    assert stated.at(1).mass("u") == pytest.approx(total, abs=1e-9)
    np.testing.assert_allclose(queried["u"], stated["u"], atol=1e-9)


@pytest.mark.parametrize("space", ["fine", msfem.AdaptedSpace(time_scale=10), "edge"])
def test_recharge_and_a_well_superpose_on_any_space(space):
    mesh, kappa = msfem.box((64, 64)), msfem.media.lognormal((16, 16))
    parts = [lambda x: 1 + x[0], msfem.PointSources([0.3, 0.4], -1.0)]
    expected = sum(msfem.steady(single(mesh, diffusion=kappa, source=s))["u"] for s in parts)
    solution = msfem.steady(single(mesh, diffusion=kappa, source=parts), space=space)
    assert np.linalg.norm(solution["u"] - expected) < 1e-2 * np.linalg.norm(expected)
    outflow = sum(solution.flux(side)["u"] for side in ("left", "right", "bottom", "top"))
    assert outflow == pytest.approx(0.5, rel=1e-4)


def test_a_flat_list_of_the_wrong_length_is_no_sum():
    with pytest.raises(msfem.InputError, match="one value per mesh cell"):
        single(MESH, source=[1.0] * 23)


@pytest.mark.parametrize("order", [None, 2, 5])
@pytest.mark.parametrize(
    "mesh",
    [
        skfem.MeshTri().refined(4),
        msfem.box((12, 10)),
        msfem.box((3, 3, 3)),
        skfem.MeshTet().refined(2),
    ],
    ids=["triangles", "quadrilaterals", "hexahedra", "tetrahedra"],
)
def test_a_scikit_fem_field_holds_values_at_quadrature_points(mesh, order):
    def linear(x):
        return 1 + 9 * x[0] + x[1]

    def run(k, velocity):
        given = {"diffusion": k, "capacity": k, "source": k, "initial": k, "velocity": velocity}
        rate, wall = msfem.lookup(mesh, k), msfem.Robin(k, 1.0)
        problem = single(mesh, lambda u, x: -rate(x) * u, **given, boundary=wall)
        return msfem.solve(problem, 0.1, 2, accuracy=None)["u"]

    basis = skfem.Basis(mesh, mesh.elem(), intorder=order)
    field, expected = basis.interpolate(linear(mesh.p)), run(linear, (9, 1, 0)[: len(mesh.p)])
    np.testing.assert_allclose(run(field, field.grad), expected, rtol=1e-8)
    np.testing.assert_allclose(run(1.0 * field, tuple(field.grad)), expected, rtol=1e-8)


def test_a_field_on_facets_is_refused():
    field = skfem.FacetBasis(MESH, MESH.elem()).interpolate(MESH.p[0])
    with pytest.raises(msfem.InputError, match="scikit-fem field"):
        single(MESH, source=field)


def on_cells(field, mesh=MESH):
    problem = single(mesh, diffusion=field)
    return msfem.steady(problem).to_pyvista().cell_data["diffusion_u"].tolist()


def test_an_xarray_is_read_by_the_names_and_the_direction_of_its_axes():
    plain = 1 + np.arange(24.0).reshape(6, 4)
    base = xarray.DataArray(plain, {"x": np.arange(6.0), "y": np.arange(4.0)})
    north_up = base.T[::-1]
    by_attributes = north_up.rename(x="a", y="b")
    by_attributes["a"].attrs["axis"], by_attributes["b"].attrs["units"] = "X", "degrees_north"
    for array in (
        base,
        north_up,
        north_up.rename(x="lon", y="lat").expand_dims(band=[1]),
        by_attributes,
        xarray.DataArray(plain.T, dims=("y", "x")),
        xarray.DataArray(plain),
    ):
        assert on_cells(array) == on_cells(plain)
    assert on_cells(base.rename(x="y", y="x")) == pytest.approx(on_cells(np.repeat(plain.T, 2, 0)))
    masks = (msfem.box((6, 4), mask=each > 5) for each in (plain, north_up))
    np.testing.assert_array_equal(*(mesh.p for mesh in masks))
    assert msfem.effective_diffusion(north_up, 0) == msfem.effective_diffusion(plain, 0)
    cube, mesh = 1 + np.arange(24.0).reshape(2, 3, 4), msfem.box((2, 3, 4))
    layers = xarray.DataArray(cube.T[::-1], {"z": [4, 3, 2, 1]}, ("z", "y", "x"))
    assert on_cells(layers, mesh) == on_cells(cube, mesh)


def test_what_an_xarray_says_is_applied_or_named():
    base = xarray.DataArray(1 + np.eye(3), {"y": [0, 1, 2], "x": [0, 1, 2]})
    for array, cause in [
        (base.expand_dims(time=[0, 1]), "2 times"),
        (base.assign_attrs(_FillValue=2), "is nan"),
    ]:
        with pytest.raises(msfem.InputError, match=cause):
            msfem.Species("u", diffusion=array)
    for array, cause in [
        (base.assign_coords(x=[0, 1, 5]), "uneven"),
        (base.assign_attrs(scale_factor=0.1), "scale_factor"),
    ]:
        with pytest.warns(UserWarning, match=cause):
            msfem.Species("u", source=array)


@pytest.mark.parametrize("cells", [(20, 10), (60, 30)])
def test_a_raster_with_the_meshs_shape_reversed_warns(cells):
    image, mesh = np.ones((10, 20)), msfem.box(cells)
    for argument in ("diffusion", "capacity", "source", "initial"):
        with pytest.warns(UserWarning, match=f"{argument} .* transpose"):
            msfem.steady(single(mesh, **{argument: image}))
    with pytest.warns(UserWarning, match="transpose"):
        msfem.lookup(mesh, image)
    with pytest.warns(UserWarning, match="mask .* transpose"):
        msfem.box(cells, mask=image)
    msfem.steady(single(mesh, diffusion=image.T, source=[[1.0, 2.0]]))


@pytest.mark.parametrize(
    "state",
    [
        lambda: msfem.Neumann(lambda x, Ts: 1 - Ts),  # noqa: N803
        lambda: msfem.Robin(lambda x, T: T, 0),  # noqa: N803
        lambda: msfem.Species("u", source={"west": lambda x, h: -h}),
        lambda: msfem.Species("u", velocity=(0, lambda x, p: p)),
        lambda: msfem.Species("u", source=msfem.PointSources([0, 0], lambda head: -head)),
        lambda: single(MESH, lambda u, x, k: -k * u),
    ],
)
def test_a_time_argument_with_another_name_warns(state):
    with pytest.warns(UserWarning, match="gets the time as its argument"):
        state()


def test_the_usual_names_of_a_time_do_not():
    for function in (lambda x, time: 0, lambda p, _: 0, lambda x, t_days: 0, lambda x, k=2: k):
        assert msfem.Neumann(function).flux is function
    rates = [CubicSpline([0, 1], [0, 1]), np.sin, lambda day: 1.0]
    assert msfem.Species("u", source=msfem.PointSources(np.zeros((2, 3)), rates)).source.timed


def test_a_reaction_reads_each_argument_that_it_takes():
    def plain(u, x, t):
        return eval("-300 * u * (0.337 < t < 0.340)")

    class Subclass(msfem.Reaction):
        def __call__(self, u, x, t):
            return eval("-300 * u * (0.337 < t < 0.340)")

    for reaction in (plain, Subclass()):
        solution = msfem.solve(single(msfem.box((2, 2)), reaction, initial=1.0, boundary={}), 1.0)
        np.testing.assert_allclose(solution["u"], np.exp(-0.9), atol=0.01)


def test_a_reaction_class_may_leave_arguments_out():
    class Decay(msfem.Reaction):
        def __call__(self, u):
            return -u

        def potential(self, u):
            return u[0] ** 2 / 2

    msfem.testing.check_reaction(Decay())
    energy, problem = msfem.FreeEnergy(), single(MESH, Decay(), initial=1.0, boundary={})
    solution = msfem.solve(problem, 1.0, 20, integrator="etdrk4", observers=[energy])
    np.testing.assert_allclose(solution["u"], np.exp(-1), rtol=1e-5)
    assert energy.values[0] == pytest.approx(0.5)
