"""The integrator and the control of a run whose steps are left to msfem."""

from typing import Any

from msfem.fem.query import Query
from msfem.timestepping.adaptive import AdaptiveSteps
from msfem.timestepping.doubling import StepDoubling
from msfem.timestepping.embedded import EmbeddedSteps
from msfem.timestepping.integrators.base import TimeIntegrator
from msfem.timestepping.integrators.imex_rk import ImexRK3
from msfem.timestepping.quasilinear_steps import QuasilinearSteps


def chosen_integrator(query: Query) -> TimeIntegrator:
    """Return the scheme to start with. It is explicit in the reaction, unless there are laws."""
    if query.laws:
        return TimeIntegrator.create("backward-euler" if query.keeps_bounds else "tr-bdf2")
    if query.keeps_bounds:
        return TimeIntegrator.create("exponential-euler")
    if query.is_linear and query.forcing.is_piecewise_linear():
        return TimeIntegrator.create("etdrk2")  # which is then exact
    return TimeIntegrator.create("imex-rk3")


def chosen_steps(
    query: Query,
    integrator: TimeIntegrator,
    is_named: bool,
    tolerance: float,
    frames: Any,
    halvings: int = 0,
) -> AdaptiveSteps:
    """Return steps for an `accuracy`, which is relative to the largest frame.

    Args:
        is_named: Whether the user named the integrator. The control is then step doubling.
    """
    is_embedded = isinstance(integrator, ImexRK3) and not is_named
    kind = QuasilinearSteps if query.laws else EmbeddedSteps if is_embedded else StepDoubling
    return kind(query.t_end, integrator, float(tolerance), frames, halvings, to_peak=True)
