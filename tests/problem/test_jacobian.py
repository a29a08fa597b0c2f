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


def test_one_of_a_wrong_shape_is_refused_before_the_run():
    class Wrong(Square):
        def jacobian(self, u):
            return np.ones(3)

    with pytest.raises(msfem.InputError, match="jacobian of Wrong.*shape"):
        msfem.solve(single(msfem.box((4, 4)), Wrong()), 1, 1)
