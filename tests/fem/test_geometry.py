"""1D, graded and axisymmetric meshes, against closed forms."""

import meshio
import numpy as np
import pytest
import skfem
from scipy.special import exp1, j0, j1, jn_zeros
from support import single

import msfem
from msfem import Dirichlet, Neumann, Robin

pytestmark = pytest.mark.filterwarnings("error")
SPACES = ["fine", "adapted", "edge", "msfem", "polynomial"]
ENDS = {"left": Dirichlet(1.0), "right": Dirichlet(0.0)}


def revolved(mesh, monotone=False, **species):
    return msfem.Problem(mesh, [msfem.Species("u", **species)], None, monotone, axisymmetric=True)


@pytest.mark.parametrize("shuffled", [False, True])
def test_a_line_converges_at_second_order(shuffled):
    def exact(x, t):
        return np.exp((1 - np.pi**2) * t) * np.sin(np.pi * x[0])

    errors = []
    for n in (16, 32):
        order = np.random.default_rng(0).permutation(n + 1)
        cells = np.array([np.argsort(order)[1:], np.argsort(order)[:-1]])
        mesh = skfem.MeshLine1(order[None] / n, cells) if shuffled else msfem.box((n,))
        problem = single(mesh, lambda u: u, initial=lambda x: np.sin(np.pi * x))
        errors.append(msfem.errors(msfem.solve(problem, 0.1, accuracy=1e-5), exact)["u"])
    assert np.divide(*errors) == pytest.approx([4, 2], rel=0.05) and errors[1].l2 < 3e-3


@pytest.mark.parametrize("space", SPACES[:4])
def test_layers_on_a_line_conduct_as_their_harmonic_mean(space):
    kappa = 10 ** np.random.default_rng(0).uniform(-2, 2, 100)
    solution = msfem.steady(single(msfem.box((400,)), diffusion=kappa, boundary=ENDS), space=space)
    assert solution.flux("right")["u"] == pytest.approx(1 / np.mean(1 / kappa), rel=1e-3)


@pytest.mark.parametrize("space", SPACES)
@pytest.mark.parametrize("cells", [(640,), (64, 24)])
def test_the_slowest_mode_of_a_cylinder(space, cells):
    root = jn_zeros(0, 1)[0]
    mode = {"initial": lambda x: j0(root * x[0]), "boundary": {"right": Dirichlet()}}
    solution = msfem.solve(revolved(msfem.box(cells), **mode), 0.1, space=space, accuracy=0.2)
    mass = np.exp(-0.1 * root**2) * 2 * np.pi * j1(root) / root
    close = 1e-3 if space in SPACES[:3] else 0.03
    assert solution.at(0.1).mass("u") == pytest.approx(mass, rel=close)
    assert solution.flux("right")["u"] == pytest.approx(root**2 * mass, rel=close)
    assert solution.flux("left")["u"] == pytest.approx(0, abs=1e-12)
    found = msfem.errors(solution, lambda x, t: np.exp(-t * root**2) * j0(root * x[0]))["u"]
    assert found.l2 < close


@pytest.mark.parametrize("well", ["point", "screen", "section"])
def test_theis_on_a_graded_mesh(well):
    radii, rate = np.geomspace(0.1, 2e4, 160), 800.0
    data = {"diffusion": 460.0, "capacity": 2e-4, "boundary": {"right": Dirichlet()}}
    if well == "point":
        mesh, data["source"] = msfem.box(edges=[[0, *radii]]), msfem.PointSources(0.0, rate)
    else:
        mesh = msfem.box(edges=[radii, [0, 0.2, 1]][: 1 + (well == "section")])
        data["boundary"]["left"] = Neumann(rate / (2 * np.pi * 0.1))
    times, r = np.array([0.003, 0.03, 0.5]), np.array([1.0, 30.0, 90.0])
    points = np.array([r, 0 * r + 0.5])[: len(mesh.p)]
    found = msfem.solve(revolved(mesh, **data), times=times).probe(points, times)["u"]
    exact = rate / (4 * np.pi * 460) * exp1(r**2 * 2e-4 / (4 * 460 * times[:, None]))
    assert found == pytest.approx(exact, rel=0.01)


@pytest.mark.parametrize("monotone", [False, True])
@pytest.mark.parametrize("triangles", [False, True])
def test_an_insulated_pipe(monotone, triangles):
    mesh = msfem.box((40, 3), (1, 0), (2, 0.5))
    mesh = mesh.to_meshtri() if triangles else mesh
    walls = {"left": Dirichlet(5.0), "right": Robin(3.0, 1.0)}
    solution = msfem.steady(revolved(mesh, monotone, diffusion=2.0, boundary=walls))
    loss = 4 * np.pi / (np.log(2) / 2 + 1 / 6)
    fluxes = [solution.flux(side)["u"] for side in walls]
    assert fluxes == pytest.approx([-loss, loss], rel=1e-3)


def test_the_axis_is_no_boundary():
    solution = msfem.steady(revolved(msfem.box((64,)), source=4.0))
    assert solution["u"] == pytest.approx(1 - solution.mesh.p[0] ** 2, abs=1e-3)
    with pytest.warns(UserWarning, match="'left' is ignored, as that is the axis"):
        msfem.steady(revolved(msfem.box((4,)), boundary=ENDS))


def test_a_radial_darcy_flow_carries_what_it_should():
    mesh = msfem.box((30, 2), (1, 0), (4, 1))
    flow = msfem.steady(revolved(mesh, boundary=ENDS)).darcy_velocity("u")
    tracer = revolved(mesh, True, diffusion=0.0, velocity=flow, boundary={"left": Dirichlet(1.0)})
    assert msfem.steady(tracer).flux("right")["u"] == pytest.approx(2 * np.pi / np.log(4), rel=1e-3)


@pytest.mark.parametrize("shape", [(4,), (4, 3), (4, 1), (4, 3, 2)])
@pytest.mark.parametrize("times", [0, 1])
def test_a_raster_on_a_graded_box_is_read_cell_by_cell(shape, times):
    edges, kappa = [[0, 1, 2, 4, 20], [0, 0.1, 0.5, 1], [0, 0.9, 1]], np.array([1.0, 5, 2, 9])
    mesh = msfem.refine(msfem.box(edges=edges[: len(shape)]), times)
    raster = np.broadcast_to(kappa, shape[::-1]).T
    solution = msfem.steady(single(mesh, diffusion=raster, boundary=ENDS))
    assert solution.flux("right")["u"] == pytest.approx(1 / (np.diff(edges[0]) / kappa).sum())


def test_a_mask_on_a_graded_box():
    mesh = msfem.box(edges=[[0, 1, 2, 10], [0, 1, 5]], mask=[[0, 0], [1, 0], [1, 1]])
    problem = single(mesh, capacity=np.array([[0.0, 0], [2, 0], [3, 4]]), initial=1.0, boundary={})
    assert msfem.solve(problem, 1.0).at(1.0).mass("u") == pytest.approx(2 + 3 * 8 + 4 * 32)


def test_flow_wells_and_periodic_ends_on_a_line():
    ring = single(
        msfem.box((200,)),
        diffusion=0.01,
        velocity=1.0,
        boundary=msfem.Periodic(),
        initial=lambda x: np.sin(2 * np.pi * x[0]),
    )
    value = msfem.solve(ring, 0.25, accuracy=1e-3).probe([0.0, 0.5])["u"]
    assert value == pytest.approx(np.exp(-0.01 * np.pi**2) * np.array([-1, 1]), rel=2e-3)
    wells = single(msfem.box((10,)), source=[msfem.PointSources([0.25, 0.5], [4.0, 2.0]), 1.0, 1.0])
    assert msfem.steady(wells).flux("left")["u"] == pytest.approx(3 + 1 + 1)


def test_a_line_is_written_and_drawn(tmp_path):
    mesh = msfem.box((8,)).with_subdomains({"a": lambda x: x[0] < 0.5, "b": lambda x: x[0] > 0.5})
    solution = msfem.steady(single(msfem.refine(mesh), diffusion={"a": 1, "b": 3}, boundary=ENDS))
    for name in ("u.vtu", "u.xdmf", "u.gif"):
        solution.write(tmp_path / name)
    written = meshio.read(tmp_path / "u.vtu")
    assert written.cells[0].type == "line"
    assert written.cell_data["flux_u"][0] == pytest.approx(np.tile([1.5, 0, 0], (16, 1)))
    x, u = solution.plot(tmp_path / "u.png").axes[1].lines[0].get_data()
    assert u == pytest.approx(np.interp(x, [0, 0.5, 1], [1, 0.25, 0]))


def test_a_checkpoint_and_a_cache_tell_a_plane_from_a_ring(tmp_path):
    mesh, run = msfem.box((8, 8), 1, 2), {"t_end": 0.1, "cache": tmp_path / "cache"}
    msfem.solve(single(mesh, source=1.0), checkpoint=tmp_path / "run", **run)
    ring = revolved(mesh, source=1.0)
    assert msfem.solve(ring, **run)["u"] == pytest.approx(msfem.solve(ring, 0.1)["u"])
    with pytest.raises(msfem.InputError, match="another problem"):
        msfem.solve(ring, checkpoint=tmp_path / "run", **run)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: msfem.box(edges=[0, 1, 2]), "for each of one to three axes"),
        (lambda: msfem.box(edges=[[0, 2, 1]]), "along x must ascend, but 2 is followed by 1"),
        (lambda: msfem.box(edges=[[0, 1], [0, np.nan]]), "along y must be finite"),
        (lambda: msfem.box((2,), edges=[[0, 1]]), "either edges"),
        (lambda: msfem.box(), "cells must give"),
        (lambda: revolved(msfem.box((2, 2, 2))), "1D or 2D"),
        (lambda: revolved(msfem.box((2, 2), -1)), "goes down to -1"),
        (
            lambda: msfem.steady(revolved(msfem.box((4,), 1, 2), boundary=msfem.Periodic())),
            "radius",
        ),
        (lambda: single(msfem.box((4,)), diffusion=np.ones(5)), "one value per mesh cell"),
    ],
)
def test_bad_geometry(make, cause):
    with pytest.raises(msfem.InputError, match=cause):
        make()
