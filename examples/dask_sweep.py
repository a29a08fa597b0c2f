"""The offline stage on a Dask cluster, then a parameter sweep on the same workers."""

import numpy as np
from dask.distributed import Client, LocalCluster

import msfem


def final_mass(model, rate):
    mass = msfem.Mass()
    model.solve(0.02, 200, reaction=msfem.Fisher(rate), integrator="imex-euler", observers=[mass])
    return mass["u"][-1]


if __name__ == "__main__":  # Dask's worker processes import this file
    seed = msfem.Species(
        "u",
        diffusion=msfem.media.channels((160, 160)),
        initial=lambda x: 0.1 * np.sin(np.pi * x).prod(axis=0),
    )
    problem = msfem.Problem(msfem.box((160, 160)), [seed])
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, dashboard_address="127.0.0.1:0")
    with cluster, Client(cluster) as client:
        model = client.scatter(msfem.discretize(problem, executor=client), broadcast=True)
        rates = [50, 200, 800]
        masses = client.gather([client.submit(final_mass, model, rate) for rate in rates])
    for rate, mass in zip(rates, masses, strict=True):
        print(f"rate {rate:4}: mass {mass:.4f}")
