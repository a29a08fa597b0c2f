import numpy as np

import msfem
from msfem import testing


def test_contracts():
    testing.check_edge_basis("legendre")
    testing.check_reaction("nagumo")


def test_a_front_travels_at_its_known_speed():
    def front(x, t=0):
        return 1 / (1 + np.exp((x[0] - 15 - t * (1 - 2 * 0.25) / 2**0.5) / 2**0.5))

    mesh = msfem.box((160, 16), upper=(40, 4))
    problem = msfem.Problem(mesh, [msfem.Species("u", initial=front, boundary={})], "nagumo")
    space = msfem.EdgeSpace((20, 2), edge_basis="legendre")
    solution = msfem.solve(problem, 10, 50, space=space, integrator="etdrk2")
    np.testing.assert_allclose(solution["u"], front(mesh.p, 10), atol=5e-3)
