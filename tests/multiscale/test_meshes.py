"""The multiscale space on meshes that are not boxes."""

from functools import partial
from itertools import cycle

import numpy as np
import pytest
import skfem
from support import l2_error, real_data, single, thorough

import msfem

pytestmark = pytest.mark.slow
# These tests bring their own truth. Without the error estimate, a run stays on the space it names.
solve = partial(msfem.solve, accuracy=None)


def test_allen_cahn_on_a_disc_with_inclusions():
    problem = single(
        skfem.MeshTri.init_circle(7),
        msfem.AllenCahn(0.1),
        diffusion=msfem.media.inclusions((256, 256), 1e3),
        initial=lambda x: 0.3 * (1 - x[0] ** 2 - x[1] ** 2),
    )
    solution, fine = (solve(problem, 0.05, 50, space=s) for s in (msfem.EdgeSpace(12), "fine"))
    assert l2_error(solution, fine) <= 1e-3
    assert solution.dofs <= 3200


def without(mesh, unwanted):
    return mesh.remove_elements(np.flatnonzero(unwanted(mesh.p[:, mesh.t].mean(axis=1))))


def graded():
    mesh = skfem.MeshTri().refined(2)
    for radius in 0.5 * 0.8 ** np.arange(9):
        mesh = mesh.refined(np.flatnonzero(np.hypot(*mesh.p[:, mesh.t].mean(axis=1)) < radius))
    return mesh


def twisted(shape):
    mesh = msfem.box(shape)
    return type(mesh)(mesh.p + 0.06 * np.sin(5 * np.roll(mesh.p, 1, axis=0)), mesh.t)


MESHES = {
    "l-shape": lambda: skfem.MeshTri.init_lshaped().refined(5),
    "holes": lambda: without(msfem.box((70, 70)), lambda x: np.sin(13 * x).prod(axis=0) > 0.7),
    "two pieces": lambda: without(
        msfem.box((60, 60)), lambda x: abs(x[0] - 0.3 * x[1] - 0.3) < 0.02
    ),
    "island": lambda: without(
        msfem.box((60, 60)), lambda x: abs(np.hypot(*(x - 0.42)) - 0.05) < 0.02
    ),
    "graded": graded,
    "curved quads": lambda: twisted((50, 50)),
    "curved hexahedra": lambda: twisted((15, 15, 15)),
    "ball": lambda: skfem.MeshTet.init_ball(4),
}
FILES = {"annulus.msh": 4, "oriented_squares.msh": 3, "cuubat.msh": 2}
WALLS = {"dirichlet": msfem.Dirichlet(lambda x: 0.2 * x[0]), "flux": msfem.Neumann(0.3)}


@pytest.mark.parametrize(
    ("name", "walls"),
    [
        *zip([*MESHES, *FILES], cycle(WALLS)),
        *map(thorough, [*MESHES, *FILES], cycle(reversed(WALLS))),
    ],
)
def test_the_error_falls_with_the_level_and_the_tolerance(name, walls):
    mesh = (
        MESHES[name]() if name in MESHES else msfem.read_mesh(real_data(name)).refined(FILES[name])
    )
    dim, size = len(mesh.p), np.ptp(mesh.p, axis=1).max()
    problem = single(
        mesh,
        lambda u: 30 / size**2 * (u - u**3),
        diffusion=msfem.media.lognormal((32,) * dim, 1.0, correlation_length=0.1),
        initial=lambda x: np.sin(5 * x[0] / size) * np.cos(4 * x[1] / size),
        boundary=WALLS[walls],
    )
    spaces = ["fine", *(msfem.EdgeSpace(6 if dim == 2 else 3, level) for level in range(5 - dim))]
    spaces += [msfem.AdaptedSpace(spaces[1].cells, tolerance) for tolerance in (2e-2, 1e-3)]
    fine, *runs = (
        solve(problem, 0.02 * size**2, 8, space=s, integrator="imex-euler") for s in spaces
    )
    for errors in np.split(np.array([l2_error(run, fine) for run in runs]), [-2]):
        assert (errors[1:] < 0.9 * errors[:-1]).all()
        assert errors[-1] < (2e-3 if dim == 2 else 3e-2)


def test_pieces_that_do_not_touch_exchange_nothing():
    mesh = MESHES["two pieces"]()
    left = (mesh.p[0] - 0.3 * mesh.p[1] < 0.3).astype(float)
    solution = solve(single(mesh, initial=left, boundary={}), 1, 2, space=msfem.EdgeSpace(4, 0))
    np.testing.assert_allclose(solution["u"], left, atol=1e-6)


def test_boxes_smaller_than_fine_cells():
    problem = single(graded(), boundary=msfem.Dirichlet(lambda x: x[0] - 2 * x[1]))
    solution = solve(problem, 100, 1, space=msfem.EdgeSpace(12))
    np.testing.assert_allclose(solution["u"], [1, -2] @ problem.mesh.p, atol=2e-3)
