"""Studies on one basis, against SciPy: `python studies.py CASE [PART ...]`.

The job is a pumping test, with log κ varied at pilot points with σ = 1, by `imex-euler`. CASE is
`lognormal`, `block` for 3D, or a file with layer 60 of SPE10. The parts are `query`, `ensemble`,
`gradient` and `fit`. "SciPy" is a vectorised assembly and one LU for each κ; it is timed on two
fields, and extended to the runs that the job needs.
"""

import sys
import warnings
from functools import reduce

import numpy as np
from baseline import superlu
from cases import compile_kernels, timed
from scipy import sparse

import msfem


class Aquifer:
    """A well and a recharge well in a unit of storage, with the head held on all walls."""

    def __init__(self, case, n):
        if case == "lognormal":
            self.kappa, upper = msfem.media.lognormal((n, n), 1.5), (1, 1)
        elif case == "block":
            self.kappa, upper = msfem.media.lognormal((n // 12,) * 3, 1.5), (1, 1, 1)
        else:
            layer = msfem.read_field(case)
            self.kappa = np.kron(layer / np.exp(np.log(layer).mean()), np.ones((n // 85, n // 170)))
            upper = (1, 2200 / 1200)
        shape, dim = self.kappa.shape, self.kappa.ndim
        self.mesh, self.upper = msfem.box(shape, upper=upper), np.array(upper)[:, None]
        self.wells = msfem.PointSources(
            self.upper * [[0.35, 0.7], [0.45, 0.6], [0.5, 0.4]][:dim], [-1, 0.5]
        )
        # Hats on a lattice of 7 × 7 or 4 × 4 × 4 pilot points.
        count = {2: 7, 3: 4}[dim]
        gaps = [(np.arange(k)[:, None] + 0.5) / k * (count - 1) - np.arange(count) for k in shape]
        self.hats, self.size = [np.maximum(1 - np.abs(each), 0) for each in gaps], count**dim

    def field(self, theta):
        logs = np.reshape(theta, [each.shape[1] for each in self.hats])
        return self.kappa * np.exp(reduce(lambda a, b: np.tensordot(a, b, (0, 1)), self.hats, logs))

    def __call__(self, theta):
        h = msfem.Species("h", diffusion=self.field(theta), source=self.wells)
        return msfem.Problem(self.mesh, [h])

    def scipy(self, thetas, steps):
        """The mean time of a run. The mass matrix, the load and the cell's matrix are for free."""
        fine = msfem.discretize(self(thetas[0]), "fine").matrices("h")
        free, corners = fine.basis.tocsc().indices, self.mesh.t.T
        widths = self.upper[:, 0] / self.kappa.shape
        one = msfem.box((1,) * len(widths), upper=widths)
        cell = msfem.discretize(msfem.Problem(one, [msfem.Species("h", boundary={})])).matrices("h")
        cell = cell.fine_stiffness.toarray()[np.ix_(one.t[:, 0], one.t[:, 0])]
        places = np.repeat(corners, len(cell), axis=1).ravel(), np.tile(corners, len(cell)).ravel()
        pixels = tuple((self.mesh.p[:, corners].mean(axis=2) / widths[:, None]).astype(int))

        def run(theta):
            entries = np.outer(self.field(theta)[pixels], cell).ravel()
            stiffness = sparse.csr_array((entries, places))[free][:, free]
            solve, u = superlu(fine.mass + T_END / steps * stiffness), np.zeros(len(free))
            for _ in range(steps):
                u = solve(fine.mass @ u + T_END / steps * fine.load(0.0))
            return fine.basis @ u

        results, times = zip(*(timed(run, theta) for theta in thetas), strict=True)
        return results, np.mean(times)


T_END, EULER = 0.05, {"integrator": "imex-euler"}


def query(case, random):
    aquifer = Aquifer(case, 512)
    model, run = (
        msfem.discretize(aquifer(np.zeros(aquifer.size))),
        {"t_end": T_END, "steps": 100} | EULER,
    )

    def solve(theta, **options):
        return model.solve(**run, diffusion={"h": aquifer.field(theta)}, **options)["h"]

    checked = [timed(solve, theta)[1] for theta in random.normal(size=(15, aquifer.size))]
    thetas = random.normal(size=(7, aquifer.size))
    ours, times = zip(*(timed(solve, theta, accuracy=None) for theta in thetas), strict=True)
    theirs, plain = aquifer.scipy(thetas[:2], 100)
    error = max(
        np.linalg.norm(a - b) / np.linalg.norm(b) for a, b in zip(ours, theirs, strict=False)
    )
    print(f"15 checked queries: {sum(checked):.0f} s, the median {np.median(checked):.2f} s")
    print(f"a new κ: {np.median(times):.2f} s, {plain / np.median(times):.0f} × SciPy", end="")
    print(f", at an error of {error:.1e} with {model.dofs} unknowns", flush=True)
    return plain


def ensemble(case, random, plain=None):
    aquifer = Aquifer(case, 512)
    thetas = random.normal(size=(40, aquifer.size))
    plain = plain or aquifer.scipy(thetas[:2], 100)[1]
    runs, seconds = timed(
        msfem.ensemble, aquifer, thetas, T_END, 100, measure=lambda s: s.space.name, **EULER
    )
    print(f"an ensemble of 40: {seconds:.0f} s, {40 * plain / seconds:.1f} × SciPy", end="")
    print(f"; {runs.values.count('fine')} ended on the fine mesh", flush=True)


def readings(aquifer, random):
    truth, dim = random.normal(size=aquifer.size), len(aquifer.upper)
    points, times = (
        aquifer.upper * random.uniform(0.15, 0.85, (dim, 16)),
        T_END * np.arange(1, 11) / 10,
    )
    run = {"times": times, "steps": 40, "space": "fine", "accuracy": None} | EULER
    heads = msfem.solve(aquifer(truth), **run).probe(points, times)["h"]
    noise = 0.02 * np.sqrt(np.mean(heads**2))
    return truth, msfem.Observations(points, times, {"h": random.normal(heads, noise)}, noise)


def gradient(case, random):
    aquifer = Aquifer(case, 384)
    data, start = readings(aquifer, random)[1], aquifer(np.zeros(aquifer.size))
    model, fine = msfem.discretize(start), msfem.discretize(start, "fine")
    (_, first), (ours, again), (exact, on_mesh) = (
        timed(each.gradient, data, steps=40, **EULER) for each in (model, model, fine)
    )
    a, b = (aquifer.kappa * each.diffusion["h"] for each in (ours, exact))
    off = np.linalg.norm(a - b) / np.linalg.norm(b)
    run = timed(fine.solve, T_END, 40, **EULER)[1]
    print(
        f"a gradient: {first:.1f} s and then {again:.1f} s, {off:.1%} off",
        end="",
    )
    print(f"; on the fine mesh {on_mesh:.1f} s, or {on_mesh / run:.1f} runs", flush=True)


def fit(case, random):
    aquifer = Aquifer(case, 384)
    truth, data = readings(aquifer, random)
    best, seconds = timed(msfem.fit, aquifer, 0 * truth, data, prior=1.0, steps=40, **EULER)
    plain = 6 * (aquifer.size + 1) * aquifer.scipy([truth, 0 * truth], 40)[1]
    off = (best.parameters - truth) / np.sqrt(best.covariance.diagonal())
    print(f"a fit: {seconds:.0f} s, {plain / seconds:.0f} × SciPy; {best}", end="")
    print(
        f"; errors over stated ones: {off.std():.2f} in the mean, {abs(off).max():.1f} at most",
        flush=True,
    )


if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".*steps of")
    compile_kernels()
    parts, plain = sys.argv[2:] or ["query", "ensemble", "gradient", "fit"], None
    for part in parts:
        more = [plain] * (part == "ensemble")
        plain = globals()[part](sys.argv[1], np.random.default_rng(1), *more)
