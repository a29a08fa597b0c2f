"""A reaction's Jacobian: by differences, or as it is stated."""

import numpy as np
import pytest
from support import single

import msfem
from msfem.problem.reactions.base import as_reaction, jacobian_of


class Square(msfem.Reaction):
    def __call__(self, u):
        return -u * u

    def jacobian(self, u):
        return -2 * u


def slopes(reaction, values):
    u = np.array([values], dtype=float)
    return jacobian_of(as_reaction(reaction, 1), u, np.zeros((2, len(values))), 0.0)[0, 0]


@pytest.mark.parametrize(("unit", "offset"), [(1, 0), (1e-30, 0), (1e25, 0), (0.1, 300)])
def test_differences_are_accurate_in_any_units(unit, offset):
    s = np.linspace(0, 1, 9)
    found = slopes(lambda u: np.sin((u - offset) / unit), offset + unit * s)
    np.testing.assert_allclose(found * unit, np.cos(s), atol=1e-6)


def test_a_steep_law_keeps_its_slope_and_a_jump_gets_a_secant():
    assert slopes(lambda u: u / (1e-5 + u), [0, 1])[0] == pytest.approx(1e5, rel=1e-4)
    assert slopes(lambda u: 1.0 * (u > 0), [0, 1]) == pytest.approx([10, 0])


def test_a_stated_jacobian_counts_only_for_the_rates_of_its_own_class():
    class Cube(Square):
        def __call__(self, u):
            return -(u**3)

    assert slopes(Square(), [1 / 3]).item() == -2 / 3
    assert slopes(Cube(), [2]) == pytest.approx(-12)


@pytest.mark.parametrize(
    "stated",
    [
        lambda self, u: np.ones(3),
        lambda self, x: -1e13,
        lambda self: 0,
        lambda self, u, x, t: 2 * u,
    ],
    ids=["shape", "another meaning", "arguments", "sign"],
)
def test_a_method_of_that_name_that_is_no_jacobian_is_named_and_left_out(stated):
    wrong = type("Wrong", (Square,), {"jacobian": stated})()
    problem = single(msfem.box((2, 2)), wrong, initial=2.0, boundary={})
    with pytest.warns(UserWarning, match="`jacobian` of Wrong.* is not used"):
        solution = msfem.solve(problem, 1, 1, integrator="backward-euler", accuracy=None)
    np.testing.assert_allclose(solution["u"], 1)  # the root of u + u² = 2


@pytest.mark.filterwarnings("error")
def test_a_true_one_is_used_in_a_run():
    calls = []

    class Counted(Square):
        def jacobian(self, u):
            calls.append(u.shape[1])
            return -2 * u

    problem = single(msfem.box((4, 4)), Counted(), initial=2.0, boundary={})
    solution = msfem.solve(problem, 1, 1, integrator="backward-euler", accuracy=None)
    assert 25 in calls and solution["u"] == pytest.approx(1)
