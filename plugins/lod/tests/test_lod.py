import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pytest
from msfem_lod import LODSpace

import msfem
from msfem import testing

solve = partial(msfem.solve, accuracy=None)  # these tests bring their own reference

KAPPA = msfem.media.lognormal((48, 48), 1.0, correlation_length=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("weighted", [False, True])
def test_contract(weighted):
    testing.check_space(LODSpace(layers=1, weighted=weighted), examples=8)


def test_the_correctors_decay_so_a_harmonic_function_becomes_exact():
    # Without a source, the method with global correctors has no error at all.
    u = msfem.Species("u", diffusion=KAPPA, boundary=msfem.Dirichlet(lambda x: x[0] * x[1]))
    problem = msfem.Problem(msfem.box((48, 48)), [u])
    fine = solve(problem, 100, 1, space="fine")
    runs = (solve(problem, 100, 1, space=LODSpace(6, layers)) for layers in (1, 2, 5))
    errors = [msfem.errors(run, fine)["u"].energy for run in runs]
    assert errors[1] < errors[0] / 3
    assert errors[2] < 1e-5


@pytest.mark.slow
def test_it_gets_sampling_executors_and_the_cache(tmp_path, monkeypatch):
    sizes = []

    def reaction(u):
        sizes.append(u.size)
        return 20 * u * (1 - u)

    u = msfem.Species("u", diffusion=KAPPA, initial=lambda x: np.sin(np.pi * x).prod(axis=0))
    problem, space = msfem.Problem(msfem.box((96, 96)), [u], reaction), LODSpace(4, layers=1)
    full = solve(problem, 0.02, 100, space=space, sampling=None)
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as executor:
        msfem.discretize(problem, space, executor=executor, cache=tmp_path)
    everywhere = sum(sizes)
    monkeypatch.setattr(msfem.PolynomialSpace, "build", None)  # a second build would fail
    sampled = solve(problem, 0.02, 100, space=space, cache=tmp_path)
    assert sum(sizes) - everywhere < 0.6 * everywhere
    assert msfem.errors(sampled, full)["u"].l2 < 3e-4
