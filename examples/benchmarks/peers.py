"""The plain call beside other libraries: `python peers.py [N [SEEDS]]`, or `python peers.py front`.

With N, the job is Example 2 on N² cells to a total error of 1e-3, on several fields of channels.
The scripts and tuned `fine` take twelve steps of `imex-rk3`, so 48 solves, and check nothing.
`front` is a Fisher front in a uniform medium. The peers come with `pip install ".[peers]"`.
"""

import sys

import numpy as np
from baseline import Baseline
from cases import compile_kernels, example_2, timed
from ordinary_problems import invasion
from scipy import sparse

import msfem

STEPS, ACCURACY = 12, 1e-3


def cholesky(matrix):
    """PARDISO's solve, without the comparison of matrices that pypardiso adds to each."""
    from pypardiso import PyPardisoSolver

    solver, upper = PyPardisoSolver(mtype=2), sparse.csr_matrix(sparse.triu(matrix))
    solver.set_iparm(1, 1)  # no defaults, as those refine each solution
    solver.set_iparm(2, 3)  # nested dissection on all cores
    solver.factorize(upper)
    solver.set_phase(33)
    cholesky.solver = solver
    return lambda load: solver._call_pardiso(upper, load)


def script(problem, **options):
    baseline = Baseline(problem, **options)
    u, *times = baseline.run("imex-rk3", example_2.T_END / STEPS, STEPS)
    return u, baseline.assembling + sum(times), baseline


def channels(n=512, seeds=5):
    def solved(**run):
        return msfem.solve(problem, example_2.T_END, **run)["u"]

    print("| Seed | Plain call | Its error | SciPy | PARDISO | Tuned `fine` | over PARDISO |")
    for seed in range(int(seeds)):
        problem = example_2.problem(int(n), seed=seed)
        _, plain, baseline = script(problem)
        theirs, fastest, _ = script(problem, factorize=cholesky, is_symmetric=True)
        cholesky.solver.free_memory(everything=True)
        tuned = {"integrator": "imex-rk3", "accuracy": None, "space": "fine", "frames": 1}
        u, fine = timed(solved, steps=STEPS, **tuned)
        assert baseline.error(theirs, u[baseline.free]) < ACCURACY
        exact = solved(steps=3 * STEPS, **tuned)[baseline.free]
        u, ours = timed(solved, accuracy=ACCURACY)
        gains = (f"{seconds / ours:.1f} ×" for seconds in (plain, fastest, fine))
        cells = f"{ours:.1f} s", f"{baseline.error(u[baseline.free], exact):.0e}", *gains
        print(f"| {seed} |", " | ".join(cells), f"| {fine / fastest:.2f} |", flush=True)


def front():
    """py-pde gets the longest Euler step that is right to 1e-2, and its compilation for free."""
    import pde

    problem, run = invasion()
    grid = pde.CartesianGrid([(0, 64)] * 2, 256, periodic=True)
    start = pde.ScalarField(grid, problem.species[0].initial(np.moveaxis(grid.cell_coords, -1, 0)))
    solver = pde.EulerSolver(pde.PDE({"u": "laplace(u) + u * (1 - u)"}))

    def euler(dt):
        stepper, u = solver.make_stepper(start, dt), start.copy()
        stepper(start.copy(), 0, dt)
        seconds = timed(stepper, u, 0, run["t_end"])[1]
        return u.data, seconds

    results = [euler(0.0125 / 2**k) for k in range(5)]
    exact = 2 * results[-1][0] - results[-2][0]
    theirs = next(time for u, time in results if np.std(u - exact) < 1e-2 * np.std(exact))
    ours = min(timed(msfem.solve, problem, **run)[1] for _ in range(2))
    print(f"py-pde {theirs:.2f} s, the plain call {ours:.2f} s: {theirs / ours:.2f} ×")
    print(f"py-pde at its longest stable step: {results[0][1]:.2f} s")


if __name__ == "__main__":
    compile_kernels()
    front() if sys.argv[1:] == ["front"] else channels(*sys.argv[1:])
