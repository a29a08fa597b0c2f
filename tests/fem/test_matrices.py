"""`Matrices`, stepped by dense algebra."""

import numpy as np
import pytest
from support import bump, coarse_grid, plain_matrices, single

import msfem
from msfem import Dirichlet, Neumann, Periodic, Robin
from msfem.reduction.galerkin import Galerkin
from msfem.reduction.matrices import Matrices

MESH = msfem.box((24, 24))
KAPPA = msfem.media.lognormal((24, 24), correlation_length=0.1)
SPACES = {"fine": msfem.FineSpace(), "adapted": msfem.AdaptedSpace(3), "edge": msfem.EdgeSpace(3)}
CASES = {
    "mixed": {
        "boundary": {"left": Dirichlet(1), "right": Robin(2, 0.3), "top": Neumann(0.4)},
        "source": [2.0, msfem.PointSources([[0.3], [1 / 3]], 0.5)],
        "form": lambda u, v, w: 3 * u * v,
    },
    "rising": {"boundary": {"left": Dirichlet(lambda x, t: 1 + 9 * t), "right": Dirichlet(0)}},
    "periodic": {
        "boundary": {"left": Dirichlet(1), "top": Periodic(), "bottom": Periodic()},
        "velocity": (0.5, 2.0),
    },
    "closed": {"boundary": {}, "source": lambda x: x[0]},
}


def matrices_of(problem, space, *offset):
    grid = coarse_grid(problem, space.cell_counts(coarse_grid(problem, (1, 1)).equation.fine))
    return Matrices(Galerkin.of(grid, space.build(grid, msfem.Workers())), *offset)


def backward_euler(m, start, t_end, steps):
    mass, stiffness, dt = m.mass.toarray(), m.stiffness.toarray(), t_end / steps
    inverse = np.linalg.inv(mass + dt * stiffness + 1e-12 * np.diag(mass.diagonal()))
    stored = m.basis.T @ (m.fine_mass @ start)
    for t in dt * np.arange(1, steps + 1):
        c = inverse @ (stored + dt * m.load(t))
        stored = mass @ c
    return m.basis @ c + m.lift(t_end)


def reference(problem, space):
    run = {"integrator": "backward-euler", "accuracy": None}
    return msfem.solve(problem, 0.1, 4, space=space, **run)["u"]


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("space", SPACES)
def test_dense_steps_give_the_solution(space, case):
    problem = single(MESH, diffusion=KAPPA, capacity=0.4, initial=bump, **CASES[case])
    m = matrices_of(problem, SPACES[space])
    for coarse, fine in (m.mass, m.fine_mass), (m.stiffness, m.fine_stiffness):
        assert abs(m.basis.T @ fine @ m.basis - coarse).max() < 1e-12 * abs(coarse).max()
    assert abs(m.fine_mass - 0.4 * plain_matrices(MESH)[0]).max() < 1e-15
    u = backward_euler(m, bump(MESH.p), 0.1, 4)
    np.testing.assert_allclose(u, reference(problem, SPACES[space]), atol=1e-6)


@pytest.mark.parametrize(("space", "bound"), [("fine", 1e-8), ("adapted", 5e-2), ("edge", 2e-2)])
def test_data_that_take_new_shapes_around_an_offset(space, bound):
    def inlet(x, t):
        return 300 + 10 * t * np.sin(3 * x[1] + 20 * t)

    walls = {
        "left": Dirichlet(inlet),
        "top": Neumann(lambda x, t: 10 * t * np.cos(30 * t * x[0])),
        "right": Robin(2, lambda x, t: 300 + t * x[1]),
    }
    data = {"source": lambda x, t: 10 * t * x[0], "initial": 300, "boundary": walls}
    problem = single(MESH, diffusion=KAPPA, **data)
    m = matrices_of(problem, SPACES[space], 300.0)
    left = MESH.p[0] == 0
    np.testing.assert_allclose(m.lift(0.37)[left], inlet(MESH.p[:, left], 0.37), atol=1e-9)
    u = backward_euler(m, np.full(len(left), 300.0), 0.1, 4)
    np.testing.assert_allclose(u, reference(problem, "fine"), rtol=0, atol=bound)


def test_changing_the_matrices_changes_nothing_else():
    m = matrices_of(single(MESH, **CASES["rising"]), SPACES["fine"])
    load, galerkin = m.load(0.5), m._galerkin
    for matrix in (m.mass, m.stiffness, m.fine_mass, m.fine_stiffness, m.basis):
        matrix.data[:] = 0.0
    np.testing.assert_array_equal(m.load(0.5), load)
    assert all(each.nnz and each.data.all() for each in (galerkin.mass, Matrices(galerkin).basis))


@pytest.mark.parametrize(
    ("data", "name"),
    [
        ({"velocity": lambda x, t: (t, 0)}, "velocity"),
        ({"boundary": Robin(lambda x, t: 1 + t, 0)}, "Robin coefficient"),
    ],
)
def test_an_operator_that_varies_in_time_is_refused(data, name):
    with pytest.raises(msfem.InputError, match=f"its {name} depends on t"):
        matrices_of(single(MESH, **data), SPACES["fine"])
