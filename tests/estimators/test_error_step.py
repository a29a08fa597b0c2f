import numpy as np
import pytest
import skfem
from support import plain_matrices, single

import msfem
from msfem.estimators.error_equation import ErrorEquation
from msfem.estimators.error_step import ShiftedSolver, _inverses


@pytest.mark.parametrize("species", [1, 2, 4])
def test_the_blocks_are_inverted_and_a_singular_one_is_passed_over(species):
    blocks = np.random.default_rng(0).normal(size=(9, species, species)) + 5 * np.eye(species)
    expected = np.linalg.inv(blocks)
    blocks[3], expected[3] = 0.0, np.eye(species)
    assert np.allclose(
        _inverses(blocks.transpose(1, 2, 0)).transpose(2, 0, 1), expected, rtol=0, atol=1e-14
    )


@pytest.mark.parametrize("tolerance", [0.3, 0.03, 0.003])
@pytest.mark.parametrize("shift", [1e-4, 1e-2])
@pytest.mark.parametrize("shape", [(60, 60), (120, 20)])
def test_a_solve_stops_within_its_tolerance(shape, shift, tolerance):
    mesh = msfem.box(shape)
    kappa = 1 + 999.0 * (np.sin(20 * mesh.p[:, mesh.t].mean(axis=1)).prod(axis=0) > 0.5)
    offline = msfem.discretize(single(mesh, diffusion=kappa), "adapted")._spaces.builder.built
    equation = ErrorEquation(offline.species[0], offline.fine_matrices[0], 0.0, 1.0)
    mass, stiffness = plain_matrices(mesh, kappa)
    load = mass @ np.random.default_rng(0).normal(size=mesh.nvertices)
    exact = skfem.solve(*skfem.condense(mass + shift * stiffness, load, D=mesh.boundary_nodes()))
    e = np.zeros((1, len(load)))
    ShiftedSolver([equation], shift, None).improve(e, load[None], tolerance, np.zeros(1))
    miss = e[0] - exact
    assert miss @ mass @ miss < tolerance**2 * (exact @ mass @ exact)
