import numpy as np

import msfem
from msfem.fem.mesh import FineMesh
from msfem.fem.nodal_reaction import NodalReaction
from msfem.problem.reactions.base import jacobian_of


def test_the_jacobian_is_the_mean_over_the_cells_at_a_jump():
    def rates(u, x):
        return [-np.where(x[0] < 0.5, 1.0, 5.0) * u[0] * u[1], u[0] ** 2]

    mesh = msfem.box((4, 2))
    problem = msfem.Problem(mesh, [msfem.Species("a"), msfem.Species("b")], rates)
    u = 1 + np.random.default_rng(0).random((2, mesh.p.shape[1]))
    reaction = NodalReaction(problem.reaction, FineMesh(mesh), u, 1.0)
    rate = 3 + 2 * np.sign(mesh.p[0] - 0.5)
    expected = [[-rate * u[1], -rate * u[0]], [2 * u[0], 0 * u[0]]]
    np.testing.assert_allclose(jacobian_of(reaction, u, mesh.p, 0.0), expected, rtol=1e-5)
