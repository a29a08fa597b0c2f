"""Every installed space on one field: the error against the unknowns, and against the time.

    pip install ./plugins/gmsfem ./plugins/lod
    python examples/compare_methods.py [FIELD]

Each method runs with many settings, and its curve joins those that none of its others beats.
"""

import sys
import time
from itertools import product
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

import msfem

if len(sys.argv) > 1:
    name, field = Path(sys.argv[1]).stem, msfem.read_field(sys.argv[1])
else:
    name, field = "channels", msfem.media.channels((192, 192), seed=2)
shape = np.array(field.shape) * max(1, round((40_000 / field.size) ** (1 / field.ndim)))
t_end = 0.02 / np.exp(np.log(field).mean())
u = msfem.Species(
    "u", diffusion=field, initial=lambda x: 0.1 + 0 * x[0], boundary={"bottom": msfem.Dirichlet(1)}
)
problem = msfem.Problem(msfem.box(shape, upper=shape / shape.max()), [u], msfem.Fisher(2 / t_end))


def grids(*sides):
    """Coarse grids whose cells are about that many fine cells across."""
    return [tuple(max(1, round(n / side)) for n in shape) for side in sides]


SETTINGS = {
    "polynomial": ("polynomial", {"cells": grids(24, 12, 6, 4, 3)}),
    "msfem": ("msfem", {"cells": grids(24, 12, 6, 4, 3)}),
    "gmsfem": (
        "gmsfem",
        {"cells": grids(32, 16), "modes": [4, 8, 20], "weight": ["diffusion", "capacity"]},
    ),
    "adapted": ("adapted", {"cells": grids(32, 16), "tolerance": [3e-2, 1e-2, 3e-3, 3e-4]}),
    "lod": ("lod", {"cells": grids(24, 12, 6), "layers": [2]}),
    "edge": ("edge", {"cells": grids(32, 16), "level": [0, 1, 2, 3]}),
}


def run(space):
    start = time.perf_counter()
    solution = msfem.solve(problem, t_end, 200, space=space, integrator="imex-euler", accuracy=None)
    return solution, time.perf_counter() - start


fine, fine_seconds = run("fine")
print(f"fine: {fine.dofs} unknowns, {fine_seconds:.1f} s")
figure = Figure((10, 4), layout="constrained")
panels = figure.subplots(1, 2, sharey=True)
for label, (kind, choices) in SETTINGS.items():
    if kind not in msfem.available("space"):
        print(f"{label} is not installed")
        continue
    results = []
    for values in product(*choices.values()):
        options = dict(zip(choices, values, strict=True))
        try:
            solution, seconds = run(msfem.CoarseSpace.create(kind, **options))
        except msfem.SolverError:
            print(f"{label:20} {options} blew up")
            continue
        results.append((solution.dofs, seconds, msfem.errors(solution, fine)["u"].l2))
        print(
            "{:20} {:5} unknowns {:5.1f} s  ε₀ = {:.1e}  {}".format(label, *results[-1], options),
            flush=True,
        )
    for cost, axes in enumerate(panels):
        points = np.array(sorted((result[cost], result[2]) for result in results)).reshape(-1, 2)
        best = points[points[:, 1] == np.minimum.accumulate(points[:, 1])]
        axes.loglog(*best.T, "o-", label=label)
panels[0].set(xlabel="unknowns", ylabel="ε₀", title=name)
panels[1].set(xlabel="seconds, offline included")
panels[1].xaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), major_formatter="{x:g}")
panels[1].set_xticks([], minor=True)
panels[1].axvline(fine_seconds, color="grey", linestyle=":", label="time of fine")
figure.legend(*panels[1].get_legend_handles_labels(), loc="outside right")
Path("out").mkdir(exist_ok=True)
figure.savefig(f"out/compare_{name}.png")
