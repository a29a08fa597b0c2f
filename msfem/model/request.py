"""The arguments of `Model.solve`, checked before any long work starts."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from msfem.arguments import (
    check_values,
    length_of,
    positive_number,
    real_array,
    unknown_name,
    whole_number,
)
from msfem.arrays import Array, scattered
from msfem.estimators.goal import Goal
from msfem.exceptions import InputError
from msfem.fem.equation import Equation
from msfem.fem.initial import initial_at_nodes
from msfem.fem.lookup import Lookup
from msfem.fem.mesh import FineMesh
from msfem.fem.nodal_reaction import NodalReaction
from msfem.limits import check_frames, check_steps
from msfem.multiscale.space import CoarseSpace
from msfem.problem.coefficients import Coefficient, check_fits, freeze
from msfem.problem.problem import Problem, Species, check_species
from msfem.problem.reactions.base import Reaction, as_reaction, rates, reads
from msfem.problem.reactions.formula import Formula
from msfem.results.export import SERIES, output_path
from msfem.results.observers import Flux, Probe
from msfem.results.watchers import Watchers
from msfem.timestepping.adaptive import AdaptiveSteps
from msfem.timestepping.clock import Clock, FixedSteps
from msfem.timestepping.integrators.base import TimeIntegrator
from msfem.timestepping.query import Query

_INFLOW_TIMES = 32  # at which a velocity is read on the boundary


def goal_of(
    accuracy: Any, chooses_space: bool, steps: Any, tolerance: Any, integrator: Any, monotone: bool
) -> Goal | None:
    """The goal; None if the check is off."""
    if accuracy is None:
        return None
    chooses_steps = steps is None and tolerance is None
    accuracy = positive_number(accuracy, "accuracy")
    return Goal(
        accuracy, chooses_space, chooses_steps, chooses_steps and integrator is None, monotone
    )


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
    check_steps(whole_number(steps, "steps"))
    return FixedSteps(t_end, chosen, steps, frames)


def span_of(t_end: Any, frames: Any, times: Any) -> tuple[Any, Any]:
    """The final time and the frames, which are an array of times if those were given."""
    if times is None:
        if frames is not None:
            check_frames(frames := whole_number(frames, "frames"))
        return t_end, frames
    if frames is not None:
        raise InputError("give either frames or times, not both")
    check_frames(length_of(times), "the number of times")
    listed = real_array(times, "times").copy()
    check_values(listed, "times", "non-negative")
    if listed.ndim != 1 or (np.diff(listed) <= 1e-10 * listed[1:]).any() or not listed[-1]:
        raise InputError("times must be a list of increasing times after t = 0")
    end = float(listed[-1]) if t_end is None else positive_number(t_end, "t_end")
    if listed[-1] > end * (1 + 1e-10):
        raise InputError(f"times reach {listed[-1]:g}, beyond t_end = {end:g}")
    return end, np.append(listed[(listed > 0) & (listed < end * (1 - 1e-10))], end)


def choices_of(
    space: CoarseSpace | None, sampling: float | None, clock: Clock, goal: Goal | None
) -> dict[str, Any]:
    """How the user said to run the query, for a checkpoint; None for what is left to msfem."""
    stepping = clock.tolerance if isinstance(clock, AdaptiveSteps) else clock.ticks
    return {
        "space": space,
        "sampling": sampling,
        "frames": clock.saves,
        "stepping": None if goal and goal.chooses_steps else stepping,
        "integrator": None if goal and goal.chooses_integrator else clock.integrator,
    }


def equations_of(equations: Sequence[Equation], source: Any, boundary: Any) -> list[Equation]:
    """The equations with these sources and boundary data, by species name."""
    names, result = [each.name for each in equations], []
    sources, walls = _by_name(source, "source", names), _by_name(boundary, "boundary", names)
    for equation in equations:
        name, changes = equation.name, {}
        if name in sources:
            changes["source"] = sources[name]
        if name in walls:
            changes["boundary"] = _with_new_data(equation.species, walls[name])
        if changes:
            check_species(species := replace(equation.species, **changes), equation.fine.mesh)
            equation = equation.with_data(species, new_walls=name in walls)
        result.append(equation)
    return result


def query_of(
    problem: Problem, equations: Sequence[Equation], t_end: float, initial: Any, reaction: Any
) -> Query:
    """The problem with these initial values and this reaction, where they are not None."""
    fine = equations[0].fine
    values = initial_values(equations, stated := _stated_initial(problem, fine, initial))
    chosen = problem.reaction if reaction is None else as_reaction(reaction, len(values))
    if isinstance(chosen, Formula):
        chosen = chosen.on_mesh(partial(Lookup, fine), fine.mesh.p)
    if chosen is not None:
        _try_reaction(chosen, values, fine)
        chosen = NodalReaction(chosen, fine, values, t_end) if reads(chosen, "x") else chosen
    return Query.of(equations, t_end, values, chosen, stated)


def warn_of_data(equations: Sequence[Equation], times: Array) -> None:
    """Warn of sources that the mesh misses, and of a flow into the domain that has no condition."""
    times = times[np.argsort(scattered(len(times)))]  # so that what starts late is soon seen
    for equation in equations:
        equation.warn_of_missed_source(times)
        equation.warn_of_inflow(times[:_INFLOW_TIMES])


def audience_of(observers: Any, output: Any, fine: FineMesh) -> Watchers:
    """The observers, and the series."""
    watchers = list(observers) if isinstance(observers, Iterable) else [observers]
    if not all(callable(each) and not isinstance(each, type) for each in watchers):
        raise InputError("observers must be a list of functions of a frame, such as [Mass()]")
    for each in watchers:
        if isinstance(each, Flux | Probe):
            each.check(fine)
    path = None if output is None else output_path(output, "output", SERIES)
    if path is not None:
        SERIES[path.suffix.lower()].check_libraries()
    return Watchers(watchers, path)


def initial_values(equations: Sequence[Equation], stated: Sequence[Coefficient]) -> list[Array]:
    """The nodal values of each species' frozen initial data."""
    return [
        initial_at_nodes(each.fine, value, each.species.label("initial"), each.capacity)
        for each, value in zip(equations, stated, strict=True)
    ]


def _stated_initial(problem: Problem, fine: FineMesh, initial: Any) -> list[Coefficient]:
    """The frozen data by species, from `initial` or else from the problem."""
    given, values = _by_name(initial, "initial", problem.names), []
    for species in problem.species:
        label = species.label("initial")
        value = freeze(given[species.name], label) if species.name in given else species.initial
        check_fits(value, label, fine.mesh, nodal=True)
        fine.warn_of_transposed(value, label)
        values.append(value)
    return values


def _by_name(given: Any, argument: str, names: Sequence[str]) -> Mapping[str, Any]:
    if not isinstance(given, Mapping | None):
        raise InputError(f"{argument} must be a dict by species name, as in {{{names[0]!r}: ...}}")
    for name in given or {}:
        if name not in names:
            raise unknown_name(f"species in {argument}:", name, names)
    return given or {}


def _with_new_data(species: Species, given: Any) -> Any:
    """Its boundary, in which the parts that are given have new data."""
    old, new = species.conditions, Species(species.name, boundary=given).conditions
    for part, condition in new.items():
        if type(condition) is not type(old.get(part)):
            has = ", ".join(f"{type(c).__name__} on {p or 'all of it'}" for p, c in old.items())
            raise InputError(
                f"a query can give the {species.label('boundary')} only new data, for the same "
                f"kinds of condition on the same parts: {has or 'none'}. For "
                f"{type(condition).__name__} on {part or 'all of it'}, state a new Problem"
            )
    return (old | new).get(None, old | new)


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
