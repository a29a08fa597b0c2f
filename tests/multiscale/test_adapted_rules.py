"""A case for each rule of the adapted space. Without the rule, its error is above the bound."""

import numpy as np
import pytest
from hard_problems import INLET, spot
from random_problems import random_problem
from support import coarse_grid, single, worst

import msfem
from msfem.linalg.multigrid import Multigrid
from msfem.multiscale.adapted import oversampling

SQUARE = msfem.box((48, 48))


def channels(contrast):
    return msfem.media.channels((48, 48), contrast, width=0.04)


def drawn(seed, n=48):
    run = random_problem(seed, n)[1]
    return run["problem"], run["t_end"], run["steps"]


def stretched():
    mesh = msfem.box((48, 48), upper=(1000, 1))
    return single(mesh, diffusion=channels(1e4), boundary=INLET), 1e4, 10


def growth_in_stores():
    data = {"capacity": channels(1e3), "initial": lambda x: spot(x, 0.05), "boundary": {}}
    return single(SQUARE, msfem.Fisher(100), **data), 0.05, 20


def barriers():
    return single(SQUARE, diffusion=1 / channels(1e12), boundary=INLET), 0.05, 10


def conduits():
    return single(SQUARE, diffusion=channels(1e10), source=1.0), 0.05, 10


def stores():
    return single(SQUARE, capacity=channels(1e8), boundary=INLET), 0.1, 10


# The case, the tolerance, and the bound.
RULES = {
    "margin, noise from afar, and the second fastest axis": (stretched, 3e-3, 2e-5),
    "constant sample": (lambda: drawn(0), 3e-3, 3e-4),
    "samples without capacity": (growth_in_stores, 3e-3, 2e-2),
    "second step, and clipped contrast in the time scale": (barriers, 3e-3, 8e-3),
    "damped regression, also at a tight tolerance": (conduits, 1e-4, 5e-3),
    "samples of the data": (stores, 3e-3, 5e-3),
    "first step of the data": (lambda: drawn(22), 3e-3, 4e-4),
    "further steps with fresh noise": (lambda: drawn(7), 1e-4, 1e-2),
    "more samples at a tight tolerance": (lambda: drawn(25, 80), 1e-4, 4e-3),
}


@pytest.mark.parametrize("rule", RULES)
def test_the_case_that_needs_a_rule(rule):
    case, tolerance, bound = RULES[rule]
    run = {"integrator": "imex-euler", "accuracy": None, "sampling": None, "frames": 2}
    space, given = msfem.AdaptedSpace(tolerance=tolerance), case()
    ours, fine = (msfem.solve(*given, space=each, **run) for each in (space, "fine"))
    assert ours.space is space and worst(ours, fine) < bound


def test_a_rough_first_solve_saves_cycles(monkeypatch):
    kappa = msfem.media.lognormal((12, 12, 12), sigma=3, correlation_length=0.1)
    grid = coarse_grid(single(msfem.box(kappa.shape), diffusion=kappa, boundary=INLET), (2, 2, 2))
    depths, cycle = [], Multigrid.__call__
    monkeypatch.setattr(oversampling, "_LARGEST_DIRECT_3D", 0)
    monkeypatch.setattr(
        Multigrid, "__call__", lambda s, b, depth=0: depths.append(depth) or cycle(s, b, depth)
    )
    rough, cycles = msfem.AdaptedSpace().build(grid, msfem.Workers()), depths.count(0)
    monkeypatch.setattr(oversampling, "_FIRST_ITERATIONS", oversampling._MOST_ITERATIONS)
    exact = msfem.AdaptedSpace().build(grid, msfem.Workers())
    assert cycles < 0.85 * (depths.count(0) - cycles)
    np.testing.assert_allclose(rough.size, exact.size, rtol=0.03)


def test_each_of_more_islands_than_samples_keeps_its_own_value():
    land = np.arange(24) % 3 < 2
    mesh = msfem.box((24, 24), mask=land[:, None] & land)
    values = np.random.default_rng(0).random((8, 8))[*(8 * mesh.p + 0.01).astype(int)]
    problem = single(mesh, initial=values, boundary={})
    solution = msfem.solve(problem, 0.1, 2, space=msfem.AdaptedSpace(1), accuracy=None)
    np.testing.assert_allclose(solution["u"], values, atol=1e-6)
