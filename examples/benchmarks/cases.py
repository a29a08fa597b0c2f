"""What the benchmarks share: the paper's problems, a stopwatch and the baseline."""

import sys
import time
from pathlib import Path

import numpy as np
import skfem
from scipy.sparse.linalg import splu

import msfem

sys.path.append(str(Path(__file__).resolve().parents[1] / "paper"))
import example_2  # noqa: E402
import example_3  # noqa: E402
import example_4  # noqa: E402

__all__ = ["Baseline", "example_2", "example_3", "example_4", "layer", "timed"]


def timed(function, *arguments, **keywords):
    start = time.perf_counter()
    return function(*arguments, **keywords), time.perf_counter() - start


def layer(kappa, shape=(120, 440)):
    """A front that enters a reservoir layer from below; it runs to t = 2e4."""
    u = msfem.Species("u", diffusion=kappa, boundary={"bottom": msfem.Dirichlet(1.0)})
    return msfem.Problem(msfem.box(shape, upper=(1200, 2200)), [u], msfem.Fisher(2e-4))


class Baseline:
    """Example 2 by `imex-euler` in plain SciPy, with one reused and well-ordered sparse LU.

    Its time is the factorisation and the steps; assembly is left out, in its favour.
    """

    def __init__(self, problem, steps):
        mesh, (species,) = problem.mesh, problem.species
        basis = skfem.Basis(mesh, mesh.elem(), intorder=2)
        centres = mesh.p[:, mesh.t].mean(axis=1)
        kappa = species.diffusion[tuple((centres * len(species.diffusion)).astype(int))][:, None]
        beta = np.array(species.velocity(np.asarray(basis.global_coordinates())))
        form = skfem.BilinearForm(
            lambda u, v, w: ((kappa * v.grad + beta * v) * u.grad).sum(axis=0)
        )
        self.free = free = mesh.interior_nodes()
        self.mass = mass = skfem.BilinearForm(lambda u, v, w: u * v).assemble(basis)[free][:, free]
        dt = example_2.T_END / steps
        matrix = (mass + dt * form.assemble(basis)[free][:, free]).tocsc()
        options = {
            "permc_spec": "MMD_AT_PLUS_A",
            "diag_pivot_thresh": 0,
            "options": {"SymmetricMode": True},
        }
        factors, self.factorising = timed(splu, matrix, **options)
        u, start = species.initial(mesh.p[:, free]), time.perf_counter()
        for _ in range(steps):
            u = factors.solve(mass @ (u + dt * problem.reaction(u, None, 0.0)))
        self.u, self.stepping = u, time.perf_counter() - start
        self.seconds = self.factorising + self.stepping

    def error(self, solution):
        difference = solution["u"][self.free] - self.u
        return np.sqrt(difference @ self.mass @ difference / (self.u @ self.mass @ self.u))
