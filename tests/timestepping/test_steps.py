import numpy as np
import pytest
from scipy.linalg import expm, orth
from support import bump, dense_basis, l2_error, orders, plain_matrices, single

import msfem

BUILT_IN = ["exponential-euler", "imex-euler", "backward-euler", "etdrk2", "etdrk4", "imex-rk3"]


@pytest.mark.parametrize("name", BUILT_IN)
@pytest.mark.parametrize("space", [msfem.FineSpace(), msfem.EdgeSpace(2, 1)], ids=["fine", "edge"])
def test_each_integrator_has_its_order_on_a_closed_form(name, space):
    # Logistic growth that is uniform in space, where the mesh adds no error.
    problem = single(msfem.box((6, 6)), msfem.Fisher(2), initial=0.1, boundary=msfem.Neumann())
    model, exact = msfem.discretize(problem, space), 1 / (1 + 9 * np.exp(-2))
    errors = [abs(model.solve(1, n, integrator=name)["u"] - exact).max() for n in (20, 40, 80)]
    order = msfem.TimeIntegrator.create(name).order
    assert orders(errors) == pytest.approx(order, abs=0.15)
    assert errors[-1] < 0.4 / 80**order


@pytest.mark.parametrize("dt", [1e-6, 1e-3, 0.05, 30])
@pytest.mark.parametrize("speed", [0, 25])
@pytest.mark.parametrize("space", [msfem.FineSpace(), msfem.EdgeSpace(3, 1)], ids=["fine", "edge"])
def test_the_exponential_step_is_the_dense_formula(dt, speed, space):
    mesh = msfem.box((20, 20))
    random = np.random.default_rng(2)
    kappa = np.where(random.random(400) < 0.2, 1e4, 0.3)

    def beta(x):
        return [speed * (x[1] - 0.5), speed * (0.5 - x[0])]

    start = random.random(441)
    problem = single(mesh, lambda u: u - u**3, diffusion=kappa, velocity=beta, initial=start)
    p = orth(dense_basis(problem, space))
    mass, stiffness = plain_matrices(mesh, kappa, beta)
    m, a = p.T @ mass @ p, p.T @ stiffness @ p
    c = np.linalg.solve(m, p.T @ mass @ start)
    steady = np.linalg.solve(a, p.T @ mass @ (p @ c - (p @ c) ** 3))
    exact = p @ (steady + expm(-dt * np.linalg.solve(m, a)) @ (c - steady))
    error = msfem.solve(problem, dt, 1, space=space, accuracy=None)["u"] - exact
    assert np.linalg.norm(error) < 1e-5 * np.linalg.norm(exact - p @ c)


def test_exponential_euler_is_exact_for_a_linear_problem_with_a_constant_source():
    n, t = 16, 0.07
    mesh = msfem.box((n, n))
    # sin·sin is an eigenvector of the bilinear elements, with this eigenvalue.
    rate = 12 * n**2 * (1 - np.cos(np.pi / n)) / (2 + np.cos(np.pi / n))
    ticks = np.linspace(0, 1, n + 1)

    def nodal_bump(x):
        return np.prod([np.interp(axis, ticks, np.sin(np.pi * ticks)) for axis in x], axis=0)

    problem = single(mesh, initial=bump, source=lambda x: 5 * nodal_bump(x))
    exact = (5 / rate + (1 - 5 / rate) * np.exp(-rate * t)) * bump(mesh.p)
    np.testing.assert_allclose(msfem.solve(problem, t, 1, space="fine")["u"], exact, atol=1e-10)

    rough = single(mesh, diffusion=msfem.media.inclusions((n, n)), source=1.0, initial=bump)
    model = msfem.discretize(rough, msfem.EdgeSpace(4))
    assert l2_error(model.solve(t, 1), model.solve(t, 50)) < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("name", BUILT_IN)
def test_one_factorisation_serves_the_run_and_the_next(name):
    class Counting(msfem.LocalSolver):
        count = 0

        def factorize(self, matrix):
            self.count += 1
            return msfem.LocalSolver.create("superlu").factorize(matrix)

    solver = Counting()
    problem = single(
        msfem.box((12, 12)), "allen-cahn", initial=bump, velocity=lambda x, t: (np.cos(t), t)
    )
    model = msfem.discretize(problem, msfem.FineSpace(solver=solver))
    model.solve(0.1, 40, integrator=name, accuracy=None)
    assert solver.count == 1
    model.solve(0.1, 40, integrator=name)
    assert (count := solver.count) <= 2  # the estimate in time takes longer steps
    model.solve(0.1, 40, integrator=name, initial={"u": 0.5})
    assert solver.count == count


@pytest.mark.slow
@pytest.mark.parametrize(  # up to 12, the basis is dependent
    ("n", "rate"), [(6, 1e6), (9, 1e6), (9, 1.1e6), (12, 1e6), (12, 1e7), (18, 1e6)]
)
def test_backward_euler_takes_steps_far_beyond_the_reaction_time(n, rate):
    problem = single(
        msfem.box((n, n)),
        lambda u, x: rate * (1 + x[0]) * (8 - u**3),
        initial=1.0,
        boundary=msfem.Neumann(),
    )
    solution = msfem.solve(problem, 1, 3, space=msfem.EdgeSpace(3), integrator="backward-euler")
    np.testing.assert_allclose(solution["u"], 2, rtol=1e-6)


@pytest.mark.parametrize("rate", [1e6, 1e9, 1e13])
def test_a_very_stiff_step_from_zero_does_not_stand_still(rate):
    def reaction(u):
        return rate * (8 - (1 + u[0]) ** 3), rate * (3e-9 * u[0] - u[1]), 0 * u[2]

    species = [msfem.Species(name, boundary=msfem.Neumann()) for name in "abc"]
    problem = msfem.Problem(msfem.box((6, 6)), species, reaction)
    solution = msfem.solve(problem, 1, 1, space="fine", integrator="backward-euler", accuracy=None)
    for name, expected in zip("abc", (1, 3e-9, 0), strict=True):
        np.testing.assert_allclose(solution[name], expected, rtol=1e-5)


@pytest.mark.parametrize("integrator", ["exponential-euler", "etdrk2", "etdrk4"])
def test_a_blow_up_whose_norm_overflows_first_is_named_as_one(integrator):
    problem = single(msfem.box((4, 4)), lambda u: u**2, initial=1e80)
    with pytest.raises(msfem.SolverError, match="'u' is no longer finite"):
        msfem.solve(problem, 1, 3, space="fine", integrator=integrator)


def test_a_step_without_a_solution_is_a_clear_error():
    problem = single(msfem.box((4, 4)), lambda u: u**2, initial=1.0, boundary=msfem.Neumann())
    with pytest.raises(msfem.SolverError, match="t = 0 to 1, Newton.*more steps"):
        msfem.solve(problem, 1, 1, space="fine", integrator="backward-euler")


@pytest.mark.parametrize("n", [8, 12, 16])
@pytest.mark.parametrize("contrast", [1, 1e4])
def test_the_exponential_is_stable_on_a_dependent_basis(n, contrast):
    kappa = msfem.media.inclusions((n, n), contrast)
    problem = single(msfem.box((n, n)), diffusion=kappa, source=1.0, initial=bump)
    assert msfem.discretize(problem, msfem.EdgeSpace(4)).dofs > (n - 1) ** 2
    ours, fine = (msfem.solve(problem, 0.07, 50, space=s) for s in (msfem.EdgeSpace(4), "fine"))
    assert l2_error(ours, fine) < 1e-4
