"""A solution does not change when the variables that its problem reads do."""

import numpy as np
import pytest
from support import single

import msfem

MESH = msfem.box((12, 12)).with_boundaries({"mid": lambda x: x[0] == 0.5}, boundaries_only=False)
PARTS = ("left", "right", "top", "mid")


def answers(solution):
    frames = [solution.at(t) for t in solution.times]
    return [frame.flux(part)["u"] for frame in frames for part in PARTS]


def problem_of(p, flows=True):
    walls = {
        "left": msfem.Robin(lambda x, t: p[0] + t, ambient=lambda x, t: p[0] * t),
        "right": msfem.Dirichlet(lambda x, t: p[0] * t),
        "top": msfem.Neumann(lambda x: p[0] + 0 * x[0]),
    }
    source = [lambda x, t: p[0] * t * x[0], msfem.PointSources([0.9, 0.5], lambda t: p[0])]
    velocity = {True: lambda x, t: (p[0] * (1 + t), 0), "steadily": lambda x: (p[0], 0)}.get(flows)
    given = {"velocity": velocity, "source": source, "boundary": walls}
    return single(MESH, lambda u, x: -p[0] * (1 + x[0]) * u, **given)


@pytest.mark.parametrize("space", ["fine", msfem.EdgeSpace(2, 0)], ids=["fine", "edge"])
@pytest.mark.parametrize("flows", [True, "steadily"])
def test_fluxes_and_output_stay(space, flows):
    p, run = [1.0], {"space": space, "frames": 2, "accuracy": None}
    seen = {part: msfem.Flux(part, every=2) for part in PARTS}
    solution = msfem.solve(problem_of(p, flows), 0.5, 4, observers=seen.values(), **run)
    p.clear()  # any further call fails
    expected = np.transpose([recorder["u"] for recorder in seen.values()]).ravel()
    np.testing.assert_allclose(answers(solution), expected, atol=1e-10)
    velocity = solution.to_pyvista().cell_data["velocity_u"]
    np.testing.assert_allclose(velocity[:, 0], 1.5 if flows is True else 1.0)
    assert solution.plot()


@pytest.mark.filterwarnings("ignore:the pressure 'u' still changes")
def test_a_darcy_velocity_stays():
    p = [1.0]
    first, second = (msfem.solve(problem_of(p, False), 0.5, 4) for _ in range(2))
    expected = first.darcy_velocity("u")
    p.clear()
    np.testing.assert_array_equal(second.darcy_velocity("u").fluxes, expected.fluxes)


def test_a_built_in_reaction_may_be_changed_afterwards():
    reaction = msfem.Fisher(3)
    solution = msfem.steady(single(MESH, reaction, boundary=msfem.Dirichlet(0.5)))
    before, reaction.rate = answers(solution), 100.0
    assert answers(solution) == before


@pytest.mark.parametrize("flows", [True, False])
def test_a_run_that_is_too_large_to_record_never_gives_another_answer(monkeypatch, flows):
    p = [1.0]
    expected = answers(msfem.solve(problem_of(p, flows), 0.5, 4))
    monkeypatch.setattr("msfem.results.inputs._MOST_VALUES", 0)
    solution = msfem.solve(problem_of(p, flows), 0.5, 4)
    np.testing.assert_allclose(answers(solution), expected, atol=1e-10)
    p[0] = 2.0
    assert solution.flux("mid")["u"] == pytest.approx(expected[-1])
    with pytest.raises(msfem.InputError, match="has changed since the run"):
        solution.at(0.25).flux("left")
