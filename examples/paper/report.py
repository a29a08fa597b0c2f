"""The tables and figures that each of the paper's examples writes to out/example_N.

With `--full` a script runs at the paper's size. published.csv holds the errors that Poveda, Fu,
Li and Chung give in their paper.
"""

import csv
import sys
from pathlib import Path

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

import msfem

FULL = "--full" in sys.argv


def report(number, problem, t_end, steps, cells, snapshots, levels=(0, 1, 2), curves=False):
    """`snapshots` are fractions of `t_end`, in sixteenths."""
    out = Path(f"out/example_{number}")
    row = max(count for count in cells if count <= 16)
    spaces = {"fine": msfem.FineSpace(), "multiscale": msfem.EdgeSpace(row, levels[-1])}
    every = max(1, steps // 128)
    watch = {k: [msfem.FreeEnergy(every=every), msfem.MaxNorm(every)] * curves for k in spaces}
    runs = {
        label: msfem.solve(
            problem, t_end, steps, space=space, frames=16, observers=watch[label], accuracy=None
        )
        for label, space in spaces.items()
    }
    runs["multiscale"].write(out / "solution.pvd")
    draw_medium(problem, runs, out / "medium.png")
    draw_snapshots(runs, t_end * np.array(snapshots), out / "snapshots.png")
    if curves:
        draw_curves(watch, out / "curves.png")
    fine = runs.pop("fine")
    runs.clear()

    def table(title, name, cells, reference, space="edge"):
        study = msfem.convergence_study(
            problem, t_end, steps, cells=cells, levels=levels, reference=reference, space=space
        )
        study.write(out / f"{name}.csv")
        heading, *lines = str(study).splitlines()
        print(f"\n{title}\n{heading}  paper's ε₀")
        for line, each in zip(lines, study.rows, strict=True):
            print(f"{line:<{len(heading)}}  {published(number, each):>10}", flush=True)
        return study

    table("Against fine, with the same integrator", "errors", cells, fine).plot(out / "errors.png")
    table("Without bubbles", "as_written", [row], fine, msfem.EdgeSpace(bubble_degree=None))
    implicit = msfem.solve(
        problem, t_end, steps, space="fine", integrator="backward-euler", accuracy=None
    )
    table("Against fine with backward Euler, as in the paper", "backward_euler", [row], implicit)


def published(number, row):
    key = [str(number), row.species, str(row.cells), str(row.level)]
    with Path(__file__).with_name("published.csv").open() as file:
        return next((f"{float(line[4]):.2e}" for line in csv.reader(file) if line[:4] == key), "")


def pixels(frame, name, mesh):
    """The field on a square of pixels; in 3D, on the plane z = 1/2."""
    ticks = np.linspace(mesh.p.min(), mesh.p.max(), 257)
    points = np.reshape(np.meshgrid(ticks, ticks), (2, -1))
    points = np.vstack([points, np.full(points.shape[1], 0.5)])[: len(mesh.p)]
    return frame.probe(points)[name].reshape(len(ticks), -1)


def show(axes, image, title, **style):
    axes.set(title=title, xticks=[], yticks=[])
    return axes.imshow(image, origin="lower", **style)


def draw_medium(problem, runs, path):
    species, figure = problem.species[0], Figure((10.5, 3.3), layout="constrained")
    left, *others = figure.subplots(1, 3)
    kappa = np.atleast_2d(species.diffusion)
    kappa = kappa[:, :, kappa.shape[2] // 2] if kappa.ndim == 3 else kappa
    figure.colorbar(show(left, kappa.T, "κ", norm=LogNorm(), cmap="cividis"))
    scale = {"vmin": runs["fine"][species.name].min(), "vmax": runs["fine"][species.name].max()}
    for axes, (label, run) in zip(others, reversed(runs.items()), strict=True):
        image = pixels(run, species.name, run.mesh)
        drawn = show(axes, image, f"{label}, {run.dofs:,} unknowns", **scale)
    figure.colorbar(drawn, ax=others)
    figure.savefig(path)


def draw_snapshots(runs, times, path):
    names = runs["fine"].names
    figure = Figure((3 * len(times), 5.4 * len(names)), layout="constrained")
    grid = figure.subplots(2 * len(names), len(times)).reshape(len(names), 2, -1)
    for name, rows in zip(names, grid, strict=True):
        for t, pair in zip(times, rows.T, strict=True):
            images = [pixels(run.at(t), name, run.mesh) for run in runs.values()]
            scale = {"vmin": images[0].min(), "vmax": images[0].max()}
            for axes, label, image in zip(pair, runs, images, strict=True):
                figure.colorbar(show(axes, image, f"{label} {name}, t = {t:.3g}", **scale))
    figure.savefig(path)


def draw_curves(watch, path):
    figure = Figure((9, 3.4), layout="constrained")
    left, right = figure.subplots(1, 2)
    for (label, (energy, largest)), style in zip(watch.items(), ("-", "--"), strict=True):
        left.plot(energy.times, energy.values, style, label=label)
        right.plot(largest.times, largest["u"], style)
        first, last, rise = energy.values[0], energy.values[-1], np.diff(energy.values).max()
        print(
            f"{label}: free energy {first:.5g} to {last:.5g}, largest change {rise:+.1e}, ", end=""
        )
        print(f"largest |u| {largest['u'].max():.4f}")
    left.set(xlabel="t", ylabel="free energy")
    right.set(xlabel="t", ylabel="max |u|")
    left.legend()
    for axes in (left, right):
        axes.locator_params("x", nbins=5)
    figure.savefig(path)
