"""What the plain call costs against a tuned one: `python defaults.py [CASE ...]`.

Tuned is the faster of `fine` and `adapted` with the check off, at the fewest steps of `imex-rk3`
from 10, 20, 40, … that meet the accuracy in all frames; or one exponential step, if that does.
The truth is `fine` at a twentieth of the accuracy.
"""

import sys
import warnings

import numpy as np
from cases import compile_kernels, timed
from ordinary_problems import CASES

import msfem

TRIED = [(1, "exponential-euler"), *((10 * 2**k, "imex-rk3") for k in range(7))]


def error(solution, truth):
    return max(each.worst for each in msfem.errors(solution, truth).values())


def tuned(problem, keywords, truth, accuracy):
    """By space, the least time and its steps."""
    run = keywords | {"accuracy": None} | ({} if "times" in keywords else {"frames": 20})
    found = []
    for space in ("adapted", "fine"):
        last = np.inf
        for steps, name in TRIED[problem.reaction is not None :]:
            try:
                solution, seconds = timed(
                    msfem.solve, problem, steps=steps, integrator=name, space=space, **run
                )
            except msfem.SolverError:
                continue
            if (miss := error(solution, truth)) <= accuracy:
                found.append((seconds, space, steps))
            is_space_error = space != "fine" and steps >= 80 and miss > 0.8 * last
            if miss <= accuracy or is_space_error:
                break
            last = miss
    return {space: (seconds, steps) for seconds, space, steps in found}


def least_time(*arguments, **keywords):
    """The better of two runs, as the first may pay for fresh memory."""
    return min((timed(msfem.solve, *arguments, **keywords) for _ in range(2)), key=lambda r: r[1])


def main(names):
    warnings.simplefilter("ignore")
    compile_kernels()
    ratios = []
    print("| Case | Tuned | Seconds | Plain call | Over tuned | Error | `fine` over tuned `fine` |")
    for case in (each for each in CASES if each.__name__ in names or not names):
        problem, keywords = case()
        accuracy = keywords.get("accuracy", 1e-2)
        truth = msfem.solve(problem, space="fine", **keywords | {"accuracy": accuracy / 20})
        best = tuned(problem, keywords, truth, accuracy)
        (least, steps), space = min((each, name) for name, each in best.items())
        solution, seconds = least_time(problem, **keywords)
        is_fine = solution.space.name == "fine"
        on_mesh = seconds if is_fine else timed(msfem.solve, problem, space="fine", **keywords)[1]
        ratios.append([seconds / least, on_mesh / best["fine"][0]])
        cells = f"`{case.__name__}`", f"`{space}`, {steps}", f"{least:.2f}"
        own = f"`{solution.space.name}`, {solution.steps}", f"{ratios[-1][0]:.1f}"
        last = f"{error(solution, truth):.0e}", f"{ratios[-1][1]:.1f}"
        print("|", " | ".join([*cells, *own, *last]), "|", flush=True)
    means, worst = np.exp(np.log(ratios).mean(axis=0)), np.max(ratios, axis=0)
    print(f"geometric means {means.round(1)}, worst {worst.round(1)}")


if __name__ == "__main__":
    main(sys.argv[1:])
