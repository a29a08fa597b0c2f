"""Released names that have since been replaced still work."""

import pickle

import numpy as np
from support import coarse_grid, single

import msfem


def test_released_names():
    problem = single(msfem.box((8, 8)), source=1.0)
    grid = coarse_grid(problem, (2, 2))
    cell = grid.cells[0]
    assert cell.rim.sum() == 16 and np.array_equal(cell.nodes.twin, cell.region.nodes)
    assert cell.stand_in(1.0).shape == (25, 25) and len(grid.equation.walls.fixed) == 32
    assert abs(grid.interior(1.0)(cell) - cell.stiffness()).max() < 1e-14
    space = msfem.AdaptedSpace(2)
    assert space.taught({"u": problem.mesh.p}, 1.0, 1e-3).is_taught and not space.is_taught


def test_a_pickle_of_released_results_loads():
    by_species = b"cmsfem.projection.layout\nBySpecies\n(tRVu\nF0.5\ns."
    assert pickle.loads(by_species) == {"u": 0.5}
    assert pickle.loads(b"cmsfem.study\nStudy\n.") is msfem.Study
