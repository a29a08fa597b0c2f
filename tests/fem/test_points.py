"""A Dirichlet value at single nodes."""

import copy
import pickle

import numpy as np
import pytest
import skfem
from skfem.io.meshio import to_meshio
from support import plain_matrices, single

import msfem


def centre(x):
    return np.linalg.norm(x - 0.5, axis=0) < 1e-9


def with_outlet(mesh, test=centre):
    return mesh.with_boundaries({"outlet": test}, boundaries_only=False)


def drained(mesh, **more):
    return single(mesh, source=1.0, boundary={"outlet": msfem.Dirichlet(2.0)}, **more)


MESHES = {
    "box": lambda: with_outlet(msfem.box((8, 8))),
    "renamed": lambda: with_outlet(msfem.box((8, 8)).with_subdomains({"a": lambda x: x[0] < 1})),
    "masked": lambda: with_outlet(msfem.box((8, 8), upper=2, mask=[[1, 0], [0, 0]])),
    "cube": lambda: with_outlet(msfem.box((4, 4, 4))),
    "triangles": lambda: with_outlet(msfem.box((8, 8))).to_meshtri(),
    "tetrahedra": lambda: with_outlet(msfem.box((4, 4, 4)).to_meshtet()),
    "any": lambda: with_outlet(msfem.refine(skfem.MeshTri().refined(2), 0)),
    "refined": lambda: with_outlet(msfem.box((4, 4))).refined(),
    "refine": lambda: msfem.refine(with_outlet(msfem.box((2, 2, 2)))),
    "copied": lambda: pickle.loads(pickle.dumps(copy.deepcopy(with_outlet(msfem.box((4, 4)))))),
}


@pytest.mark.parametrize("kind", MESHES)
def test_the_whole_source_leaves_through_one_node(kind):
    mesh = MESHES[kind]()
    solution, (mass, stiffness) = msfem.steady(drained(mesh)), plain_matrices(mesh)
    system = stiffness, mass @ np.ones(mass.shape[0])
    exact = 2 + skfem.solve(*skfem.condense(*system, D=np.flatnonzero(centre(mesh.p))))
    np.testing.assert_allclose(solution["u"], exact, rtol=1e-8)
    assert solution.flux("outlet")["u"] == pytest.approx(1)


@pytest.mark.parametrize("space", ["adapted", "edge"])
def test_on_a_multiscale_space(space):
    mesh = with_outlet(msfem.box((64, 64)), lambda x: np.hypot(*(x.T - [19 / 64, 0.25]).T) < 1e-9)
    problem = drained(mesh, diffusion=msfem.media.lognormal((16, 16)))
    coarse = msfem.steady(problem, space=space, accuracy=None)
    assert msfem.errors(coarse, msfem.steady(problem))["u"].l2 < 1e-2
    assert coarse.flux("outlet")["u"] == pytest.approx(1, rel=1e-4)


def test_a_line_of_nodes_in_3d_is_refined_and_drains_a_darcy_flow():
    mesh = msfem.refine(with_outlet(msfem.box((2, 2, 2)), lambda x: centre(x[:2])))
    walls = {"left": msfem.Dirichlet(1.0), "outlet": msfem.Dirichlet(0.0)}
    pressure = msfem.steady(single(mesh, boundary=walls))
    assert np.count_nonzero(pressure["u"] == 0) == 5
    water = pressure.flux("outlet")["u"]
    assert water == pytest.approx(-pressure.flux("left")["u"])
    inlet = {"left": msfem.Dirichlet(3.0)}
    tracer = msfem.steady(single(mesh, velocity=pressure.darcy_velocity("u"), boundary=inlet))
    assert tracer.flux("outlet")["u"] == pytest.approx(3 * water)


def test_a_corner_on_a_wall_shares_the_outflow():
    mesh = msfem.box((6, 6)).with_boundaries({"outlet": lambda x: x.sum(axis=0) == 0})
    walls = {"left": msfem.Dirichlet(0), "outlet": msfem.Dirichlet(-1)}
    solution = msfem.steady(single(mesh, source=1.0, boundary=walls))
    assert solution.probe([0, 0])["u"] == pytest.approx(-1)
    assert solution.flux("left")["u"] + solution.flux("outlet")["u"] == pytest.approx(1)


def test_what_cannot_be_a_point_is_refused():
    for mesh in (msfem.box((3, 3)), skfem.MeshQuad().refined()):
        with pytest.raises(msfem.InputError, match="must be a node"):
            drained(with_outlet(mesh))
    with pytest.raises(msfem.InputError, match="PointSources"):
        single(MESHES["box"](), boundary={"outlet": msfem.Neumann(1)})


def test_scikit_fem_takes_a_box_for_one_of_its_own(tmp_path):
    mesh = MESHES["box"]()
    mesh.save(tmp_path / "mesh.vtu")
    assert skfem.Mesh.load(tmp_path / "mesh.vtu").t.shape == mesh.t.shape
    assert len(to_meshio(mesh).cells_dict["quad"]) == 64
    assert (mesh + skfem.MeshQuad().translated((1, 0))).t.shape[1] == 65
