"""Steps that are too long are warned of, and steps that msfem chooses are short enough."""

import re
import warnings

import numpy as np
import pytest
from support import bump, single, thorough, worst

import msfem

TINY = msfem.box((2, 2))


def logistic(start, rate):
    problem = single(TINY, msfem.Fisher(rate), initial=start, boundary={})
    return problem, lambda t: 1 / (1 + (1 / start - 1) * np.exp(-rate * t))


def decay(rate):
    return single(TINY, lambda u: -rate * u, initial=1, boundary={}), lambda t: np.exp(-rate * t)


def pumped(periods):
    problem = single(TINY, source=lambda x, t: np.sin(np.pi * periods * t) ** 2, boundary={})
    return problem, lambda t: t / 2 - np.sin(2 * np.pi * periods * t) / (4 * np.pi * periods)


def miss(solution, exact):
    times = solution.times[1:]
    found = np.array([solution.at(t)["u"].mean() for t in times])
    return np.abs(found - exact(times)).max() / np.ptp(exact(solution.times))


@pytest.fixture
def strict():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        yield


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "steps", "integrator"),
    [
        (logistic(0.1, 25), 10, "exponential-euler"),
        (decay(250), 100, "exponential-euler"),
        (logistic(0.01, 25), 10, "backward-euler"),
        (logistic(1e-6, 25), 100, "imex-euler"),
        (pumped(20), 20, "exponential-euler"),
        (pumped(20), 10, "etdrk4"),
    ],
    ids=["chaotic", "unstable", "wrong root", "late", "aliased", "aliased stages"],
)
def test_too_few_steps_are_warned_of_and_the_named_ones_will_do(case, steps, integrator, strict):
    problem, exact = case
    with pytest.warns(msfem.AccuracyWarning, match=r"steps=\d+") as caught:
        wrong = msfem.solve(problem, 1, steps, integrator=integrator)
    assert miss(wrong, exact) > 0.1
    advised = int(re.search(r"steps=(\d+)", str(caught[0].message))[1])
    assert miss(msfem.solve(problem, 1, advised, integrator=integrator), exact) < 0.05


@pytest.mark.parametrize(
    ("case", "steps", "integrator"),
    [
        (logistic(0.1, 5), 100, "exponential-euler"),
        (logistic(0.1, 5), 7, "etdrk4"),
        (decay(1e7), 3, "backward-euler"),
        (pumped(3), 200, "imex-euler"),
    ],
)
def test_enough_steps_are_not(case, steps, integrator, strict):
    assert miss(msfem.solve(case[0], 1, steps, integrator=integrator), case[1]) < 0.02


def front(rate):
    data = {"diffusion": 0.2 / rate, "initial": lambda x: 1.0 * (x[0] < 0.05), "boundary": {}}
    return single(msfem.box((64, 1)), msfem.Fisher(rate), **data)


# A case for each rule, which gets another answer without it: the least advice, or 0 for none.
RULES = {
    "runs that miss the data are no reference": (pumped(40)[0], 40, 4, "exponential-euler", 300),
    "nor are those that miss the growth": (logistic(1e-12, 40)[0], 8, 1, "backward-euler", 60),
    "the reference resolves the reaction": (logistic(1e-8, 50)[0], 160, 4, "exponential-euler", 0),
    "the distance of fronts grows slowly": (front(20), 320, 1, "exponential-euler", 600),
    "flat frames get a floor": (logistic(0.1, 50)[0], 160, 4, "exponential-euler", 0),
    "the advice is stable": (decay(100)[0], 40, 4, "exponential-euler", 200),
}


@pytest.mark.parametrize("rule", RULES)
def test_each_rule_of_the_error_in_time(rule):
    problem, steps, frames, integrator, least = RULES[rule]
    with warnings.catch_warnings(record=True, action="always") as caught:
        msfem.solve(problem, 1, steps, frames=frames, integrator=integrator)
    advice = re.findall(r"Take steps=(\d+)", " ".join(str(each.message) for each in caught))
    assert int(advice[0]) >= least > 0 if advice else least == 0


def test_an_implicit_step_that_smears_diffusion_is_warned_of(strict):
    problem = single(msfem.box((16, 16)), initial=bump)
    msfem.solve(problem, 0.1, 1)
    with pytest.warns(msfem.AccuracyWarning, match="error in time of .* species 'u'"):
        msfem.solve(problem, 0.1, 2, integrator="imex-euler")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "accuracy"),
    [
        (logistic(1e-8, 30), 1e-2),
        thorough(logistic(1e-8, 30), 1e-4),
        (decay(250), 1e-2),
        (pumped(20), 1e-3),
    ],
    ids=["late", "late and tight", "decay", "pumped"],
)
def test_without_steps_the_accuracy_holds_in_time(case, accuracy, strict):
    solution = msfem.solve(case[0], 1, accuracy=accuracy)
    assert miss(solution, case[1]) < accuracy
    assert solution.error["u"] <= accuracy


def test_without_steps_a_stiff_reaction_gets_an_implicit_scheme(strict):
    problem = single(TINY, lambda u, x, t: 1e8 * (np.sin(3 * t) - u), boundary={})
    solution = msfem.solve(problem, 1)
    assert miss(solution, lambda t: np.sin(3 * t)) < 1e-2
    assert solution.steps < 2000


@pytest.mark.slow
@pytest.mark.parametrize("integrator", [None, "imex-euler"])
def test_without_steps_the_error_covers_space_and_time(integrator, strict):
    problem = single(msfem.box((32, 32)), msfem.AllenCahn(0.1), initial=lambda x: bump(x) / 50)
    exact = msfem.solve(problem, 0.1, 100, space="fine", integrator="etdrk4", accuracy=None)
    solution = msfem.solve(
        problem, 0.1, space=msfem.EdgeSpace(3), integrator=integrator, accuracy=2e-2
    )
    assert solution.error["u"] / 3 < worst(solution, exact) < 2 * solution.error["u"] <= 4e-2


def test_a_loose_tolerance_is_warned_of():
    with pytest.warns(msfem.AccuracyWarning, match="tolerance below"):
        msfem.solve(logistic(1e-8, 30)[0], 1, tolerance=0.3)
