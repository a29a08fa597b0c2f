"""Runs on two materials, whose checkpoints of format 3 are in `checkpoints/materials-3.zip`.

That release took the plain mean of the cells around a node. Nothing here may change; the file was
made by running this script with it.
"""

import shutil
import tempfile
from contextlib import suppress
from pathlib import Path

import numpy as np
import skfem
from released import T_END, stop

import msfem


def problem(name, hot=500.0):
    """Only on the graded mesh do the weights change anything."""
    mesh, capacity = msfem.box((6, 6)), 1.0
    if name != "uniform":
        mesh = skfem.MeshQuad.init_tensor(np.array([0, 0.375, 0.5, 1]), np.array([0, 0.5, 1]))
        capacity = np.array([[1.0], [8.0]])
    rate = msfem.lookup(mesh, np.array([[0.1], [3.0]]))
    u = msfem.Species("u", capacity=capacity, initial=np.array([[hot], [0.1]]), boundary={})
    return msfem.Problem(mesh, [u], lambda u, x: rate(x) * (1 - u))


def run(name, folder, hot=500.0, **arguments):
    if name == "steady":
        return msfem.steady(problem(name, hot), checkpoint=folder)
    return msfem.solve(problem(name, hot), T_END, 16, frames=4, checkpoint=folder, **arguments)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for name in ("uniform", "graded", "steady"):
            with suppress(KeyboardInterrupt):
                run(name, Path(folder, name), observers=[stop])
        shutil.make_archive(
            str(Path(__file__).with_name("checkpoints") / "materials-3"), "zip", folder
        )
