"""The reaction from a few nodes of some cells."""

import numpy as np
import pytest

import msfem
from msfem.problem.reactions.base import as_reaction
from msfem.reduction.reaction_load import ReactionLoad

IS_FULL = np.array(
    [False, True, True, False]
)  # the lower left quarter is sampled, and its opposite


@pytest.fixture(scope="module", params=[msfem.AdaptedSpace(2), msfem.EdgeSpace(2, 0)], ids=repr)
def offline(request):
    kappa, inlet = msfem.media.inclusions((96, 96)), {"left": msfem.Dirichlet(1.0)}
    species = [msfem.Species("a", diffusion=kappa, boundary=inlet), msfem.Species("b")]
    problem = msfem.Problem(msfem.box((96, 96)), species, lambda u: u)
    return msfem.discretize(problem, request.param, sampling=1e-7)._spaces.builder.built


def sampled(offline, function):
    c = [np.random.default_rng(0).normal(size=len(each.loads)) for each in offline.species]
    reaction = as_reaction(function, 2)
    loads, misses = ReactionLoad(offline.species, offline.deim, IS_FULL)(reaction, c, 0.0)
    return np.hstack(loads), np.hstack(offline.full_load(reaction, c, 0.0)[0]), misses


def test_a_linear_reaction_is_exact_and_misses_nothing(offline):
    loads, exact, misses = sampled(offline, lambda u, x: (u[1] + x[0], 3 - u[0]))
    np.testing.assert_allclose(loads, exact, atol=1e-5 * abs(exact).max())
    assert misses.max() < 1e-4


def test_the_misses_have_the_size_of_what_no_cell_can_interpolate(offline):
    def noise(x):
        return np.sin(1e4 * x[0] * (1 + x[1]) ** 2)

    misses = sampled(offline, lambda u, x: (noise(x), 100 * noise(x)))[2]
    on_half = np.sqrt(np.mean(noise(msfem.box((96, 96)).p) ** 2) / 2)
    assert on_half / 2 < misses[0] < 3 * on_half
    assert misses[1] == pytest.approx(100 * misses[0])
