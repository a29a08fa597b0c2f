"""Orders with time-dependent data, and adaptive steps."""

import numpy as np
import pytest
from numpy import cos, sin
from support import bump, l2_error, orders, single, thorough

import msfem
from msfem.linalg.multifrontal import Multifrontal

MESH = msfem.box((12, 12))
GROWING = single(msfem.box((24, 24)), msfem.AllenCahn(0.1), initial=lambda x: 0.01 * bump(x))


@pytest.fixture(scope="module")
def converged():
    run = {"integrator": "etdrk4", "frames": 7, "accuracy": None}
    return msfem.solve(GROWING, 0.3, 980, space=msfem.EdgeSpace(3), sampling=None, **run)


def driven():
    """Bilinear in x, so the mesh adds no error; the data depend on time in every way."""

    def u(x, t):
        return (1 + x[0] + x[0] * x[1]) * sin(3 * t + 1)

    def reaction(v, x, t):
        return u(x, t) ** 2 - v**2

    def source(x, t):
        return 3 * (1 + x[0] + x[0] * x[1]) * cos(3 * t + 1) + t * (1 + x[1]) * sin(3 * t + 1)

    data = {"source": source, "velocity": lambda x, t: (t, 0), "initial": lambda x: u(x, 0)}
    return single(MESH, reaction, boundary=msfem.Dirichlet(u), **data), u(MESH.p, 1)


@pytest.mark.slow
@pytest.mark.parametrize("name", msfem.available("integrator"))
def test_the_declared_order_holds_with_time_dependent_data(name):
    (problem, exact), order = driven(), msfem.TimeIntegrator.create(name).order
    model = msfem.discretize(problem, "fine")
    # Enough steps for the slope to settle, and few enough to stay above the Krylov tolerance.
    counts = [n * {1: 64, 2: 32, 3: 32, 4: 16}[order] for n in (1, 2, 4)]
    runs = (model.solve(1, steps, integrator=name, frames=1, accuracy=None) for steps in counts)
    errors = [np.sqrt(np.mean((run["u"] - exact) ** 2)) for run in runs]
    if name == "imex-rk3":  # its stated limit with stiff data
        assert (orders(errors) > 1.8).all()
        assert errors[-1] < 1e-4
        return
    assert orders(errors) == pytest.approx(order, abs=0.1 * order)
    assert errors[-1] < 5 / counts[-1] ** order


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "tolerance"),
    [("exponential-euler", 1e-2), ("imex-euler", 1e-2), ("etdrk2", 1e-4), thorough("etdrk4", 1e-7)],
)
def test_adaptive_steps_meet_the_tolerance_with_few_factorisations(
    name, tolerance, converged, monkeypatch
):
    model, exact = msfem.discretize(GROWING, msfem.EdgeSpace(3), sampling=None), converged
    model.solve(0.3, 7, integrator="imex-euler", accuracy=None)  # factorises M before the count
    calls, factorize = [], Multifrontal.factorize
    monkeypatch.setattr(
        Multifrontal, "factorize", lambda *given: calls.append(1) or factorize(*given)
    )
    times = []
    solution = model.solve(
        0.3,
        tolerance=tolerance,
        accuracy=None,  # the check has factorisations of its own
        integrator=name,
        frames=7,
        observers=[lambda f: times.append(f.time)],
    )
    np.testing.assert_allclose(solution.times, exact.times, rtol=1e-14)
    assert max(l2_error(solution.at(t), exact.at(t)) for t in exact.times) < 5 * tolerance
    assert np.diff(times).max() > 7 * np.diff(times).min()
    assert len(calls) <= (12 if name == "imex-euler" else 2)


def test_adaptive_steps_find_a_source_that_switches_on_in_an_empty_domain():
    problem = single(MESH, source=lambda x, t: 1.0 * (t > 1 / 3), boundary={})
    solution = msfem.solve(problem, 1, tolerance=1e-4, space="fine", integrator="etdrk2")
    np.testing.assert_allclose(solution["u"], 2 / 3, rtol=1e-4)
    assert solution.steps < 200


@pytest.mark.slow
def test_adaptive_steps_stop_at_a_blow_up():
    problem = single(msfem.box((2, 2)), lambda u: u**2, initial=1, boundary={})
    with pytest.raises(msfem.SolverError, match=r"t = (0\.99|1\b)") as caught:
        msfem.solve(problem, 2, tolerance=1e-3, space="fine", integrator="etdrk4")
    np.testing.assert_allclose(caught.value.solution.at(0.9)["u"], 10, rtol=1e-3)
    with pytest.raises(msfem.InputError, match="either steps or tolerance"):
        msfem.solve(problem, 1, 10, tolerance=1e-3)
