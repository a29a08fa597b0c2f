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
from msfem.exceptions import InputError, warn
from msfem.fem.equation import Equation
from msfem.fem.initial import initial_at_nodes
from msfem.fem.lookup import Lookup
from msfem.fem.mesh import FineMesh
from msfem.fem.nodal_reaction import NodalReaction
from msfem.fem.query import Query
from msfem.fem.tensors import diagonal
from msfem.limits import check_frames, check_steps
from msfem.model.goal import Goal
from msfem.problem.coefficients import Coefficient, check_fits, freeze
from msfem.problem.problem import Problem, Species, check_species
from msfem.problem.reactions.base import (
    Reaction,
    as_reaction,
    rates,
    reads,
    trial_rates,
    with_sound_jacobian,
)
from msfem.problem.reactions.formula import Formula
from msfem.results.export import SERIES, output_path
from msfem.results.observers import Flux, Probe
from msfem.results.watchers import Watchers
from msfem.timestepping.adaptive import AdaptiveSteps
from msfem.timestepping.controller import StepController
from msfem.timestepping.doubling import StepDoubling
from msfem.timestepping.fixed import FixedSteps, TimeSteps
from msfem.timestepping.integrators.base import TimeIntegrator
from msfem.timestepping.integrators.euler import BackwardEuler
from msfem.timestepping.integrators.tr_bdf2 import TRBDF2

_INFLOW_TIMES = 32  # at which a velocity is read on the boundary


def goal_of(accuracy: Any, chooses_steps: bool, integrator: Any, keeps_bounds: bool) -> Goal | None:
    """Return the goal of a run that stays on its space; None if it is not to be checked."""
    if accuracy is None:
        return None
    choices = chooses_steps, chooses_steps and integrator is None
    return Goal(positive_number(accuracy, "accuracy"), None, *choices, keeps_bounds)


def controller_of(
    query: Query, steps: Any, tolerance: Any, integrator: Any, frames: Any, goal: Goal | None
) -> TimeSteps:
    """Return equal or adaptive steps, whichever were asked for."""
    t_end, named = query.t_end, None if integrator is None else TimeIntegrator.create(integrator)
    if query.laws and not isinstance(named, BackwardEuler | TRBDF2 | None):
        raise InputError(
            f"a Nonlinear problem needs implicit steps, so integrator {integrator!r} cannot serve. "
            "Leave it out, or take `backward-euler` or `tr-bdf2`"
        )
    if goal is not None and goal.chooses_steps:
        return goal.first_steps(query, named, frames)
    if (steps is None) == (tolerance is None):
        raise InputError("give either steps or tolerance, or else an accuracy to choose steps by")
    chosen = named or TimeIntegrator.create("backward-euler" if query.laws else "exponential-euler")
    if steps is None:
        return StepDoubling(t_end, chosen, tolerance, frames)
    check_steps(whole_number(steps, "steps"))
    return FixedSteps(t_end, chosen, steps, frames)


def span_of(t_end: Any, frames: Any, times: Any) -> tuple[float, Any]:
    """Return the final time and the frames, which are an array of times if those were given."""
    if times is None:
        if frames is not None:
            check_frames(frames := whole_number(frames, "frames"))
        return positive_number(t_end, "t_end"), frames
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


def choices_of(controller: StepController, goal: Goal | None) -> dict[str, Any]:
    """Return how the user said to step, for a checkpoint; None for what is left to msfem."""
    if not isinstance(controller, TimeSteps):
        return {"stepping": "steady"}
    stepping = controller.tolerance if isinstance(controller, AdaptiveSteps) else controller.ticks
    return {
        "frames": controller.saves,
        "stepping": None if goal and goal.chooses_steps else stepping,
        "integrator": None if goal and goal.chooses_integrator else controller.integrator,
    }


def equations_of(equations: Sequence[Equation], given: Mapping[str, Any]) -> list[Equation]:
    """Return the equations with other arguments of their species, each as a dict by name."""
    names, result = [each.name for each in equations], []
    given = {argument: _by_name(own, argument, names) for argument, own in given.items()}
    for old in equations:
        changes = {argument: own[old.name] for argument, own in given.items() if old.name in own}
        if "boundary" in changes:
            changes["boundary"] = _with_new_data(old.species, changes["boundary"])
        if changes:
            check_species(species := replace(old.species, **changes), old.fine.mesh)
        if changes.keys() - {"source", "boundary"}:
            result.append(_still_mobile(old, Equation(old.fine, species)))
        else:
            result.append(old.with_data(species, "boundary" in changes) if changes else old)
    return result


def query_of(
    problem: Problem,
    equations: Sequence[Equation],
    t_end: float,
    initial: Any,
    reaction: Any,
    breaks: Any = None,
) -> Query:
    """Return the problem with these initial values and this reaction, unless they are None."""
    fine = equations[0].fine
    values = initial_values(equations, stated := _stated_initial(problem, fine, initial))
    chosen = problem.reaction if reaction is None else as_reaction(reaction, len(values))
    if isinstance(chosen, Formula):
        chosen = chosen.on_mesh(partial(Lookup, fine), fine.mesh.p)
    if chosen is not None:
        chosen = _tried(chosen, values, fine)
        chosen = NodalReaction(chosen, fine, values, t_end) if reads(chosen, "x") else chosen
    return Query.of(equations, t_end, values, chosen, stated, _breaks_of(breaks))


def warn_of_data(equations: Sequence[Equation], times: Array) -> None:
    """Warn of a late `Series`, a source that the mesh misses, and an inflow with no condition."""
    times = times[np.argsort(scattered(len(times)))]  # so that what starts late is soon seen
    for equation in equations:
        for label, series in equation.series():
            if series.times[0] > 0 and series.values[0]:
                warn(
                    f"the Series in the {label} starts at t = {series.times[0]:g}, and has its "
                    f"first value, {series.values[0]:g}, before that too. Give it a value at t = 0"
                )
        equation.warn_of_missed_source(times)
        equation.warn_of_inflow(times[:_INFLOW_TIMES])


def watchers_of(observers: Any, output: Any, fine: FineMesh) -> Watchers:
    """Return the observers and the series, checked."""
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


def require_constant(query: Query) -> None:
    """Refuse data that vary in time, as they have no steady state."""
    varying = [
        each.species.label(name) for each in query.equations for name in each.time_dependent_data()
    ]
    varying += [term.law.label for term in query.laws if term.law.varies]
    if varying or _reaction_varies(query):
        raise InputError(
            f"the {(varying or ['reaction'])[0]} depends on the time t, so there is no steady "
            "state. Give it as a function without t, or follow it in time with `solve`"
        )


def initial_values(equations: Sequence[Equation], stated: Sequence[Coefficient]) -> list[Array]:
    """Return the nodal values of each species' frozen initial data."""
    return [
        initial_at_nodes(each.fine, value, each.species.label("initial"), each.capacity)
        for each, value in zip(equations, stated, strict=True)
    ]


def _breaks_of(breaks: Any) -> list[Array]:
    if breaks is None or not length_of(breaks):
        return []
    times = real_array(breaks, "breaks")
    check_values(times, "breaks", "finite")
    if times.ndim != 1:
        raise InputError(f"breaks must be a list of times, not {breaks!r}")
    return [times]


def _stated_initial(problem: Problem, fine: FineMesh, initial: Any) -> list[Coefficient]:
    """Return the frozen data by species, from `initial` or else from the problem."""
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
    """Return a species' boundary, in which the parts that are given have new data."""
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


def _still_mobile(old: Equation, new: Equation) -> Equation:
    """Return the new equation, and refuse a diffusion that has become zero somewhere."""
    before, after = (diagonal(each.diffusion).any(axis=(0, 2)) for each in (old, new))
    if (lost := before & ~after).any():
        x = old.fine.centres[:, lost.argmax()].round(6).tolist()
        raise InputError(
            f"the new {new.species.label('diffusion')} must be positive wherever the model's own "
            f"is, but is zero at x = {x}. For a species that is immobile there, state a new Problem"
        )
    return new


def _reaction_varies(query: Query) -> bool:
    """Return whether R changes with t. One that takes t may ignore it, so it is tried."""
    if query.reaction is None or not reads(query.reaction, "t"):
        return False
    start, x = np.array(query.initial), query.equations[0].fine.mesh.p
    u = start + 0.37 * (np.ptp(start) or 1.0) * (np.arange(start.shape[1]) % 2)
    at = partial(trial_rates, query.reaction, u, x.copy())
    first = at(0.0)
    return any(not np.array_equal(at(t), first, True) for t in 10 ** (24 * scattered(97) - 12))


def _tried(reaction: Reaction, initial: list[Array], fine: FineMesh) -> Reaction:
    """Return the reaction after a call at a few nodes, so that a mistake in it shows at once."""
    nodes = np.linspace(0, fine.node_count - 1, len(initial) + 6).astype(int)
    try:
        u, x = np.array([values[nodes] for values in initial]), fine.mesh.p[:, nodes]
        with np.errstate(all="ignore"):
            rates(reaction, u.copy(), x, 0)
    except InputError:
        raise
    except (IndexError, TypeError, ValueError) as error:
        raise InputError(
            f"reaction failed for u of shape ({len(initial)}, {len(nodes)}); it must work point "
            f"by point on {len(initial)} species, at any points: {error!r}"
        ) from error
    # Off the initial values, where R often has a corner.
    sizes = np.array([[np.ptp(own) or np.abs(own).max() or 1.0] for own in initial])
    return with_sound_jacobian(reaction, u + sizes * scattered(u.size).reshape(u.shape) / 2, x)
