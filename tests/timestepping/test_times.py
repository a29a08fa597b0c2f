"""Frames at listed times."""

import numpy as np
import pytest
from support import bump, single, worst

import msfem
from msfem.linalg.operator import Operator

MESH = msfem.box((16, 16))
TIMES = [1e-5, 3.3e-4, *np.linspace(0.0123, 0.0911, 17), 0.1]
PROBLEM = single(MESH, lambda u: -u, initial=bump)


@pytest.mark.parametrize("steps", [20, None])
@pytest.mark.parametrize("integrator", ["etdrk2", "imex-rk3", "imex-euler", "backward-euler"])
def test_each_time_is_met_without_a_factorisation_of_its_own(integrator, steps, monkeypatch):
    shifts, factorize = [], Operator._factorize
    monkeypatch.setattr(Operator, "_factorize", lambda *a: shifts.append(a[1]) or factorize(*a))
    stepping = {"steps": steps} if steps else {"tolerance": 2e-2}
    solution = msfem.solve(PROBLEM, times=TIMES, integrator=integrator, accuracy=None, **stepping)
    assert solution.times.tolist() == [0, *TIMES] and len(shifts) < 10
    rate = 1 + 12 * 16**2 * (1 - np.cos(np.pi / 16)) / (2 + np.cos(np.pi / 16))
    for t in TIMES:
        exact = np.exp(-rate * t) * bump(MESH.p)
        np.testing.assert_allclose(
            solution.at(t)["u"], exact, atol=0.02 if "euler" in integrator else 2e-4
        )


def test_a_frame_within_a_step_is_a_shorter_step_and_the_end_is_kept():
    run = {"integrator": "imex-euler", "accuracy": None}
    solution = msfem.solve(PROBLEM, 0.1, 2, times=[0, 0.013], **run)
    assert solution.times.tolist() == [0, 0.013, 0.1]
    np.testing.assert_allclose(
        solution.at(0.013)["u"], msfem.solve(PROBLEM, 0.013, 1, **run)["u"], atol=1e-8
    )
    np.testing.assert_allclose(solution["u"], msfem.solve(PROBLEM, 0.1, 2, **run)["u"], atol=1e-12)


@pytest.mark.filterwarnings("ignore::msfem.AccuracyWarning")
@pytest.mark.parametrize("steps", [10, None])
def test_the_check_and_a_checkpoint_cover_an_early_time(steps, tmp_path):
    kappa = msfem.media.lognormal((32, 32), 1.0)
    problem = single(msfem.box((32, 32)), diffusion=kappa, boundary={"left": msfem.Dirichlet(1)})
    run = {"times": [1e-4, 1e-2, 0.07], "space": msfem.AdaptedSpace(3), "checkpoint": tmp_path}
    solution = msfem.solve(problem, 0.1, steps, **run)
    fine = msfem.solve(problem, 0.1, 10, times=run["times"], space="fine")
    assert 0.6 < solution.error["u"] / worst(solution, fine) < 3
    assert worst(msfem.solve(problem, 0.1, steps, **run), solution) < 1e-9
    with pytest.raises(msfem.InputError, match="frames"):
        msfem.solve(problem, 0.1, steps, **run | {"times": [1e-4, 2e-2, 0.07]})
