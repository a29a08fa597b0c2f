"""The reaction on all fine nodes."""

import time
import warnings

import numpy as np
import pytest
from support import bump, dense_basis, plain_matrices, single

import msfem
from msfem.problem.reactions.base import as_reaction
from msfem.reduction.mixed_load import MixedLoad


@pytest.mark.slow
@pytest.mark.parametrize("cells", [2, 12], ids=["large cells", "small cells"])
def test_the_load_equals_that_of_dense_algebra(cells):
    problem = single(msfem.box((48, 48)), diffusion=msfem.media.inclusions((48, 48)))
    space = msfem.EdgeSpace(cells)
    basis = dense_basis(problem, space)
    c = np.random.default_rng(0).normal(size=basis.shape[1])
    reaction = as_reaction(lambda u, x, t: t * np.sin(u) * x[0], 1)
    (load,) = msfem.discretize(problem, space)._builder.built.full_load(reaction, [c], 2.0)
    rate = 2 * np.sin(basis @ c) * problem.mesh.p[0]
    expected = basis.T @ (plain_matrices(problem.mesh)[0] @ rate)
    np.testing.assert_allclose(load, expected, atol=1e-10 * np.abs(expected).max())


def test_threads_neither_overlap_in_the_reaction_nor_warn(monkeypatch):
    monkeypatch.setattr("msfem.reduction.full_load._TILE", 1)  # a call for each coarse cell
    inside, overlaps = [], []

    def reaction(u):
        overlaps.append(len(inside))
        inside.append(1)
        time.sleep(1e-3)
        inside.pop()
        return np.sqrt(u - 0.5)

    problem = single(msfem.box((320, 320)), reaction, initial=bump)
    with warnings.catch_warnings(), pytest.raises(msfem.SolverError, match="no longer finite"):
        warnings.simplefilter("error")
        msfem.solve(problem, 0.01, 2, space=msfem.EdgeSpace(8, 0), sampling=None)
    assert len(overlaps) >= 64 and not any(overlaps)


@pytest.mark.parametrize(
    ("space", "sampling", "rounds"),
    [
        (msfem.AdaptedSpace(2), 1e-3, True),
        (msfem.AdaptedSpace(2), 1e-7, False),
        (msfem.EdgeSpace(2, 0), 1e-3, False),
    ],
)
def test_only_a_load_with_room_for_it_reads_a_rounded_basis(space, sampling, rounds):
    kappa = msfem.media.inclusions((96, 96))
    species = [msfem.Species("a", diffusion=kappa), msfem.Species("b", diffusion=2.0)]
    problem = msfem.Problem(msfem.box((96, 96)), species, lambda u: u)
    offline = msfem.discretize(problem, space, sampling=sampling)._builder.built
    c = [np.random.default_rng(0).normal(size=len(each.loads)) for each in offline.species]
    # Zero in the cell at the origin, which is the only one that is ever sampled.
    reaction = as_reaction(lambda u, x: np.sin(u[::-1]) * (x.max(axis=0) > 0.501), 2)
    exact, load = np.concatenate(offline.full_load(reaction, c, 0.0)), None
    for full, is_rounded in (([0, 1, 1, 1], rounds), ([0, 1, 1, 1], rounds), ([1] * 4, False)):
        load = MixedLoad(offline.species, offline.sampling, reaction, np.array(full) > 0, load)
        error = abs(np.concatenate(load(c, 0.0)) - exact).max() / abs(exact).max()
        assert 1e-12 < error < 1e-6 if is_rounded else error < 1e-13
