"""The contract of a time integrator."""

from typing import Any

import numpy as np
from hypothesis import given

from msfem.arrays import Array
from msfem.fem.box import box
from msfem.model.model import Model, discretize
from msfem.problem.problem import Problem, Species
from msfem.reduction.system import System
from msfem.testing import closed_forms
from msfem.testing.closed_forms import Case
from msfem.testing.rules import require, require_close, rule
from msfem.testing.strategies import SEEDS, problems, seeded
from msfem.timestepping.integrators.base import TimeIntegrator

_ORDER_SLACK = 0.25
_FLOOR = 2e-8  # of the iterations behind `phi` and `linearize`; no order shows below it
# A stiff error may rest near ∂u/∂t over the lowest eigenvalue, until the steps resolve that.
_STIFF_FLOOR = 5e-3
_STEPS = (32, 64, 128)  # fewer are not yet asymptotic; the last is tried only if the order is low


def check_integrator(integrator: TimeIntegrator | str, examples: int = 8) -> None:
    """Check an integrator, and raise an `AssertionError` that names the rule it breaks.

    A step must leave `c` alone, return a new array and keep no state. Stiff diffusion must stay
    stable, a steady state of the boundary data must stay steady, and stiff data that change in time
    must converge. Without stiffness the declared order must hold: for nonlinear reactions, for
    systems, on a dependent basis, and where the reaction or any of the data depend on t.

    Examples:
        >>> from msfem import testing
        >>> class Unordered(msfem.TimeIntegrator):
        ...     def step(self, system, c, t, dt):
        ...         return c + system.solve(dt, dt * (system.load(c, t) - system.stiffness(c)))
        >>> testing.check_integrator(Unordered())
        Traceback (most recent call last):
        AssertionError: an integrator must declare its order
    """
    chosen = TimeIntegrator.create(integrator)
    order = getattr(chosen, "order", None)
    require(isinstance(order, int) and order > 0, "an integrator must declare its order")
    _check_steps(chosen)
    _check_stability(chosen, examples)
    with rule(
        "a steady state of the boundary data must stay steady; `system.boundary_load` is as stiff "
        "as A, and must be advanced together with it"
    ):
        case = closed_forms.steady_between_walls()
        error = _error(discretize(case.problem, case.space), case, chosen, 8)
        require(error < 1e-5, f"it moves by a relative {error:.1e}")
    for what, case in {
        "a reaction that depends on t": closed_forms.timed_reaction(),
        "a source that depends on t": closed_forms.timed_source(),
        "two coupled species that change sign": closed_forms.coupled_species(),
        "a nonlinear reaction, on a dependent basis": closed_forms.logistic_growth(),
        "boundary data and a velocity that depend on t": closed_forms.timed_boundary(0.02),
    }.items():
        with rule(f"the declared order is {chosen.order}, and must hold with {what}"):
            _check_order(chosen, case, chosen.order)
    with rule("it must converge with stiff diffusion and boundary data that depend on t"):
        _check_order(chosen, closed_forms.timed_boundary(100.0), 1, _STIFF_FLOOR)


def _check_steps(integrator: TimeIntegrator) -> None:
    """Call `step` as a run may: again, out of order, and on several systems of one size."""
    faults: list[str] = []

    class Probing(TimeIntegrator):
        order = 1

        def step(self, system: System, c: Array, t: float, dt: float) -> Array:
            try:
                _probe(integrator, system, c, t, dt)
            except AssertionError as error:
                faults.append(str(error))
            return c.copy()

    for kappa in (0.1, 1.0):
        species = Species("u", diffusion=kappa, initial=lambda x: np.sin(np.pi * x).prod(axis=0))
        model = discretize(Problem(box((4, 4)), [species], lambda u: -u * u), "fine")
        model.solve(0.01, 1, integrator=Probing(), frames=1, accuracy=None)
        require(not faults, faults[0] if faults else "")


def _probe(integrator: TimeIntegrator, system: System, c: Array, t: float, dt: float) -> None:
    with rule("a step must return an array shaped like c"):
        first = integrator.step(system, given := c.copy(), t, dt)
        require(isinstance(first, np.ndarray) and first.shape == c.shape)
    require(np.array_equal(given, c), "a step must not change c")
    expected, state = first.copy(), _state(integrator)
    with rule("each step must return a new array"):
        integrator.step(system, c / 2, t + dt, dt / 2)
        require(np.array_equal(first, expected))
    with rule("a step must depend on its arguments alone, and keep no state"):
        changed = [name for name, value in _state(integrator).items() if state.get(name) != value]
        require(not changed, f"it changes the attributes {changed}")
        require_close(integrator.step(system, c.copy(), t, dt), expected, 1e-7)


def _state(integrator: TimeIntegrator) -> dict[str, Any]:
    return {
        name: value.tobytes() if isinstance(value, np.ndarray) else repr(value)
        for name, value in vars(integrator).items()
    }


def _check_stability(integrator: TimeIntegrator, examples: int) -> None:
    def grows(problem: Problem, steps: int, seed: int) -> None:
        start = {"u": np.random.default_rng(seed).normal(size=problem.mesh.p.shape[1])}
        with rule("stiff diffusion must stay stable"):
            run = discretize(problem, "fine").solve(
                0.1 * steps, steps, integrator=integrator, initial=start, frames=1, accuracy=None
            )
            before, after = (np.linalg.norm(run.at(t)["u"]) for t in run.times)
            require(after < 2 * before, f"u grows {after / before:.1e} times")

    # Many steps, to show a growth of a few percent in each.
    grows(Problem(box((6, 6)), [Species("u", diffusion=1e3)]), 50, 0)

    @seeded(examples)
    @given(problems(), SEEDS)
    def holds(case: tuple[Problem, Any], seed: int) -> None:
        grows(case[0], 3, seed)

    holds()


def _check_order(integrator: TimeIntegrator, case: Case, order: int, floor: float = _FLOOR) -> None:
    model, errors = discretize(case.problem, case.space, sampling=None), []
    for steps in _STEPS:
        errors.append(_error(model, case, integrator, steps))
        if errors[-1] < floor:
            return
        if len(errors) > 1 and errors[-1] < min(0.1, errors[-2] * 2 ** (_ORDER_SLACK - order)):
            return
    require(False, f"halving the step took the error from {errors[-2]:.1e} to {errors[-1]:.1e}")


def _error(model: Model, case: Case, integrator: TimeIntegrator, steps: int) -> float:
    """Return the relative error in the maximum norm over four frames, as at one it may cancel."""
    run = model.solve(1.0, steps, integrator=integrator, frames=4, accuracy=None)
    exact = [case.exact(run.mesh.p, t) for t in run.times]
    pairs = zip(run.times, exact, strict=True)
    miss = np.max([np.abs(np.array([*run.at(t).values()]) - u).max() for t, u in pairs])
    return float(miss / np.abs(exact).max())
