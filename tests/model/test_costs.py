"""`auto` takes the space on which a call is expected to cost least."""

import numpy as np
import pytest
from hard_problems import spot
from support import single, worst

import msfem
from msfem.model import adapt
from msfem.multiscale.adapted import space as adapted
from msfem.reduction import deim, galerkin
from msfem.timestepping.embedded import EmbeddedSteps

pytestmark = pytest.mark.filterwarnings("ignore::msfem.AccuracyWarning")
INLET = {"left": msfem.Dirichlet(1.0)}


class ChosenError(Exception):
    pass


@pytest.fixture
def first_space(monkeypatch):
    def stop(call, builder, attempt, started):
        raise ChosenError(attempt.space)

    def of(n, t_end=0.05, steps=None, reaction=lambda u: 20 * u * (1 - u), kappa=1.0, **run):
        problem = single(msfem.box((n, n)), reaction, diffusion=kappa, boundary=INLET)
        with pytest.raises(ChosenError) as chosen:
            msfem.solve(problem, t_end, steps, **run)
        return chosen.value.args[0]

    monkeypatch.setattr(adapt, "_try", stop)
    return of


def test_size_steps_medium_and_queries_all_count(first_space, tmp_path):
    assert [first_space(n).name for n in (80, 256)] == ["fine", "adapted"]
    euler = {"integrator": "imex-euler"}
    assert [first_space(160, steps=n, **euler).name for n in (10, 2000)] == ["fine", "adapted"]
    # Within the first frame, diffusion then gets through a small part of a coarse cell.
    assert [first_space(256, kappa=k).name for k in (1e-3, 1.0)] == ["fine", "adapted"]
    assert first_space(80, cache=tmp_path).name == "adapted"


def test_the_space_of_one_call_suits_its_accuracy_and_its_length(first_space):
    assert repr(first_space(400)) == repr(msfem.AdaptedSpace())
    assert first_space(400, accuracy=1e-3).tolerance < 1e-3
    assert first_space(400, t_end=0.005).time_scale == 0.005


def counted(monkeypatch, owner, name):
    calls, function = [], getattr(owner, name)
    monkeypatch.setattr(
        owner, name, lambda *a, **k: calls.append(result := function(*a, **k)) or result
    )
    return calls


def test_enrichment_redoes_only_the_cells_near_a_late_well(monkeypatch, coarse_first):
    def late(x, t):
        return spot(x + np.reshape([0.3, 0.3], (2, 1, 1)[: x.ndim]), 1e-4) * (t > 0.002)

    problem = single(msfem.box((72, 72)), lambda u: -u, diffusion=0.1, source=late)
    projected = counted(monkeypatch, galerkin, "_project")
    sampled = counted(monkeypatch, deim, "interpolation")
    built = counted(monkeypatch, adapted, "cell_block")
    solution = msfem.solve(problem, 0.004, 4, integrator="imex-euler")
    assert solution.space.has_snapshots
    again = sum(block is not None for block in built) - 64
    assert 0 < again < 32 and len(projected) == len(sampled) == 64 + again
    fine = msfem.solve(problem, 0.004, 4, integrator="imex-euler", space="fine", accuracy=None)
    assert worst(solution, fine) < 1e-2


def test_a_further_attempt_tries_the_steps_that_were_found(monkeypatch, coarse_first):
    kappa = msfem.media.lognormal((72, 72), sigma=2, seed=1)
    problem = single(msfem.box((72, 72)), msfem.Fisher(20), diffusion=kappa, boundary=INLET)
    trials, ends, attempt = counted(monkeypatch, EmbeddedSteps, "_trial"), [], adapt._try
    monkeypatch.setattr(adapt, "_try", lambda *given: ends.append(len(trials)) or attempt(*given))
    msfem.discretize(problem).solve(0.05, accuracy=2e-3)
    rejected = [each.excess > 1 for each in trials]
    assert len(ends) > 1 and sum(rejected[: ends[1]]) > 1 and not any(rejected[ends[1] :])
