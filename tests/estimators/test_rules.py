"""A case for each rule of the error estimate in space, whose estimate leaves its band without it.

Four more rules have their cases elsewhere: the corner of a clipped reaction, the Jacobian at u + e
and a run's own few Euler steps in test_space_check.py, and the safety factor of an enriched space
in test_auto.py.
"""

import warnings
from functools import partial

import numpy as np
import pytest
from hard_problems import INLET, clipped, hard_problems, one, spot
from random_problems import random_problem
from support import worst
from trust import by_a_model

import msfem
from msfem.estimators.transient import TransientEstimator
from msfem.model.goal import Goal

pytestmark = pytest.mark.slow
BOX = msfem.box((72, 72))


def run(problem, t_end, steps, **options):
    return {"problem": problem, "t_end": t_end, "steps": steps} | options


def random(seed):
    accuracy = 10 ** np.random.default_rng([seed, 1]).uniform(-3, -1.5)
    return random_problem(seed, 76)[1] | {"accuracy": accuracy}


def late_inlet(start, integrator):
    inlet = {"left": msfem.Dirichlet(lambda x, t: 1.0 * (t > start))}
    return run(one(BOX, clipped(20), diffusion=0.01, boundary=inlet), 1, 160, integrator=integrator)


def brief_source():
    data = {"source": lambda x, t: spot(x, 5e-3) * (0.2 < t < 0.22), "boundary": {}}
    return run(one(BOX, clipped(20), diffusion=0.01, **data), 1, 160, integrator="imex-euler")


def rough_inlet(steps, frames, integrator, accuracy):
    kappa = msfem.media.lognormal((72, 72), sigma=3, correlation_length=0.02, seed=1)
    options = {"frames": frames, "integrator": integrator, "accuracy": accuracy}
    return run(one(BOX, diffusion=kappa, boundary=INLET), 1e-3, steps, **options)


def front_in_channels():
    kappa = msfem.media.channels((256, 256))
    problem = one(msfem.box((256, 256)), msfem.Fisher(20), diffusion=kappa, boundary=INLET)
    return run(problem, 0.05, 100, accuracy=1e-3)


def saturated_invasion():
    problem = one(BOX, clipped(1), diffusion=1e-4, initial=lambda x: spot(x, 2e-3), boundary={})
    return run(problem, 40, 160, frames=1, integrator="imex-euler")


FISHER, THROUGH_GRAINS, REVERSING = (
    hard_problems()[name]
    for name in ("built-in Fisher", "invasion through inclusions", "flow that reverses")
)
# The run, how often its space is enriched, and the band of the estimate over the true error.
CASES = {
    "steps end when the data have changed": (random(5070), 0, 0.5, 2),
    "steps end when u has changed": (run(*hard_problems()["late well"], accuracy=1e-3), 1, 0.7, 2),
    "steps are at most an eighth of the run": (random(5056), 1, 0.93, 1.3),
    "steps are at most a reaction time": (random(5023), 2, 0.65, 1.5),
    "steps end at early frames, at growth times, and are BDF2": (run(*FISHER), 1, 0.65, 2.5),
    "an enriched space is read before the first frame": (random(5039), 1, 0.7, 1.55),
    "a step as short as the run's is an Euler step": (
        rough_inlet(20, 20, "imex-euler", 1e-2),
        0,
        0.9,
        1.12,
    ),
    "the data are read when the integrator reads them": (run(*REVERSING, accuracy=1e-3), 1, 0.7, 3),
    "the first step has a safety factor": (random(5004), 0, 0.9, 1.5),
    "a rough start takes three steps": (random(5050), 0, 0.7, 3),
    "or six, if a frame is near": (front_in_channels(), 0, 0.7, 3),
    "those have the residuals of the fast decay": (
        rough_inlet(100, 10, "exponential-euler", 2e-3),
        1,
        0.7,
        3,
    ),
    "an Euler step has the reaction of its start": (run(*THROUGH_GRAINS), 0, 0.3, 2),
    "an error near an unstable state is raised to it": (late_inlet(0.2, "imex-euler"), 0, 0.6, 2),
    "at a corner of R the solves are tighter": (brief_source(), 0, 0.4, 2),
    "at a corner of R steps are short after a jump": (
        late_inlet(0.45, "exponential-euler"),
        1,
        0.7,
        2.6,
    ),
    "after much growth, errors between frames count": (saturated_invasion(), 0, 0.5, 3),
}


def estimate_over_error(case, rounds, monkeypatch):
    after = Goal.after

    def until_then(goal, attempt, *rest):
        following = after(goal, attempt, *rest) if len(attempt.misses) < rounds else []
        return [each for each in following if each.space.name == "adapted"]

    monkeypatch.setattr(Goal, "after", until_then)
    monkeypatch.setattr(TransientEstimator, "_is_hopeless", lambda *_: False)
    with warnings.catch_warnings(action="ignore"):
        solution = by_a_model(**case)
        fine = msfem.solve(**case | {"space": "fine", "accuracy": None})
    assert solution.space.name == "adapted" and solution.space.has_snapshots == (rounds > 0)
    return max(solution.error.values()) / worst(solution, fine)


@pytest.mark.parametrize("rule", CASES)
def test_the_estimate_stays_near_the_error(rule, monkeypatch):
    case, rounds, low, high = CASES[rule]
    assert low < estimate_over_error(case, rounds, monkeypatch) < high


@pytest.mark.parametrize("integrator", ["imex-euler", "imex-rk3"])
def test_an_error_that_grows_for_twelve_growth_times_is_not_understated(integrator):
    solve = partial(msfem.solve, *FISHER, integrator=integrator)
    with pytest.warns(msfem.AccuracyWarning, match="estimated error is"):
        solution = solve(space=msfem.AdaptedSpace(time_scale=FISHER[1]))
    assert 0.55 < solution.error["u"] / worst(solution, solve(space="fine", accuracy=None)) < 2
