"""Each term against scikit-fem, and the tables that regions share."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
import skfem
from scipy.sparse.csgraph import connected_components
from support import coarse_grid, single

import msfem
from msfem.fem.mesh import FineMesh
from msfem.fem.pieces import pieces
from msfem.reduction.fine_matrices import FineMatrices

PERIODIC = {"top": msfem.Periodic(), "bottom": msfem.Periodic()}


def form(u, v, w):
    return (1 + w.x[0]) * u * v + w.x[1] * u * v.grad[0]


def grid_of(**more):
    data = {"diffusion": lambda x: 1 + x[0], "velocity": (1.0, -2.0), "form": form} | more
    walls = {"left": msfem.Robin(lambda x: 2 + x[1], 1.0), **PERIODIC}
    return coarse_grid(single(msfem.box((9, 6)), boundary=walls, **data), (3, 2))


def plain_stiffness(mesh):
    @skfem.BilinearForm
    def cells(u, v, w):
        diffusion = (1 + w.x[0]) * (u.grad * v.grad).sum(axis=0)
        return diffusion + (u.grad[0] - 2 * u.grad[1]) * v + form(u, v, w)

    left = skfem.FacetBasis(mesh, mesh.elem(), facets="left", intorder=2)
    robin = skfem.BilinearForm(lambda u, v, w: (2 + w.x[1]) * u * v).assemble(left)
    return (cells.assemble(skfem.Basis(mesh, mesh.elem(), intorder=2)) + robin).toarray()


def test_the_terms_of_the_cells_and_of_the_whole_mesh_add_up_to_one_matrix():
    grid = grid_of()
    equation, expected = grid.equation, plain_stiffness(grid.equation.fine.mesh)
    terms = [*equation.cell_terms(*equation.coefficients_at(0)), *equation.boundary_terms(0)]
    whole = equation.fine.region()
    np.testing.assert_allclose(whole.assemble(terms).toarray(), expected, atol=1e-13)
    np.testing.assert_allclose(whole.row_sums(terms), expected.sum(axis=1), atol=1e-13)
    total = np.zeros_like(expected)
    for cell in grid.cells:
        own = cell.stiffness().toarray()
        cut = cell.region.assemble([term.cut(cell.region) for term in terms])
        np.testing.assert_allclose(cut.toarray(), own, atol=1e-13)
        np.testing.assert_allclose(cell.interior().sum(axis=1), 0, atol=1e-13)
        total[np.ix_(cell.region.nodes, cell.region.nodes)] += own
    np.testing.assert_allclose(total, expected, atol=1e-13)


def test_the_product_of_the_error_estimate_has_the_row_sums_of_a_form():
    grid = grid_of()
    fine, master = FineMatrices(grid), grid.equation.boundary.master
    wrap = np.eye(len(master))[master]
    expected = wrap.T @ plain_stiffness(grid.equation.fine.mesh) @ wrap
    u = np.random.default_rng(0).random(len(master))[master]
    product = fine.mass.times(0 * u, (1.0, fine.first_interior, u)) + fine.boundary(0.0) @ u
    np.testing.assert_allclose(product, expected @ u, atol=1e-12)
    own = master == np.arange(len(master))
    np.testing.assert_allclose(fine.diagonals[1][own], expected.diagonal()[own], atol=1e-12)


def test_row_sums_are_exact_beside_a_huge_diffusion():
    def stiff(u, v, w):
        return 1e18 * (1 + w.x[0]) * (u.grad * v.grad).sum(axis=0) + 3 * u * v

    grid = coarse_grid(single(msfem.box((6, 6)), form=stiff, boundary={}), (1, 1))
    np.testing.assert_allclose(grid.cells[0].leaks(), 3 * grid.partition.volumes, rtol=1e-13)


def test_a_cell_pickles_without_its_functions_and_takes_another_diffusion():
    cell = grid_of(form=lambda u, v, w: w.x[0] * u * v).cells[0]
    sent = pickle.loads(pickle.dumps(cell))
    np.testing.assert_array_equal(sent.stiffness().toarray(), cell.stiffness().toarray())
    change = replace(cell, diffusion=3 * cell.diffusion).stiffness() - cell.stiffness()
    expected = 2 * cell.region.stiffness(cell.diffusion)
    np.testing.assert_allclose(change.toarray(), expected.toarray(), atol=1e-13)


def test_equal_regions_share_a_mass_matrix_only_within_one_mesh():
    mesh, halves = msfem.box((4, 4)), (np.arange(8), np.arange(8, 16))
    first, second = map(FineMesh(mesh).region, halves)
    assert first.unit_mass is second.unit_mass
    assert first.unit_mass is not FineMesh(mesh).region(halves[0]).unit_mass


@pytest.mark.parametrize("share", [1.0, 0.6, 0.3])
@pytest.mark.parametrize("shuffled", [False, True])
def test_pieces_are_the_components_of_the_mesh(share, shuffled):
    mesh, random = msfem.box((12, 9)), np.random.default_rng(0)
    size = mesh.p.shape[1]
    number = random.permutation(size) if shuffled else np.arange(size)
    cells = number[mesh.t[:, random.random(mesh.t.shape[1]) < share]]
    master = np.append(np.arange(size - 3), [0, 1, 2])
    graph = np.eye(size)[master]
    graph[cells[:, None], cells[None]] = 1
    np.testing.assert_array_equal(pieces(cells, master), connected_components(graph, False)[1])
