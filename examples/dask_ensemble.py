"""How uncertain is the seepage through a dam? An ensemble of 32 conductivity fields on Dask."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from dask.distributed import Client, LocalCluster

import msfem

N, OUT = 128, Path("out")
mesh, channels = msfem.box((N, N)), msfem.media.channels((N, N), contrast=100)
ends = {"left": msfem.Dirichlet(1.0), "right": msfem.Dirichlet(0.0)}


def dam(seed):
    """The channels have been mapped, but their surroundings vary smoothly in an unknown way."""
    factor = msfem.media.lognormal((N, N), sigma=0.6, correlation_length=0.3, seed=seed)
    return msfem.Problem(mesh, [msfem.Species("h", diffusion=channels * factor, boundary=ends)])


if __name__ == "__main__":  # Dask's worker processes import this file
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, dashboard_address="127.0.0.1:0")
    with cluster, Client(cluster) as client:
        runs = msfem.ensemble(
            dam, range(32), 0.1, measure=lambda s: s.flux("right")["h"], executor=client
        )
    runs.write(OUT / "dam.pvd")
    print(f"outflow {runs.values.mean():.3f} ± {runs.values.std(ddof=1):.3f}")

    figure, row = plt.subplots(1, 3, figsize=(12, 3.4), layout="constrained")
    fields = {"mean head": runs.mean["h"], "its standard deviation": runs.std["h"]}
    for axes, (title, values) in zip(row, fields.items(), strict=False):
        figure.colorbar(axes.tripcolor(*mesh.p, values, shading="gouraud"))
        axes.set(title=title, aspect="equal", xlim=(0, 1), ylim=(0, 1))
    row[2].hist(runs.values, bins=np.linspace(0, 1.1 * runs.values.max(), 15))
    row[2].set(xlabel="outflow", ylabel="samples")
    figure.savefig(OUT / "dask_ensemble.png", dpi=80)
