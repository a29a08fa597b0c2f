"""The time loop, and the state that it advances."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from msfem.arrays import Array
from msfem.exceptions import SolverError
from msfem.reduction.reduced_system import ReducedSystem
from msfem.timestepping.controller import State, StepController

# Steps between validations, each of which costs a pass over the fine mesh.
_FIRST_WINDOW, _LONGEST_WINDOW = 16, 512
_FEWEST_TICKS = 8  # a short run of equal steps would otherwise be validated after each
_MOST_PENDING = 20_000_000  # numbers, in the states that await a validation


class FinishedRun(NamedTuple):
    """A run that has reached its `last` state."""

    system: ReducedSystem
    controller: StepController
    last: State


def integrate(
    system: ReducedSystem, controller: StepController, state: State, fewest_ticks: int = 0
) -> Iterator[list[State]]:
    """Advance from `state` to the end, and yield the states of the steps that stand, in batches.

    A step is undone in two ways. The controller rejects one whose local error is too large. And a
    system that approximates its right side is validated on the fine mesh after a window of steps:
    if that fails, it mends the approximation, and the whole window is taken again. The window
    grows while validations pass. A run can resume from the last state of any batch.

    Args:
        fewest_ticks: The least that a window spans, for a run that needs few validations.
    """
    validated, pending, hyper = state, list[State](), system.hyper_reduction
    window, rates = state.window, system.rates()
    while not controller.is_finished(validated):
        try:
            steps, state = state.steps, controller.attempt(system, state)
        except SolverError:
            # A failure counts only once it has happened without hyper-reduction.
            if hyper is None or not hyper.suspend(state.t):
                yield from [pending] if pending else []
                raise
        else:
            if state.steps == steps:  # rejected
                continue
            pending.append(state._replace(rates=rates))
            if not _is_due(system, controller, validated, pending, window, fewest_ticks):
                continue
            if system.validate(state.c, state.t):
                # A validation may take cells off the full load, which is dearer than it is.
                growth = 2 if hyper and hyper.load.is_full.any() else 8
                window = min(growth * window, _LONGEST_WINDOW)
                validated = pending[-1]._replace(window=window, settings=system.settings())
                yield [*pending[:-1], validated]
            else:
                window = max(1, len(pending) // 2)
        state, pending, rates = validated, [], system.rates()
        system.freeze(validated.settings["frozen_at"])


def initial_state(
    system: ReducedSystem,
    controller: StepController,
    c: Array,
    window: int = _FIRST_WINDOW,
    control: dict[str, Any] | None = None,
) -> State:
    """Return the validated state at t = 0; with a saved `control`, if one is given."""
    rates = system.rates()
    system.validate(c, 0.0)
    state = controller.resume(system, c, control) if control else controller.start(system, c)
    return state._replace(window=window, settings=system.settings(), rates=rates)


def resumed_state(
    system: ReducedSystem,
    controller: StepController,
    own: Array,
    control: dict[str, Any],
    settings: dict[str, Any],
) -> State:
    """Return the state that `saved_state` has described, and set the system to it."""
    t = control.get("t") or controller.time(control["tick"])
    system.restore(settings, c := system.state_of(own, t), t)
    state = controller.resume(system, c, control)
    return state._replace(window=settings["length"], settings=settings, rates=system.rates())


def saved_state(
    system: ReducedSystem, controller: StepController, state: State
) -> tuple[Array, dict[str, Any], dict[str, Any]]:
    """Return a state as the coefficients of the bases, and two dicts in JSON's types.

    The vector c itself would not do, as it depends on how the lifts were orthogonalised.
    """
    own = system.own_part(state.c, state.t)
    control = {"tick": state.tick, "steps": state.steps} | controller.saved(state)
    return own, control, dict(state.settings) | {"length": state.window}


def frames_of(
    system: ReducedSystem, controller: StepController, c: Array, window: int = 0
) -> Iterator[Array]:
    """Yield the coefficients of each frame after t = 0, in a run from c that nobody watches.

    Args:
        window: The least number of steps between validations, if it is not the usual one.
    """
    start = initial_state(system, controller, c, window or _FIRST_WINDOW)
    for states in integrate(system, controller, start, window):
        for state in states:
            yield from (system.coefficients(c, t) for t, c in state.frames)


def _is_due(
    system: ReducedSystem,
    controller: StepController,
    validated: State,
    pending: list[State],
    window: int,
    fewest_ticks: int,
) -> bool:
    """Return whether the pending steps end a window."""
    if controller.is_ahead(pending[-1]):
        return False
    if not system.fewest_validations:
        return True
    latest, hyper = pending[-1], system.hyper_reduction
    if hyper:
        with np.errstate(all="ignore"):
            hyper.watch(latest.t)
    span = max(fewest_ticks, _FEWEST_TICKS, controller.ticks // system.fewest_validations)
    left = controller.ticks - validated.tick
    return (
        latest.tick - validated.tick >= (span if left >= 1.5 * span else left)  # no short last one
        or len(pending) >= min(window, _MOST_PENDING // len(latest.c))
        or bool(hyper and hyper.is_alarmed)
    )
