"""`system.jacobian` and `system.linearize`, against differences of f and dense algebra."""

import numpy as np
import pytest
from support import bump

import msfem


def coupled(u, x, t):
    return 40 * (1 + t) * (u[1] - u[0] ** 2), x[0] * u[0] - 3e3 * u[1] ** 3


class Stated(msfem.Reaction):
    def __call__(self, u, x, t):
        return coupled(u, x, t)

    def jacobian(self, u, x, t):
        return [[-80 * (1 + t) * u[0], 40 * (1 + t)], [x[0], -9e3 * u[1] ** 2]]


def inspect(check, cells, reaction=coupled, **options):
    """Call `check(system, c, t)` in a run with a lift, a capacity, and a velocity that varies."""

    class Inspector(msfem.TimeIntegrator):
        order = 2

        def step(self, system, c, t, dt):
            check(system, c, t + dt)
            raise StopIteration

    flow = {"velocity": lambda x, t: (1 + t, x[0] * t), "boundary": {"left": msfem.Dirichlet(1.0)}}
    species = [msfem.Species("a", **flow), msfem.Species("b", capacity=3.0, initial=bump)]
    problem = msfem.Problem(msfem.box((cells, cells)), species, reaction)
    with pytest.raises(RuntimeError, match="StopIteration"):
        msfem.solve(problem, 0.1, 1, integrator=Inspector(), accuracy=None, **options)


@pytest.mark.parametrize("reaction", [coupled, Stated()], ids=["differenced", "stated"])
@pytest.mark.parametrize(
    ("cells", "options"),
    [
        (6, {"space": "fine"}),
        (64, {"space": msfem.AdaptedSpace(2), "sampling": 1e-2}),
        (12, {"space": msfem.EdgeSpace(2, 0), "sampling": None}),
    ],
    ids=["fine", "hyper-reduced", "full load"],
)
def test_the_jacobian_is_the_derivative_of_the_load(cells, options, reaction):
    def check(system, c, t):
        v, w = np.random.default_rng(0).normal(size=(2, len(c)))
        v /= system.norms(v).max()
        slope = (system.load(c + 1e-5 * v, t) - system.load(c - 1e-5 * v, t)) / 2e-5
        jacobian = system.jacobian(c, t)
        np.testing.assert_allclose(jacobian @ v, slope, atol=1e-6 * abs(slope).max())
        assert (jacobian.T @ w) @ v == pytest.approx(w @ slope, rel=1e-5)

    inspect(check, cells, reaction, **options)


@pytest.mark.parametrize("solver", [None, "amg", "banded"])
@pytest.mark.parametrize("shift", [1e-5, 1e-3, 1.0])
def test_a_linearised_solve_and_its_transpose_equal_dense_ones(solver, shift):
    def check(system, c, t):
        unit, linearized = np.eye(len(c)), system.linearize(c, t)
        matrix = np.array([system.mass(e) + shift * system.stiffness(e) for e in unit]).T
        matrix -= shift * (system.jacobian(c, t) @ unit)
        load = np.random.default_rng(0).normal(size=len(c))
        for own, transposed in ((matrix, False), (matrix.T, True)):
            exact = np.linalg.solve(own, load)
            found = linearized.solve(shift, load, transposed=transposed)
            np.testing.assert_allclose(found, exact, atol=1e-7 * abs(exact).max())

    inspect(check, 12, space=msfem.FineSpace(solver=solver))
