"""The half-finished searches for a steady state in `checkpoints/steady-3.zip`.

Format 3 kept these in a file of their own. Nothing here may change.
"""

import shutil
import tempfile
from contextlib import suppress
from pathlib import Path

import numpy as np
import released

import msfem

SPACES = {"auto": "auto", "edge": msfem.EdgeSpace(2, 0)}


def run(name, folder, watch=lambda: None):
    def uptake(u):
        watch()
        return -30 * u * u

    return msfem.steady(released.problem(8), space=SPACES[name], reaction=uptake, checkpoint=folder)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for name in SPACES:
            own = Path(folder, name)

            def stop(own=own):
                if (own / "steady.npz").exists():
                    raise KeyboardInterrupt

            with suppress(KeyboardInterrupt):
                run(name, own, stop)
            np.save(Path(folder, f"{name}.npy"), run(name, None)["u"])
        shutil.make_archive(
            str(Path(__file__).with_name("checkpoints") / "steady-3"), "zip", folder
        )
