"""The error in time against the time of a run, for each integrator on Examples 2 and 4."""

from pathlib import Path

import numpy as np
from cases import example_2, example_4, timed
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

import msfem

TARGET = 1e-4
SHORT, LONGEST = 3.0, 4.0  # seconds; a curve that ends at LONGEST is extended by its order

CASES = {
    "Example 2, 8² cells": (example_2, 8, 64),
    "Example 2, 16² cells": (example_2, 16, 64),  # here the error in space is near the target too
    "Example 4, 8² cells": (example_4, 8, 256),
}


def run(model, example, name, steps):
    return timed(model.solve, example.T_END, steps, integrator=name, frames=1, accuracy=None)


def curve(model, example, name, exact):
    """The error and the timings of each number of steps, until the target or the time limit."""
    points, steps, error, seconds = {}, 4, 1.0, 0.0
    while len(points) < 2 or (error > TARGET / 2 and seconds < LONGEST):
        steps *= 2
        try:
            solution, seconds = run(model, example, name, steps)
        except msfem.SolverError:  # too few steps for the reaction
            continue
        error = max(each.l2 for each in msfem.errors(solution, exact).values())
        if error < 0.3:
            points[steps] = error, [seconds]
    return points


figure = Figure((13, 4), layout="constrained")
for axes, (case, (example, cells, enough)) in zip(
    figure.subplots(1, 3), CASES.items(), strict=True
):
    model = msfem.discretize(example.problem(256), msfem.EdgeSpace(cells))
    exact = model.solve(example.T_END, enough, integrator="etdrk4", accuracy=None)
    curves = {name: curve(model, example, name, exact) for name in msfem.available("integrator")}
    # Short runs are noisy, so they get the median of three rounds.
    for name, points in 2 * list(curves.items()):
        for steps, (_, timings) in points.items():
            if timings[0] < SHORT:
                timings.append(run(model, example, name, steps)[1])
    costs = {}
    for name, measured in curves.items():
        points = [(np.median(timings), error) for error, timings in measured.values()]
        axes.loglog(*zip(*points, strict=True), "o-", label=name)
        seconds, errors = np.log(points).T
        if reached := errors[-1] <= np.log(TARGET):
            costs[name] = np.exp(np.interp(-np.log(TARGET), -errors, seconds))
        else:
            order = msfem.TimeIntegrator.create(name).order
            costs[name] = points[-1][0] * (points[-1][1] / TARGET) ** (1 / order)
        note = "" if reached else f" (extended from {points[-1][1]:.1e})"
        print(f"{case}, {name:18} {costs[name]:7.2f} s to {TARGET:g}{note}", flush=True)
    print(f"the best is {costs['exponential-euler'] / min(costs.values()):.0f} × exponential Euler")
    axes.axhline(TARGET, color="grey", linestyle=":")
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.set_xticks([], minor=True)
    axes.set(title=case, xlabel="seconds of stepping", ylabel="relative L² error in time")
figure.legend(*axes.get_legend_handles_labels(), loc="outside right")
Path("out").mkdir(exist_ok=True)
figure.savefig("out/integrators.png")
