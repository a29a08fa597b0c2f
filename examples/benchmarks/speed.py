"""Example 2 against the best fine solve: `python speed.py [N]`, on N² fine cells.

With `--tradeoff`, also the error against the time of other spaces; with FiPy installed, its time.
"""

import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from cases import Baseline, example_2, timed
from matplotlib.figure import Figure

import msfem

N = next((int(word) for word in sys.argv[1:] if word.isdigit()), 512)
STEPS, T_END = 1024, example_2.T_END
problem = example_2.problem(N)


def values(solve, *arguments, **keywords):
    solution = solve(*arguments, T_END, STEPS, accuracy=None, **keywords)
    solution["u"]  # the nodal values are part of the job
    return solution


def fipy_step():
    import fipy

    mesh, dt = fipy.Grid2D(nx=N, ny=N, dx=1 / N, dy=1 / N), T_END / STEPS
    (species,) = problem.species
    u = fipy.CellVariable(mesh, value=species.initial(mesh.cellCenters.value))
    u.constrain(0, mesh.exteriorFaces)
    kappa = fipy.CellVariable(mesh, value=species.diffusion.ravel(order="F")).harmonicFaceValue
    beta = fipy.FaceVariable(mesh, rank=1, value=np.array(species.velocity(mesh.faceCenters.value)))
    change = fipy.TransientTerm() + fipy.CentralDifferenceConvectionTerm(beta)
    equation = change == fipy.DiffusionTerm(kappa) + (u - u**3) / 0.05**2
    return min(timed(equation.solve, u, dt=dt)[1] for _ in range(3))


def measure(space):
    model, offline = timed(msfem.discretize, problem, space)
    first, online = timed(values, model.solve, integrator="imex-euler")
    other = {
        "initial": {"u": lambda x: 0.2 * np.sin(np.pi * x).prod(axis=0)},
        "reaction": msfem.AllenCahn(0.06),
    }
    queries = [timed(values, model.solve, integrator="imex-euler", **other)[1] for _ in range(7)]
    exponential, whole = timed(values, msfem.solve, problem, space=space)
    spread = f"median; from {min(queries):.2f} to {max(queries):.2f} s"
    print(f"level {space.level}: {model.dofs} unknowns, offline {offline:.2f} s")
    for label, seconds, baseline, note in [
        ("imex-euler", offline + online, fine.seconds, f"ε₀ = {fine.error(first):.1e}"),
        ("further query", np.median(queries), fine.stepping, spread),
        ("exponential-euler", whole, fine.seconds, f"ε₀ = {fine.error(exponential):.1e}"),
    ]:
        print(f"  {label:18} {seconds:6.2f} s {baseline / seconds:6.1f} ×  {note}", flush=True)


fine = Baseline(problem, STEPS)
print(f"{N}² cells: baseline {fine.seconds:.1f} s, of which the LU takes {fine.factorising:.1f} s")
measure(msfem.EdgeSpace())
measure(msfem.EdgeSpace(level=1))

if "--tradeoff" in sys.argv:
    if find_spec("fipy"):
        print(f"FiPy: {fipy_step():.2f} s per step")
    figure = Figure((6.5, 4.2), layout="constrained")
    axes = figure.subplots()
    for level in (1, 2, 3):
        points = []
        for cells in (6, 8, 12, 16)[: 4 if level < 3 else 3]:
            space = msfem.EdgeSpace(cells, level)
            solution, seconds = timed(
                values, msfem.solve, problem, space=space, integrator="imex-euler"
            )
            points.append((seconds, fine.error(solution)))
            print(f"level {level}, {cells:2} cells: {seconds:5.1f} s, ε₀ = {points[-1][1]:.1e}")
            axes.annotate(cells, points[-1], xytext=(7, 5), textcoords="offset points", fontsize=8)
            if (level, cells) == (2, 8):
                axes.loglog(*points[-1], "k*", markersize=15, fillstyle="none", label="EdgeSpace()")
        axes.loglog(*zip(*points, strict=True), "o-", label=f"ℓ = {level}")
    axes.axvline(fine.seconds, color="grey", linestyle=":", label="fine baseline")
    axes.set(xlabel="seconds, offline included", ylabel="ε₀", title="Labels: coarse cells per side")
    axes.set_xticks([2, 5, 10, 20, 50], ["2", "5", "10", "20", "50"])
    axes.set_xticks([], minor=True)
    axes.legend()
    Path("out").mkdir(exist_ok=True)
    figure.savefig("out/tradeoff.png")
