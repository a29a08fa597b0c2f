"""The damped Newton method on scalar equations with known roots."""

import numpy as np
import pytest

from msfem.linalg.newton import NonlinearEquation, NotConvergedError, newton


class Scalar(NonlinearEquation):
    def __init__(self, function, slope):
        self.function, self.slope, self.linearized = function, slope, 0

    def residual(self, x):
        with np.errstate(all="ignore"):
            return -self.function(x)

    def linearize(self, x):
        self.linearized += 1
        return lambda r: r / self.slope(x)

    def norms(self, correction):
        return np.abs(correction)


@pytest.mark.parametrize(
    ("function", "slope", "guess", "root"),
    [
        (lambda x: np.arctan(x - 1), lambda x: 1 / (1 + (x - 1) ** 2), 6.0, 1.0),
        (lambda x: np.exp(x) - 1e4, np.exp, 0.0, np.log(1e4)),
        (lambda x: np.log(x) - 1, np.reciprocal, 50.0, np.e),
        (lambda x: (1e-40 * x) ** 3 - 8, lambda x: 3e-40 * (1e-40 * x) ** 2, 1e39, 2e40),
    ],
    ids=["diverges undamped", "overflows undamped", "leaves its domain", "huge units"],
)
def test_a_root_is_found_from_far_away(function, slope, guess, root):
    assert newton(Scalar(function, slope), np.array([guess]), 1e-11) == pytest.approx(root, 1e-10)


def test_one_jacobian_serves_while_the_iteration_is_fast():
    equation = Scalar(lambda x: x + x * x / 1000 - 1.001, lambda x: 1 + x / 500)
    assert newton(equation, np.zeros(1), 1e-12) == pytest.approx(1, 1e-12)
    assert equation.linearized == 1


def test_no_root_is_an_error():
    with pytest.raises(NotConvergedError):
        newton(Scalar(lambda x: x * x + 1, lambda x: 2 * x), np.array([0.7]), 1e-8)
