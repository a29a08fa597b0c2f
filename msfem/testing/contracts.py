"""The contracts of edge bases, local solvers, reactions and integrators."""

from typing import Any

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from msfem.arrays import Array
from msfem.exceptions import InputError, SolverError
from msfem.fem.box import box
from msfem.fem.equation import Equation
from msfem.fem.mesh import FineMesh
from msfem.fem.region import Region
from msfem.linalg.solver import LocalSolver
from msfem.model.model import discretize
from msfem.multiscale.edge_bases.base import EdgeBasis
from msfem.problem.problem import Problem, Species
from msfem.problem.reactions.base import Reaction, rates, with_all_arguments
from msfem.results.solution import Solution
from msfem.testing.strategies import problems, seeded
from msfem.timestepping.integrators.base import TimeIntegrator

_SEEDS = st.integers(0, 1000)


def check_edge_basis(edge_basis: EdgeBasis | str, examples: int = 20) -> None:
    """Check that the functions are pointwise, hold the constants, are nested and converge."""
    basis = EdgeBasis.create(edge_basis)

    @seeded(examples)
    @given(st.sampled_from([2, 3]), st.integers(0, 2), _SEEDS)
    def holds(dim: int, level: int, seed: int) -> None:
        random, count = np.random.default_rng(seed), 1500
        points = random.random((dim, count))
        points[:, :9] = points[:, :9].round()  # corners
        points[random.integers(dim, size=count), np.arange(count)] = random.integers(2, size=count)
        low, high = basis.traces(points, level), basis.traces(points, level + 1)
        assert low.ndim == 2 and len(low) == count, "traces must have shape (points, functions)"
        assert np.isfinite(low).all(), "the functions must be finite"
        assert np.allclose(basis.traces(points[:, :5], level), low[:5]), "they must be pointwise"
        assert _distance(low, np.ones(count)) < 1e-8, "the functions must span the constants"
        assert _distance(high, low) < 1e-8, "each level must span the one below"
        wave = np.sin(4 * points.sum(axis=0))
        assert _distance(high, wave) < 0.9 * _distance(low, wave) + 1e-8, (
            "a level must add accuracy"
        )

    holds()


def check_local_solver(solver: LocalSolver | str, examples: int = 20) -> None:
    """Check solves against dense algebra, at any scale, with convection and with several loads."""
    chosen = LocalSolver.create(solver)

    @seeded(examples)
    @given(problems(), st.sampled_from([1.0, 1e-18]), _SEEDS)
    def holds(case: tuple[Problem, Any], scale: float, seed: int) -> None:
        mesh = case[0].mesh
        equation = Equation(FineMesh(mesh), case[0].species[0])
        region = Region.of(mesh, np.arange(mesh.t.shape[1]))
        matrix = scale * (
            100 * region.unit_mass + region.stiffness(equation.diffusion, equation.velocity)
        )
        full = matrix.toarray()
        loads = np.random.default_rng(seed).normal(size=(len(full), 3))
        solve, exact = chosen.factorize(matrix), np.linalg.solve(full, loads)
        for columns in (slice(None), 1):
            load = loads[:, columns].copy(order="F")
            found = solve(load)
            assert found.shape == load.shape, "the solution must have the shape of the load"
            assert np.array_equal(load, loads[:, columns]), "a solve must not change its load"
            error = np.abs(found - exact[:, columns]).max() / np.abs(exact).max()
            assert error < 1e-5, f"the solution is off by a relative {error:.1e}"
        assert np.array_equal(matrix.toarray(), full), "factorize must not change the matrix"

    holds()


def check_reaction(reaction: Reaction | str, examples: int = 20) -> None:
    """Check, for u in (0, 1), that R is finite, pointwise and the slope of its potential."""
    chosen = Reaction.create(reaction)
    callable_form = with_all_arguments(chosen)

    @seeded(examples)
    @given(st.sampled_from([2, 3]), st.floats(0, 1), _SEEDS)
    def holds(dim: int, t: float, seed: int) -> None:
        random = np.random.default_rng(seed)
        u, x = random.uniform(0.05, 0.95, (chosen.species or 1, 30)), random.random((dim, 30))
        given_u, given_x = u.copy(), x.copy()
        try:
            values = rates(callable_form, given_u, given_x, t).copy()
        except InputError as error:
            raise AssertionError(str(error)) from None
        assert np.array_equal(given_u, u) and np.array_equal(given_x, x), "R must not change u or x"
        assert np.isfinite(values).all(), "R must be finite"
        some = random.permutation(30)[:7]
        again = rates(callable_form, u[:, some], x[:, some], t)
        assert np.allclose(again, values[:, some], 1e-12, 0), "R must work point by point"
        if type(chosen).potential is not Reaction.potential:
            nudge = 1e-6 * random.normal(size=u.shape)
            change = chosen.potential(u - nudge) - chosen.potential(u + nudge)
            expected = 2 * (values * nudge).sum(axis=0)
            assert np.abs(change - expected).max() <= 1e-5 * np.abs(expected).max(), (
                "R must be −∂F/∂u"
            )

    holds()


def check_integrator(integrator: TimeIntegrator | str, examples: int = 8) -> None:
    """Check the declared order on a closed form, and stability and repeatability when stiff."""
    chosen = TimeIntegrator.create(integrator)
    order = getattr(chosen, "order", None)
    assert isinstance(order, int) and order > 0, "an integrator must declare its order"

    def mode(x: Array) -> Array:
        return np.sin(np.pi * x).prod(axis=0)

    # sin·sin is an eigenvector of bilinear elements, so only the steps cause an error.
    decay = 0.1 * 12 * 4**2 * (1 - np.cos(np.pi / 4)) / (2 + np.cos(np.pi / 4))
    species = Species("u", diffusion=0.1, initial=mode)
    model = discretize(Problem(box((4, 4)), [species], lambda u, x, t: (t - 1) * u), "fine")
    runs = (
        model.solve(1.0, steps, integrator=chosen, frames=1, accuracy=None) for steps in (16, 32)
    )
    coarse, fine = (abs(run["u"].max() / np.exp(-0.5 - decay) - 1) for run in runs)
    assert fine < 1e-10 or fine < coarse * 2 ** (0.25 - order), (
        f"the declared order is {order}, but halving the step took the error from {coarse:.1e} "
        f"to {fine:.1e}"
    )

    @seeded(examples)
    @given(problems(), _SEEDS)
    def holds(case: tuple[Problem, Any], seed: int) -> None:
        model = discretize(case[0], "fine")
        start = np.random.default_rng(seed).normal(size=case[0].mesh.p.shape[1])

        def run(frames: int) -> Solution:
            try:
                return model.solve(
                    0.3, 3, integrator=chosen, initial={"u": start}, frames=frames, accuracy=None
                )
            except SolverError as error:
                raise AssertionError(f"stiff diffusion must stay stable: {error}") from None

        first = run(1)
        before, after = (np.linalg.norm(first.at(t)["u"]) for t in (0, 0.3))
        assert after < 2 * before, "stiff diffusion must stay stable"
        # A frame between steps is an extra step, which must leave no trace.
        assert np.allclose(run(2)["u"], first["u"], 0, 1e-9), (
            "a step must depend on its arguments alone"
        )

    holds()


def _distance(span: Array, values: Array) -> float:
    fit = span @ np.linalg.lstsq(span, values, rcond=1e-12)[0]
    return float(np.linalg.norm(fit - values) / np.linalg.norm(values))
