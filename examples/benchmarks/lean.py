"""The size of the adapted space beside the edge space: `python lean.py [LAYER BLOCK]`.

LAYER is layer 60 of SPE10, and BLOCK a 32³ block of it.
"""

import sys

from cases import example_2, example_3, layer
from hard_problems import clipped, one
from scipy import sparse

import msfem


def lean_case(name, field=None):
    """The problem, `t_end`, the steps, the edge space, and the tolerance that matches it."""
    if name == "Example 2":
        return example_2.problem(256), example_2.T_END, 64, msfem.EdgeSpace(8), 2e-3
    if name == "Example 3":
        return example_3.problem(32), example_3.T_END, 16, msfem.EdgeSpace(4, 1), 1e-2
    if name == "layer":
        return layer(field), 2e4, 100, msfem.EdgeSpace((6, 22)), 5e-3
    inlet = {"bottom": msfem.Dirichlet(1.0)}
    problem = one(msfem.box(field.shape), clipped(600), diffusion=field, boundary=inlet)
    return problem, 3e-3, 20, msfem.EdgeSpace(4, 1), 1e-2


class Counting(msfem.LocalSolver):
    """Notes the size of the coarse matrices."""

    entries = 0

    def factorize(self, matrix):
        self.entries = max(self.entries, sparse.csr_array(matrix).nnz)
        return msfem.LocalSolver.create("superlu").factorize(matrix)


if __name__ == "__main__":
    fields = dict(zip(("layer", "block"), map(msfem.read_field, sys.argv[1:]), strict=False))
    for name in ("Example 2", "Example 3", *fields):
        *case, edge, tolerance = lean_case(name, fields.get(name))
        run = {"integrator": "imex-euler", "accuracy": None}
        fine, sizes = msfem.solve(*case, space="fine", **run), []
        print(f"| {name} | {tolerance:g} ", end="")
        for space in (edge, msfem.AdaptedSpace(edge.cells, tolerance)):
            solver = Counting()
            space.coarse_solver = lambda solver=solver: solver
            solution = msfem.solve(*case, space=space, **run)
            sizes.append((solution.dofs, solver.entries))
            error = msfem.errors(solution, fine)["u"].l2
            print(f"| {solution.dofs:,} | {solver.entries:,} | {error:.1e} ", end="")
        print(
            "| {:.0%} | {:.0%} |".format(*(b / a for a, b in zip(*sizes, strict=True))), flush=True
        )
