"""How far a plain `msfem.solve` can be trusted, and what its check costs.

    python trust.py table [LAYER]    the hard problems, the README's and the paper's
    python trust.py random [FIRST COUNT]
    python trust.py chosen [FIRST COUNT]    likewise, with the steps left to msfem
    python trust.py cost

LAYER is layer 60 of SPE10. The table runs a problem per core, and its times are against `fine`
with the check off.
"""

import importlib
import sys
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product

import numpy as np
from cases import example_2, timed
from hard_problems import INLET, hard_problems, invasion, one
from random_problems import random_problem, without_steps

import msfem

REDUCED = {1: (96, 256), 2: (160, 128), 3: (28, 16), 4: (96, 192), 5: (192, 128)}


def by_a_model(problem, *arguments, **keywords):
    """A model expects many queries, so it tries a coarse space even on these small meshes."""
    return msfem.discretize(problem).solve(*arguments, **keywords)


def watched(*arguments, solve=msfem.solve, **keywords):
    """A solution, its time, and what it warned of: "space", "time" or both."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solution, seconds = timed(solve, *arguments, **keywords)
    ours = [str(each.message) for each in caught if each.category is msfem.AccuracyWarning]
    return solution, seconds, {"time" if "Take steps=" in text else "space" for text in ours}


def true_error(solution, fine):
    return max(each.worst for each in msfem.errors(solution, fine).values())


def name_of(space):
    return f"`{space.name}`" + ", enriched" * space.has_snapshots


def named_cases(layer):
    cases = hard_problems(layer and msfem.read_field(layer))
    kappa = msfem.media.channels((256, 256))
    readme = one(
        msfem.box(kappa.shape), lambda u: 20 * u * (1 - u), diffusion=kappa, boundary=INLET
    )
    cases["The README's example"] = readme, 0.05, 100
    for number, (n, steps) in REDUCED.items():
        example = importlib.import_module(f"example_{number}")
        cases[f"Example {number}"] = example.problem(n), example.T_END, steps
    return cases


def row(layer, name):
    case = named_cases(layer)[name]
    fine, baseline = timed(msfem.solve, *case, space="fine", accuracy=None)
    cells, warned = [name], set()
    for accuracy in (1e-2, 1e-3):
        solution, seconds, kinds = watched(*case, accuracy=accuracy, solve=by_a_model)
        errors = true_error(solution, fine), max(solution.error.values())
        cells += [name_of(solution.space), *(f"{e:.1e}" if e else "0" for e in errors)]
        cells.append(f"{seconds / baseline:.1f}")
        warned |= kinds
    return "| " + " | ".join([*cells, ", ".join(sorted(warned))]) + " |"


def table(layer=None):
    print("| Problem | " + "Space | True | Estimate | Time | " * 2 + "Warns of |")
    with ProcessPoolExecutor() as pool:
        for line in pool.map(partial(row, layer), named_cases(layer)):
            print(line, flush=True)


def trial(seed):
    """One random problem at an accuracy between 1e-3 and 3e-2."""
    kind, case = random_problem(seed)
    accuracy = 10 ** np.random.default_rng([seed, 1]).uniform(-3, -1.5)
    try:
        solution, _, warned = watched(**case, accuracy=accuracy, solve=by_a_model)
    except msfem.SolverError:
        return [(kind, "failed", 0.0, np.nan, False)]
    if solution.space.name == "fine":
        return [(kind, "fine", 0.0, np.nan, False)]
    error = true_error(solution, msfem.solve(**case, space="fine", accuracy=None))
    ratio = max(solution.error.values()) / error
    return [(kind, "multiscale", error / accuracy, ratio, "space" in warned)]


def chosen_trial(seed):
    """One random problem with the defaults, against the fine mesh at a far tighter accuracy.

    It is run by the plain call, and by a model.
    """
    kind, case = without_steps(seed, 176 if seed % 4 == 0 else 76)
    accuracy = 10 ** np.random.default_rng([seed, 1]).uniform(-3, -1.5)
    try:
        runs = [watched(**case, accuracy=accuracy, solve=f) for f in (msfem.solve, by_a_model)]
    except msfem.SolverError:
        return [(kind, "failed", 0.0, np.nan, False)] * 2
    with warnings.catch_warnings(action="ignore"):
        fine = msfem.solve(**case, space="fine", accuracy=accuracy / 20)
    results = []
    for solution, _, warned in runs:
        error = true_error(solution, fine)
        ratio = max(solution.error.values()) / error if error > accuracy / 10 else np.nan
        ended = "fine" if solution.space.name == "fine" else "multiscale"
        results.append((kind, ended, error / accuracy, ratio, bool(warned)))
    return results


def chosen(first=11000, count=200):
    random(first, count, chosen_trial)


def random(first=5000, count=200, trial=trial):
    seeds, results = range(int(first), int(first) + int(count)), []
    line = "{:12} {:10} error / accuracy {:.2f}, estimate / error {:.2f}"
    with ProcessPoolExecutor() as pool:
        for seed, result in zip(seeds, pool.map(trial, seeds), strict=True):
            print(seed, *(line.format(*each) for each in result), flush=True)
            results.append(result)
    for route in zip(*results, strict=True):
        _, ends, misses, ratios, warned = map(np.array, zip(*route, strict=True))
        silent = misses[~warned]
        print(f"ended on: {dict(Counter(ends.tolist()))}; {warned.sum()} warned of their space")
        print(f"silent and above 2 × accuracy: {(silent > 2).sum()}; worst {silent.max():.2f} ×")
        percentiles = np.nanpercentile(ratios, [0, 5, 50, 95, 100]).round(2)
        print("estimate / error, percentiles 0, 5, 50, 95, 100:", percentiles)


def best_times(case, *settings, rounds=2):
    """The least time of each setting, from interleaved runs."""
    times = [[watched(*case, **each)[1] for each in settings] for _ in range(rounds)]
    return np.min(times, axis=0)


def cost():
    case = example_2.problem(512), example_2.T_END, 1024
    for space, name in product(("edge", "auto"), ("exponential-euler", "imex-euler")):
        run = {"space": space, "integrator": name}
        on, off = best_times(case, run, run | {"accuracy": None})
        print(
            f"Example 2, 512², {space}, {name}: {off:.1f} s, and the check adds {on / off - 1:.0%}",
            flush=True,
        )
    for name in ("exponential-euler", "imex-euler"):
        settings = {}, {"space": "fine"}, {"space": "fine", "accuracy": None}
        auto, fine, bare = best_times(
            invasion(384), *({"integrator": name} | s for s in settings), rounds=1
        )
        print(f"invasion, 384², {name}: {auto:.1f} s, {auto / fine:.2f} × fine", end="")
        print(f", {auto / bare:.2f} × fine with the check off", flush=True)


if __name__ == "__main__":
    {"table": table, "random": random, "chosen": chosen, "cost": cost}[sys.argv[1]](*sys.argv[2:])
