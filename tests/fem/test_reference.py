"""The fine space against plain scikit-fem and closed forms."""

import numpy as np
import pytest
import skfem
from scipy.sparse.linalg import spsolve
from support import bump, distance_to, orders, plain_matrices, single

import msfem

MESHES = {
    "quad": lambda: msfem.box((14, 9), upper=(2, 1)),
    "graded": lambda: skfem.MeshQuad.init_tensor(np.linspace(0, 1, 9) ** 2, np.linspace(0, 1, 12)),
    "triangle": lambda: skfem.MeshTri.init_circle(3),
    "hex": lambda: msfem.box((5, 4, 6)),
    "tet": lambda: skfem.MeshTet().refined(2),
}


@pytest.mark.parametrize("kind", MESHES)
def test_agrees_with_a_plain_script(kind):
    mesh = MESHES[kind]()
    kappa = 10 ** np.random.default_rng(0).uniform(-1, 3, mesh.t.shape[1])

    def beta(x):
        return [x[1], 0.5 - x[0], 0 * x[0]][: len(x)]

    def start(x):
        return 0.3 + 0.2 * x[0] * x[1]

    mass, stiffness = plain_matrices(mesh, kappa, beta)
    basis = skfem.Basis(mesh, mesh.elem())
    source = skfem.LinearForm(lambda v, w: (1 + w.x[0]) * v).assemble(basis)
    u, dt = start(mesh.p), 0.01
    for _ in range(10):
        load = mass @ (u + dt * 4 * (u - u**3)) + dt * source
        u = skfem.solve(*skfem.condense(mass + dt * stiffness, load, x=u, D=mesh.boundary_nodes()))

    problem = single(
        mesh,
        msfem.AllenCahn(0.5),
        diffusion=kappa,
        velocity=beta,
        source=lambda x: 1 + x[0],
        initial=start,
        boundary=msfem.Dirichlet(start),
    )
    solution = msfem.solve(problem, 0.1, 10, space="fine", integrator="imex-euler")
    np.testing.assert_allclose(solution["u"], u, rtol=0, atol=1e-10)
    assert solution.dofs == len(mesh.interior_nodes())


def test_backward_euler_agrees_with_a_plain_newton_iteration_on_a_stiff_system():
    from scipy import sparse

    mesh = msfem.box((8, 7))
    x, y = mesh.p
    mass, laplacian = plain_matrices(mesh)
    m, a = sparse.block_diag([mass, mass]), sparse.block_diag([laplacian, 10 * laplacian])
    state, dt, gamma = np.concatenate([1 + 0.3 * x, 0.9 - 0.2 * y]), 0.02, 40
    starts = np.split(state, 2)
    for _ in range(3):
        old = state.copy()
        for _ in range(20):
            u, v = np.split(state, 2)
            rate = gamma * np.concatenate([0.1 - u + u * u * v, 0.9 - u * u * v])
            entries = [[2 * u * v - 1, u * u], [-2 * u * v, -u * u]]
            slope = gamma * sparse.bmat([[sparse.diags(e) for e in row] for row in entries])
            residual = m @ (state - old - dt * rate) + dt * a @ state
            state = state - spsolve((m + dt * a - dt * m @ slope).tocsc(), residual)

    species = [
        msfem.Species(name, diffusion=kappa, initial=start, boundary=msfem.Neumann())
        for name, kappa, start in zip("uv", (1, 10), starts, strict=True)
    ]
    problem = msfem.Problem(mesh, species, msfem.Schnakenberg(0.1, 0.9, gamma))
    solution = msfem.solve(problem, 3 * dt, 3, space="fine", integrator="backward-euler")
    np.testing.assert_allclose(np.concatenate([solution["u"], solution["v"]]), state, atol=1e-9)


@pytest.mark.parametrize(("dim", "sizes", "bound"), [(2, (8, 16, 32), 1e-3), (3, (4, 8, 16), 6e-3)])
def test_second_order_on_a_manufactured_solution(dim, sizes, bound):
    def source(x):
        slope = np.pi * np.cos(np.pi * x[0]) * bump(x[1:])
        return (1 + x[0]) * dim * np.pi**2 * bump(x) - slope + 2 * slope

    errors = []
    for n in sizes:
        velocity = (2.0, 0.0, 0.0)[:dim]
        mesh = msfem.box((n,) * dim)
        problem = single(mesh, diffusion=lambda x: 1 + x[0], velocity=velocity, source=source)
        errors.append(distance_to(msfem.solve(problem, 10.0, 1, space="fine"), bump))
    assert orders(errors) == pytest.approx(2, abs=0.1)
    assert errors[-1] < bound


def test_box_names_its_sides():
    mesh = msfem.box((2, 3, 4), lower=(-1, 0, 2), upper=(1, 3, 2.7))
    sides = {"left": (0, -1), "right": (0, 1), "bottom": (1, 0), "top": (1, 3)}
    for name, (axis, value) in (sides | {"front": (2, 2), "back": (2, 2.7)}).items():
        facets = mesh.boundaries[name]
        assert len(facets) == 24 // (2, 3, 4)[axis]
        assert (mesh.p[axis, mesh.facets[:, facets]] == value).all()
