"""The reaction on all fine nodes."""

import time
import warnings

import numpy as np
import pytest
from support import bump, dense_basis, plain_matrices, single

import msfem
from msfem.problem.reactions.base import as_reaction


@pytest.mark.slow
@pytest.mark.parametrize("cells", [2, 12], ids=["large cells", "small cells"])
def test_the_load_equals_that_of_dense_algebra(cells):
    problem = single(msfem.box((48, 48)), diffusion=msfem.media.inclusions((48, 48)))
    space = msfem.EdgeSpace(cells)
    basis = dense_basis(problem, space)
    c = np.random.default_rng(0).normal(size=basis.shape[1])
    reaction = as_reaction(lambda u, x, t: t * np.sin(u) * x[0], 1)
    (load,), _ = msfem.discretize(problem, space)._spaces.builder.built.full_load(
        reaction, [c], 2.0
    )
    rate = 2 * np.sin(basis @ c) * problem.mesh.p[0]
    expected = basis.T @ (plain_matrices(problem.mesh)[0] @ rate)
    np.testing.assert_allclose(load, expected, atol=1e-10 * np.abs(expected).max())


def test_threads_neither_overlap_in_the_reaction_nor_warn(monkeypatch):
    monkeypatch.setattr(
        "msfem.reduction.reaction_load._GROUP_BYTES", 1
    )  # a call for each coarse cell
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
