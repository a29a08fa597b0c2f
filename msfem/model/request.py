"""The arguments of `Model.solve`, checked before any long work starts."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from msfem.arguments import positive_number, unknown_name
from msfem.arrays import Array
from msfem.checking.goal import Goal
from msfem.exceptions import InputError
from msfem.fine.equation import Equation
from msfem.fine.mesh import FineMesh
from msfem.integrators.base import TimeIntegrator
from msfem.problem.coefficients import check_fits, freeze
from msfem.problem.problem import Problem
from msfem.reactions.base import Reaction, as_reaction, rates
from msfem.results.audience import Audience
from msfem.results.export import SERIES, output_path
from msfem.spaces.base import CoarseSpace
from msfem.stepping.adaptive import AdaptiveSteps
from msfem.stepping.clock import Clock, FixedSteps
from msfem.stepping.query import Query


def goal_of(
    accuracy: Any, chooses_space: bool, steps: Any, tolerance: Any, integrator: Any
) -> Goal | None:
    """The goal; None if the check is off."""
    if accuracy is None:
        return None
    chooses_steps = steps is None and tolerance is None
    accuracy = positive_number(accuracy, "accuracy")
    return Goal(accuracy, chooses_space, chooses_steps, chooses_steps and integrator is None)


def clock_of(
    t_end: Any, steps: Any, tolerance: Any, integrator: Any, frames: Any, goal: Goal | None
) -> Clock:
    """Fixed or adaptive steps, whichever was asked for."""
    named = None if integrator is None else TimeIntegrator.create(integrator)
    if goal is not None and goal.chooses_steps:
        return goal.first_clock(t_end, named, frames)
    if (steps is None) == (tolerance is None):
        raise InputError("give either steps or tolerance, or else an accuracy to choose steps by")
    chosen = named or TimeIntegrator.create("exponential-euler")
    if steps is None:
        return AdaptiveSteps(t_end, chosen, tolerance, frames)
    return FixedSteps(t_end, chosen, steps, frames)


def choices_of(
    space: CoarseSpace | None, sampling: float | None, clock: Clock, goal: Goal | None
) -> dict[str, Any]:
    """How the user said to run the query, for a checkpoint; None for what is left to msfem."""
    stepping = clock.tolerance if isinstance(clock, AdaptiveSteps) else clock.ticks
    return {
        "space": space,
        "sampling": sampling,
        "frames": clock.frames,
        "stepping": None if goal and goal.chooses_steps else stepping,
        "integrator": None if goal and goal.chooses_integrator else clock.integrator,
    }


def query_of(
    problem: Problem, equations: Sequence[Equation], t_end: float, initial: Any, reaction: Any
) -> Query:
    """The problem with these initial values and this reaction, where they are not None."""
    fine = equations[0].fine
    values = initial_values(problem, fine, {} if initial is None else initial)
    chosen = problem.reaction if reaction is None else as_reaction(reaction, len(values))
    if chosen is not None:
        _try_reaction(chosen, values, fine)
    return Query.of(equations, t_end, values, chosen)


def audience_of(observers: Any, output: Any) -> Audience:
    """The observers, and the series."""
    watchers = list(observers) if isinstance(observers, Iterable) else [observers]
    if not all(callable(each) and not isinstance(each, type) for each in watchers):
        raise InputError("observers must be a list of functions of a frame, such as [Mass()]")
    path = None if output is None else output_path(output, "output", SERIES)
    if path is not None:
        SERIES[path.suffix.lower()].check_libraries()
    return Audience(watchers, path)


def initial_values(problem: Problem, fine: FineMesh, given: Mapping[str, Any]) -> list[Array]:
    """Nodal values by species, from `given` or else from the problem."""
    if not isinstance(given, Mapping):
        raise InputError(
            f"initial must be a dict by species name, as in {{{problem.names[0]!r}: 0}}"
        )
    for name in given:
        if name not in problem.names:
            raise unknown_name("species in initial:", name, problem.names)
    values = []
    for species in problem.species:
        label = species.label("initial")
        value = freeze(given[species.name], label) if species.name in given else species.initial
        check_fits(value, label, problem.mesh, nodal=True)
        values.append(fine.interpolate(value, label))
    return values


def _try_reaction(reaction: Reaction, initial: list[Array], fine: FineMesh) -> None:
    """Call the reaction at a few nodes, so that a mistake in it shows at once."""
    nodes = np.linspace(0, fine.node_count - 1, len(initial) + 6).astype(int)
    try:
        with np.errstate(all="ignore"):
            rates(
                reaction, np.array([values[nodes] for values in initial]), fine.mesh.p[:, nodes], 0
            )
    except InputError:
        raise
    except (IndexError, TypeError, ValueError) as error:
        raise InputError(
            f"reaction failed for u of shape ({len(initial)}, {len(nodes)}); it must work point "
            f"by point on {len(initial)} species, at any points: {error!r}"
        ) from error
