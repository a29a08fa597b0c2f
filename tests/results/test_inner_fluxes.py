"""The flux across a part within the domain."""

import numpy as np
import pytest
import skfem
from support import single

import msfem

ENDS = {"left": msfem.Dirichlet(1.0), "right": msfem.Dirichlet(0.0)}
MESHES = {
    "quadrilaterals": msfem.box((8, 8)),
    "triangles": msfem.box((8, 8)).to_meshtri(),
    "hexahedra": msfem.box((4, 4, 4)),
    "tetrahedra": msfem.box((4, 4, 4)).to_meshtet().with_defaults(),
}


def named(mesh, **parts):
    return mesh.with_boundaries(parts, boundaries_only=False)


def middle(x):
    return x[0] == 0.5


def block(x):
    return np.abs(x - 0.5).max(axis=0) < 0.25


def outline(x):
    return np.isclose(np.abs(x - 0.5).max(axis=0), 0.25)


@pytest.fixture(params=MESHES)
def mesh(request):
    return named(MESHES[request.param], mid=middle, around=outline)


def rough(mesh):
    return np.exp(2 * np.random.default_rng(0).normal(size=mesh.t.shape[1]))


def test_a_section_carries_what_the_ends_do(mesh):
    solution = msfem.steady(single(mesh, diffusion=rough(mesh), boundary=ENDS))
    assert solution.flux("mid")["u"] == pytest.approx(solution.flux("right")["u"], rel=1e-8)
    assert solution.flux("around")["u"] == pytest.approx(0, abs=1e-8)


def test_a_closed_part_gives_what_is_made_within(mesh):
    mesh = mesh.with_subdomains({"block": block})
    k, dim = msfem.lookup(mesh, {"block": 5.0}), len(mesh.p)
    source = [{"block": 3.0}, msfem.PointSources([0.5] * dim, 0.25)]
    problem = single(mesh, lambda u, x: k(x) + 0 * u, diffusion=rough(mesh), source=source)
    assert msfem.steady(problem).flux("around")["u"] == pytest.approx(8 * 0.5**dim + 0.25)


def test_the_sign_follows_an_orientation_or_else_the_nearest_axis(mesh):
    normal = -np.eye(len(mesh.p))[0]
    mesh = named(mesh, back_again=mesh.facets_satisfying(middle, normal=normal))
    mesh = named(mesh, half=lambda x: middle(x) & (x[1] < 0.5))
    solution = msfem.steady(single(mesh, boundary=ENDS))
    found = [solution.flux(part)["u"] for part in ("mid", "back_again", "half")]
    assert found == pytest.approx([1, -1, 0.5])


def test_an_outline_that_touches_the_boundary_gives_the_outflow():
    mesh = msfem.box((8, 8))
    cells = mesh.elements_satisfying(lambda x: (x[0] > 0.5) & (np.abs(x[1] - 0.5) < 0.25))
    mesh = named(mesh, oriented=mesh.facets_around(cells))
    mesh = named(mesh, plain=np.array(mesh.boundaries["oriented"]))
    solution = msfem.steady(single(mesh, source=4.0, boundary={"left": msfem.Dirichlet(0)}))
    assert [solution.flux(part)["u"] for part in ("oriented", "plain")] == pytest.approx([1, 1])


def test_a_section_between_dirichlet_walls_converges():
    def error(n):
        exact = msfem.Dirichlet(lambda x: np.exp(x[0]) * np.cos(x[1]))
        solution = msfem.steady(single(named(msfem.box((n, n)), mid=middle), boundary=exact))
        return abs(solution.flux("mid")["u"] + np.exp(0.5) * np.sin(1))

    assert all(error(n) < 0.02 / n**2 for n in (8, 32, 64))


@pytest.mark.parametrize("monotone", [False, True])
def test_convection_robin_walls_and_periodic_sides_count(monotone):
    mesh = named(msfem.box((8, 8)), mid=middle)
    sides = dict.fromkeys(("bottom", "top"), msfem.Periodic())
    for walls in ({"top": msfem.Neumann(lambda x: 2.0 * (x[0] > 0.5))}, sides):
        walls = walls | {"left": msfem.Robin(2, 1), "right": msfem.Dirichlet(0)}
        u = msfem.Species("u", diffusion=rough(mesh) + 1, velocity=(2, 0), boundary=walls)
        solution = msfem.steady(msfem.Problem(mesh, [u], monotone=monotone))
        assert solution.flux("mid")["u"] == pytest.approx(-solution.flux("left")["u"], rel=1e-8)


def test_a_tracer_in_a_darcy_flow(mesh):
    flow = msfem.steady(single(mesh, diffusion=rough(mesh), boundary=ENDS)).darcy_velocity("u")
    solution = msfem.steady(single(mesh, velocity=flow, boundary=ENDS))
    assert solution.flux("mid")["u"] == pytest.approx(solution.flux("right")["u"], rel=1e-7)


@pytest.mark.parametrize("space", ["fine", "adapted", "edge"])
@pytest.mark.parametrize("walls", [ENDS, {}], ids=["open", "closed"])
def test_in_time_it_balances_the_storage_on_one_side(space, walls):
    mesh, kappa = named(msfem.box((64, 64)), mid=middle), msfem.media.channels((64, 64), 1e3)
    problem = single(mesh, diffusion=kappa, initial=lambda x: 1 - x[0] ** 2, boundary=walls)
    run = {"frames": 10, "integrator": "backward-euler", "accuracy": None}
    fine, solution = (msfem.solve(problem, 1e-3, 10, space=each, **run) for each in ("fine", space))
    half = skfem.Basis(mesh, mesh.elem(), elements=lambda x: x[0] > 0.5)
    volumes = skfem.LinearForm(lambda v, w: v).assemble(half)
    stored = volumes @ (fine["u"] - fine.at(9e-4)["u"]) / 1e-4
    expected = stored + fine.flux("right")["u"]
    assert solution.flux("mid")["u"] == pytest.approx(
        expected, rel=1e-6 if space == "fine" else 5e-3
    )
