"""Helpers that several test files share."""

from pathlib import Path

import numpy as np
import pytest
import skfem

import msfem
from msfem.fem.equation import Equation
from msfem.fem.mesh import FineMesh
from msfem.multiscale.grid import CoarseGrid
from msfem.multiscale.partition import Partition
from msfem.multiscale.workers import Workers

ROOT = Path(__file__).resolve().parents[1]


def real_data(name):
    """A file of real data, which is kept outside the repository."""
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"{name} is not available")
    return path


def thorough(*case):
    return pytest.param(*case, marks=pytest.mark.thorough)


def uniform(rates, initial):
    """A system that is the ODE u′ = rates(u, t) at each node."""
    species = [msfem.Species(f"u{k}", initial=a, boundary={}) for k, a in enumerate(initial)]
    return msfem.Problem(msfem.box((1, 1)), species, lambda u, x, t: np.array(rates(u, t)))


def single(mesh, reaction=None, **species):
    return msfem.Problem(mesh, [msfem.Species("u", **species)], reaction)


def bump(x):
    return np.sin(np.pi * x).prod(axis=0)


def l2_error(solution, reference, name="u"):
    return msfem.errors(solution, reference)[name].l2


def distance_to(solution, exact, name="u"):
    """The relative L² distance to a function, by scikit-fem's own quadrature."""
    basis = skfem.Basis(solution.mesh, solution.mesh.elem(), intorder=4)
    error = skfem.Functional(lambda w: (w.u - exact(np.asarray(w.x))) ** 2)
    size = error.assemble(basis, u=basis.zeros())
    return np.sqrt(error.assemble(basis, u=solution[name]) / size)


def orders(errors):
    return np.log2(np.divide(errors[:-1], errors[1:]))


def coarse_grid(problem, counts):
    fine = FineMesh(problem.mesh)
    partition = Partition(fine, counts, Workers())
    return CoarseGrid(partition, Equation(fine, problem.species[0]), Workers())


def dense_basis(problem, space):
    """The space's functions as the columns of a dense (fine nodes, unknowns) matrix."""
    grid = coarse_grid(problem, space.cell_counts(FineMesh(problem.mesh)))
    basis = space.build(grid, Workers())
    width = basis.size + grid.equation.dirichlet_modes.shape[1]
    matrix = np.zeros((problem.mesh.p.shape[1], width))
    for cell, block in zip(grid.cells, basis.blocks, strict=True):
        matrix[cell.region.nodes] = block.values @ np.eye(width)[block.columns]
    return matrix[:, : basis.size]


def plain_matrices(mesh, kappa=1.0, beta=None):
    """Mass and stiffness from scikit-fem alone; κ is a number or a value per cell."""
    basis = skfem.Basis(mesh, mesh.elem(), intorder=2)

    @skfem.BilinearForm
    def operator(u, v, w):
        form = np.reshape(kappa, (-1, 1)) * (u.grad * v.grad).sum(axis=0)
        return form if beta is None else form + (np.array(beta(w.x)) * u.grad).sum(axis=0) * v

    return skfem.BilinearForm(lambda u, v, w: u * v).assemble(basis), operator.assemble(basis)


def worst(solution, reference):
    return max(each.worst for each in msfem.errors(solution, reference).values())


def frames_of(path):
    import pyvista

    reader = pyvista.get_reader(path)
    for t in reader.time_values:
        reader.set_active_time_value(t)
        yield t, reader.read()[0]["u"]
