"""The adjoint sweep: back through the steps of a run, from its readings to its start."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from msfem.adjoint.graph import StepGraph, not_differentiable
from msfem.adjoint.sensitivities import Sensitivities
from msfem.arrays import Array
from msfem.exceptions import SolverError
from msfem.fem.breaks import Breaks
from msfem.reduction.quasilinear import system_of
from msfem.reduction.reconstruction import Probes
from msfem.results.observations import Readings
from msfem.saving.fingerprint import is_library
from msfem.timestepping.controller import State
from msfem.timestepping.fixed import PRECISE, FixedSteps, TimeSteps
from msfem.timestepping.integrate import FinishedRun
from msfem.timestepping.integrators.base import TimeIntegrator
from msfem.timestepping.pseudo_transient import PseudoTransient

_STATES_KEPT = (32, 4096)  # on each level of checkpoints: of the fine mesh, and of a coarse space
_ROUNDING = 1e-5  # the share of M that rounding in γA may reach, where A is singular
_SETTLED, _MOST_STEPS = 1e-7, 200


class Misfit:
    """Compares the frames of a run with the readings, and adds up the misfit."""

    def __init__(self, found: Sensitivities, readings: Readings) -> None:
        self._found, self._readings, self.total = found, readings, 0.0
        self._probes = Probes(found.system.reconstruction, readings.located)

    def backward(self, t: float, c: Array, is_initial: bool = False) -> Array:
        """Count the frame at time t, and return the derivative by its state c."""
        system, readings = self._found.system, self._readings
        if not len(rows := readings.rows_at(t)):
            return np.zeros_like(c)
        layout = system.reconstruction
        u = self._probes.values(layout, t if is_initial else np.inf, system.coefficients(c, t))
        residuals = readings.residuals(u, rows)
        self.total += float((residuals**2).sum()) / 2
        loads = (residuals * readings.weights[rows]).sum(axis=0)
        if is_initial:  # that frame is the data itself, not its projection
            nodal = loads @ readings.located.matrix(layout.fine.node_count)
            for own, total, equation in zip(
                nodal, self._found.initial, system.query.equations, strict=True
            ):
                own[equation.boundary.fixed] = 0.0
                total += own
            return np.zeros_like(c)
        weights = np.concatenate([a @ b for a, b in zip(loads, self._probes.matrices, strict=True)])
        self._found.add_coefficients(weights := system.without_lifts(weights), t)
        return weights


def sensitivities(run: FinishedRun, readings: Readings) -> tuple[float, Sensitivities]:
    """Return a run's misfit and its derivatives."""
    if run.controller.is_steady:
        misfit = Misfit(found := Sensitivities(run.system), readings)
        _steady(found, run, misfit.backward(0.0, run.last.c))
        return misfit.total, found
    controller, breaks, count = _steps_of(run)
    # The full load, since an interpolation that is right for R need not be so for its derivative.
    model = replace(run.system.model, deim=None)
    system = system_of(model, run.system.query, PRECISE, breaks, run.system)
    misfit, c = (
        Misfit(found := Sensitivities(system), readings),
        system.projected(system.query.start),
    )
    sweep = _Sweep(found, controller, misfit)
    found.add_start(sweep.backward(_Point(State(c), 0.0), count, np.zeros_like(c)), c)
    misfit.backward(0.0, c, is_initial=True)
    return misfit.total, found


def _steps_of(run: FinishedRun) -> tuple[TimeSteps, Breaks, int]:
    """Return a controller for the run's steps, its breaks, and their number."""
    (system, controller, last), query = run, run.system.query
    assert isinstance(controller, TimeSteps)
    is_exact = controller.may_be_exact(query) and last.control.is_exact and not query.has_flow
    if not (is_exact and query.forcing.is_piecewise_linear()):
        return controller.repeated(last), system.breaks, last.steps
    # Any steps then give the same, so they go from one frame or break to the next.
    breaks = Breaks.of(query.t_end, system.breaks.times, controller.times)
    steps = FixedSteps(query.t_end, controller.integrator, 1, controller.times)
    return steps, breaks, 1 + len(breaks.within(0.0, query.t_end))


class _Point(NamedTuple):
    state: State
    frozen_at: float


class _Call(NamedTuple):
    """One step of the integrator, with its values, and the system's settings during it."""

    t: float
    dt: float
    graph: StepGraph
    values: list[Array]
    result: Array
    frozen_at: float
    anchor: float


class _Recorder(TimeIntegrator):
    """Takes the steps of another integrator by their graphs, and keeps those."""

    def __init__(self, integrator: TimeIntegrator) -> None:
        self.integrator, self.calls = integrator, list[_Call]()
        vars(self)["order"] = getattr(integrator, "order", 1)

    def step(self, system: Any, c: Array, t: float, dt: float) -> Array:
        graph = StepGraph(self.integrator, t, dt)
        result, values = graph.forward(system, c)
        if not is_library(type(self.integrator).__module__):
            true = self.integrator.step(system, c.copy(), t, dt)
            if (system.norms(result - true) > 1e3 * PRECISE * system.norms(true)).any():
                raise not_differentiable(self.integrator, "its step is not linear")
        self.calls.append(
            _Call(t, dt, graph, values, result, system.frozen_at, system.shifts.anchor)
        )
        return result


class _Sweep:
    """Reverses steps with nested checkpoints (Griewank, 1992), so that few states are kept."""

    def __init__(self, found: Sensitivities, controller: TimeSteps, misfit: Misfit) -> None:
        self._found, self._system = found, found.system
        self._controller, self._misfit = controller, misfit

    def backward(self, start: _Point, count: int, weights: Array) -> Array:
        """Return the derivative by a state, from the `weights` of that `count` steps later."""
        if count == 1:
            return self._step_back(start, weights)
        stride = -(-count // _STATES_KEPT[not self._system.model.is_whole_mesh])
        points, state = [start], start.state
        self._system.freeze(start.frozen_at)
        for step in range(1, (count - 1) // stride * stride + 1):
            state = self._controller.attempt(self._system, state)
            if step % stride == 0:
                points.append(_Point(state._replace(frames=()), self._system.frozen_at))
        while points:
            steps = min(stride, count - stride * (len(points) - 1))
            weights = self.backward(points.pop(), steps, weights)
        return weights

    def _step_back(self, start: _Point, weights: Array) -> Array:
        recording = copy.copy(self._controller)
        recorder = recording.integrator = _Recorder(recording.integrator)
        self._system.freeze(start.frozen_at)
        state = recording.attempt(self._system, start.state)
        # A frame within the step is the result of calls of its own, which begin at the same start.
        by_result = {id(state.c): weights}
        for t, c in state.frames:
            by_result[id(c)] = by_result.get(id(c), 0.0) + self._misfit.backward(t, c)
        total = carried = np.zeros_like(weights)
        for call in reversed(recorder.calls):
            with self._as_during(call, recorder.order):
                carried = carried + by_result.get(id(call.result), 0.0)
                carried = call.graph.backward(self._found, call.values, carried)
            if call.t == start.state.t:
                total, carried = total + carried, np.zeros_like(weights)
        return total

    @contextmanager
    def _as_during(self, call: _Call, order: int) -> Iterator[None]:
        system = self._system
        system.freeze(call.frozen_at)
        with system.stepping(call.t, call.dt, order), system.shifts.aside(call.anchor):
            yield


def _steady(found: Sensitivities, run: FinishedRun, weights: Array) -> None:
    """Count A c = f(c), and what the way from the initial values to c has conserved.

    Implicit steps from c to c lead the adjoint to ℓ, where ℓᵀM c is conserved; mostly ℓ = 0. The
    adjoint of the steady equation is the integral of the rest over that time.
    """
    system, c = found.system, run.last.c
    linearization = system._step_linearization(c, 0.0, shift := _long_step(run))
    excess = system._storage_jacobian(c, 0.0)

    def stored(adjoint: Array) -> Array:
        return system.mass(adjoint) + (0.0 if excess is None else adjoint @ excess)

    def settle(load: Array) -> tuple[Array, Array]:
        first = latest = total = linearization.solve(shift, load, transposed=True)
        for count in range(2, _MOST_STEPS):
            before, latest = (
                latest,
                linearization.solve(shift, stored(latest), transposed=True),
            )
            total = total + latest
            if system.norms(latest - before).max() <= _SETTLED * system.norms(first).max():
                return latest, shift * (total - count * latest)
        raise SolverError("the steady state has no derivative, as it is not isolated or not stable")

    conserved = settle(weights)[0]
    adjoint = settle(weights - stored(conserved))[1]  # again, as the first sum has cancelled
    start = system.projected(system.query.start)
    found.add_stiffness(-adjoint, c)
    found.add_load(adjoint, c, 0.0, 0.0)
    found.add_start(found.add_stored(-conserved, start, c, (0.0, 0.0))[0], start)


def _long_step(run: FinishedRun) -> float:
    """Return a step that outlasts the way to the steady state, unless rounding forbids it."""
    assert isinstance(run.controller, PseudoTransient)
    longest = 100 * max(run.last.t, run.controller.horizon)
    rate = run.controller.rounding_rate(run.system)
    return min(longest, _ROUNDING / rate) if rate else longest
