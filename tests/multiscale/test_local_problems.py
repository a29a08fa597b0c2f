import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from support import coarse_grid, plain_matrices

import msfem
from msfem.multiscale.edge.bodies import conductive_bodies
from msfem.multiscale.edge.bubbles import Bubbles
from msfem.multiscale.edge.interior import Interior
from msfem.multiscale.edge.local_problem import LocalProblem
from msfem.multiscale.unity import partition_of_unity
from msfem.testing import problems


def plain_stiffness(problem, convection=True):
    species = problem.species[0]

    def beta(x):
        return [b + 0 * x[0] for b in species.velocity]

    moving = convection and species.velocity is not None
    return plain_matrices(problem.mesh, species.diffusion, beta if moving else None)


@given(problems())
def test_the_partition_of_unity_sums_to_one_and_is_harmonic(case):
    problem, counts = case
    stiffness = plain_stiffness(problem, convection=False)[1]
    for cell in coarse_grid(problem, counts).cells:
        chi = partition_of_unity(cell)
        np.testing.assert_allclose(chi.sum(axis=1), 1, atol=1e-8)
        inner = cell.region.nodes[~cell.interface]
        residual = stiffness[inner][:, cell.region.nodes] @ chi
        assert np.all(1e-11 * stiffness.diagonal()[inner] >= np.abs(residual).T)


@given(problems(), st.integers(0, 3), st.sampled_from(["hierarchical", "wavelet"]))
def test_extensions_are_discretely_harmonic_and_bubbles_have_unit_load(case, level, edge_basis):
    problem, counts = case
    grid = coarse_grid(problem, counts)
    mass, stiffness = plain_stiffness(problem)
    bubbles = Bubbles(0, np.ones(len(counts)), capacity=False, sources=0)
    solve = LocalProblem(msfem.EdgeBasis.create(edge_basis), level, bubbles, None, constant=True)
    body = conductive_bodies(grid.equation)
    solver = msfem.LocalSolver.create("multifrontal")
    interiors = [
        Interior(cell, bubbles, solver, True, body[cell.region.nodes]) for cell in grid.cells
    ]
    for around in grid.neighbourhoods[::3]:
        patch = grid.patch(around.cells)
        if patch.free.all():
            continue  # it floats, and one node is pinned
        traces = solve(around, [interiors[number].condense() for number in around.cells])
        pairs = zip(around.cells, traces, strict=True)
        values = patch.join([interiors[n].solutions(*own[:2]) for n, own in pairs])
        nodes = patch.join([cell.region.nodes for cell in patch.cells])
        free = nodes[patch.free]
        residual = stiffness[free][:, nodes] @ values
        residual[:, -1] -= mass[free] @ np.ones(mass.shape[1])
        assert np.all(1e-9 * stiffness.diagonal()[free] >= np.abs(residual).T)
        assert not values[~patch.free, -1].any()
        assert not values[patch.fixed].any()
