import tracemalloc

import numpy as np
import pytest
import skfem
from support import single

import msfem


def warped(shape):
    mesh = msfem.box(shape)
    return type(mesh)(mesh.p + 0.1 * np.sin(4 * mesh.p.prod(axis=0)), mesh.t)


MESHES = {
    "quad": lambda: msfem.box((200, 30), lower=(5e5, 0), upper=(5e5 + 10, 1e3)),
    "warped": lambda: warped((9, 9)),
    "graded": lambda: skfem.MeshTri.init_tensor(*[np.linspace(0, 1, 30) ** 3] * 2),
    "hex": lambda: warped((5, 6, 7)),
    "tet": lambda: skfem.MeshTet.init_ball(2),
}


def plane(x):
    return np.arange(1, len(x) + 1) @ x


def solved(mesh):
    return msfem.solve(single(mesh, initial=plane, boundary={}), 1e-9, 1, space="fine").at(0)


@pytest.mark.parametrize("kind", MESHES)
def test_nodes_boundary_and_inner_points(kind):
    mesh = MESHES[kind]()
    boundary = mesh.p[:, mesh.facets[:, mesh.boundary_facets()]].mean(axis=1)
    weights = np.random.default_rng(0).dirichlet(np.ones(len(mesh.t)), mesh.t.shape[1]).T
    points = np.hstack([mesh.p, boundary, (mesh.p[:, mesh.t] * weights).sum(axis=1)])
    np.testing.assert_allclose(solved(mesh).probe(points)["u"], plane(points), rtol=1e-9, atol=1e-9)


def test_agrees_with_scikit_fem_on_a_rough_field():
    mesh, random = skfem.MeshTri().refined(3), np.random.default_rng(1)
    solution = msfem.solve(single(mesh, initial=random.random(81)), 1e-4, 1, space="fine")
    points = random.random((2, 200))
    expected = solution.basis.probes(points) @ solution["u"]
    np.testing.assert_allclose(solution.probe(points)["u"], expected, atol=1e-12)


def test_many_points_in_bounded_memory():
    frame, points = solved(msfem.box((200, 200))), np.random.default_rng(0).random((2, 100_000))
    tracemalloc.start()
    values = frame.probe(points)["u"]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_allclose(values, plane(points), atol=1e-10)
    assert peak < 2e8  # a table of points by cells would be 3e10


def test_points_outside_and_of_the_wrong_shape():
    frame = solved(skfem.MeshTri.init_lshaped().refined(2))
    with pytest.raises(msfem.InputError, match=r"2 points are outside.*\[0.5, 0.5\]"):
        frame.probe([[0, 0.5, 7], [0, 0.5, 7]])
    with pytest.raises(msfem.InputError, match=r"shape \(2, n\)"):
        frame.probe(np.zeros((5, 2)))
