"""Example 2 in plain NumPy and SciPy: a vectorised assembly, and one reused, well-ordered LU."""

import numpy as np
from cases import timed
from scipy import sparse
from scipy.sparse.linalg import splu

# The (4, 4, 3) scheme of Ascher, Ruuth and Spiteri; the implicit diagonal is ½.
EXPLICIT = [1 / 2], [11 / 18, 1 / 18], [5 / 6, -5 / 6, 1 / 2], [1 / 4, 7 / 4, 3 / 4, -7 / 4]
IMPLICIT = [], [1 / 6], [-1 / 2, 1 / 2], [3 / 2, -3 / 2, 1 / 2]


class Baseline:
    """`factorize` returns a matrix's solve. For a symmetric matrix, convection is explicit."""

    def __init__(self, problem, factorize=None, is_symmetric=False):
        self.problem, self.factorize = problem, factorize or superlu
        matrices, self.assembling = timed(assemble, problem, is_symmetric)
        self.free, self.mass, self.stiffness, *self.explicit = matrices

    def run(self, integrator, dt, steps):
        """The values at the free nodes, the time of the LU, and that of the steps."""
        step, shift = (self.euler, dt) if integrator == "imex-euler" else (self.rk3, dt / 2)
        solve, factorising = timed(self.factorize, self.mass + shift * self.stiffness)

        def advance(u):
            for _ in range(steps):
                u = step(solve, u, dt)
            return u

        start = self.problem.species[0].initial(self.problem.mesh.p[:, self.free])
        u, stepping = timed(advance, start)
        return u, factorising, stepping

    def euler(self, solve, u, dt):
        return solve(self.mass @ (u + dt * self.problem.reaction(u, None, 0.0)))

    def rk3(self, solve, u, dt):
        stage, rates, stages = u, [], []
        for explicit, implicit in zip(EXPLICIT, IMPLICIT, strict=True):
            rates.append(self.problem.reaction(stage, None, 0.0))
            drain = self.stiffness @ np.dot(implicit, stages) if stages else 0.0
            for convection in self.explicit:
                drain = drain + convection @ np.dot(explicit, [u, *stages])
            stage = solve(self.mass @ (u + dt * np.dot(explicit, rates)) - dt * drain)
            stages.append(stage)
        return stage

    def error(self, u, exact):
        """ε₀, between values at the free nodes."""
        return np.sqrt((u - exact) @ self.mass @ (u - exact) / (exact @ self.mass @ exact))


def superlu(matrix):
    options = {"SymmetricMode": True}
    return splu(
        matrix.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options
    ).solve


def assemble(problem, apart):
    """The inner nodes of the unit square, and M and A on them, by 2 × 2 Gauss points."""
    mesh, (species,) = problem.mesh, problem.species
    n = len(species.diffusion)
    points = 0.5 + (np.indices((2, 2)).reshape(2, 4) - 0.5) / 3**0.5
    origins = mesh.p[:, mesh.t[0]]
    upper = (mesh.p[:, mesh.t[:, 0]] > origins[:, :1]).T[:, :, None]  # (corners, axes, 1)
    factors = np.where(upper, points, 1 - points)
    values, slopes = factors.prod(axis=1), (2 * upper - 1) * factors[:, ::-1]
    kappa = species.diffusion[tuple(np.rint(n * origins).astype(int))]
    beta = np.array(species.velocity(origins[:, :, None] + points[:, None] / n))
    diffusion = np.outer(kappa, np.einsum("idq,jdq->ij", slopes, slopes) / 4)
    convection = (
        np.hstack(beta) @ np.einsum("iq,jdq->dqij", values, slopes).reshape(8, 16) / (4 * n)
    )
    masses = np.tile((values @ values.T).ravel() / (4 * n**2), len(kappa))
    places = np.repeat(mesh.t.T, 4, axis=1).ravel(), np.tile(mesh.t.T, 4).ravel()
    free = np.flatnonzero(((mesh.p > 0) & (mesh.p < 1)).all(axis=0))
    terms = (diffusion, convection) if apart else (diffusion + convection,)
    matrices = (sparse.csr_array((each.ravel(), places)) for each in (masses, *terms))
    return free, *(matrix[free][:, free] for matrix in matrices)
