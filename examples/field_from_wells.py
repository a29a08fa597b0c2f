"""Recover a conductivity field from the drawdowns in 25 wells, and map what they can see."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import msfem

N, PILOTS, OUT = 192, 6, Path("out")
mesh = msfem.box((N, N))
texture = msfem.media.lognormal((N, N), sigma=0.7, correlation_length=0.02)  # taken as known
hats = np.maximum(1 - np.abs((np.arange(N)[:, None] + 0.5) / N * (PILOTS - 1) - range(PILOTS)), 0)
pumps = msfem.PointSources([[0.3, 0.7, 0.28, 0.72], [0.28, 0.32, 0.7, 0.68]], [1, -1, -1, 1])


def logs(theta):
    """The logarithm of the unknown factor, between its values at the pilot points."""
    return hats @ theta.reshape(PILOTS, PILOTS) @ hats.T


def aquifer(theta):
    h = msfem.Species("h", diffusion=texture * np.exp(logs(theta)), source=pumps)
    return msfem.Problem(mesh, [h])


random = np.random.default_rng(3)
truth, times = random.normal(size=PILOTS**2), np.array([0.005, 0.01, 0.02, 0.04, 0.08])
wells = np.reshape(np.meshgrid(*[np.linspace(0.1, 0.9, 5)] * 2), (2, -1))
heads = msfem.solve(aquifer(truth), times=times, space="fine").probe(wells, times)["h"]
data = msfem.Observations(wells, times, {"h": random.normal(heads, 1e-3)}, noise=1e-3)

start = np.zeros(PILOTS**2)
gradient = msfem.discretize(aquifer(start)).gradient(data)
gradient.write(OUT / "sensitivity.vtu")
best = msfem.fit(aquifer, start, data, prior=1.0)
best.plot(OUT / "drawdowns.png")
print(best, f"The pilot points are off by {np.std(best.parameters - truth):.2f}")

variances = np.einsum(
    "ai,bj,ijkl,ak,bl->ab",
    hats,
    hats,
    best.covariance.reshape(4 * [PILOTS]),
    hats,
    hats,
    optimize=True,
)
slopes = texture * gradient.diffusion["h"]
reach = np.percentile(np.abs(slopes), 99)
panels = {
    "true log factor": (logs(truth), "viridis", -2, 2),
    "fitted": (logs(best.parameters), "viridis", -2, 2),
    "its standard error": (np.sqrt(variances), "magma", 0, 0.5),
    "∂ misfit / ∂ log κ at the start": (slopes, "RdBu_r", -reach, reach),
}
figure, row = plt.subplots(1, 4, figsize=(15, 3.4), layout="constrained")
for axes, (title, (values, colours, low, high)) in zip(row, panels.items(), strict=True):
    style = {"cmap": colours, "vmin": low, "vmax": high, "extent": (0, 1, 0, 1)}
    figure.colorbar(axes.imshow(values.T, origin="lower", **style), shrink=0.9)
    axes.plot(*wells, "w.", markeredgecolor="k", markersize=8)
    axes.set_title(title)
figure.savefig(OUT / "field_from_wells.png", dpi=80)
