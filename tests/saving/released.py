"""The runs whose half-finished checkpoints are kept in `checkpoints/`, a zip file per format.

Nothing here may change, as every later release must resume them. To add those of a new format,
run `python tests/saving/released.py FORMAT` with the release that writes it.
"""

import shutil
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

import numpy as np

import msfem

T_END = 2**-5


def growth(u):
    # Rounded, since format 2 hashes R at states whose last bit depends on the processor.
    u = np.round(u, 7)
    return 30 * u * (1 - u)


def problem(n, inlet=1.0):
    u = msfem.Species(
        "u",
        diffusion=np.array([[1.0, 4.0], [2.0, 1.0]]),
        initial=lambda x: 1 - x[0],
        boundary={"left": msfem.Dirichlet(inlet)},
    )
    return msfem.Problem(msfem.box((n, n)), [u], growth)


RUNS = {
    "default": lambda: (problem(8), {"steps": 16}),
    "named": lambda: (problem(32), {"steps": 16, "space": msfem.EdgeSpace(2, 0)}),
    "nodal": lambda: (problem(8), {"steps": 16, "space": msfem.MsFEMSpace(4)}),
    "fine": lambda: (
        problem(8, lambda x, t: 1 + 0 * x[0] + (t > 2**-7)),
        {"steps": 16, "space": "fine", "integrator": "imex-euler"},
    ),
    "adaptive": lambda: (
        problem(8),
        {"tolerance": 1e-3, "space": msfem.EdgeSpace(2, 0), "integrator": "etdrk2"},
    ),
}


def run(name, **arguments):
    case, settings = RUNS[name]()
    return msfem.solve(case, T_END, frames=4, **settings, **arguments)


def stop(frame):
    if frame.time > 0.7 * T_END:
        raise KeyboardInterrupt


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for name in RUNS:
            with suppress(KeyboardInterrupt):
                run(name, checkpoint=Path(folder, name), observers=[msfem.Mass(), stop])
            mass = msfem.Mass()
            whole = run(name, observers=[mass])
            frames = [whole.at(t)["u"] for t in whole.times[1:]]
            np.savez(Path(folder, f"{name}.npz"), frames=frames, mass=mass["u"])
        target = Path(__file__).with_name("checkpoints") / f"format-{sys.argv[1]}"
        shutil.make_archive(str(target), "zip", folder)
