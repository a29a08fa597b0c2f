"""One step of any integrator, as a list of operations that can be differentiated.

An integrator only adds up multiples of what it gets from its `System`. So it is run once on a
stand-in, which answers each request with a new unit vector. The argument of a request then shows
the combination of earlier results that it is.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import numpy as np
from scipy.sparse.linalg import LinearOperator

from msfem.adjoint import operations as op
from msfem.adjoint.sensitivities import Sensitivities
from msfem.arrays import Array
from msfem.exceptions import InputError
from msfem.reduction.reduced_system import ReducedSystem
from msfem.reduction.system import System
from msfem.timestepping.integrators.base import TimeIntegrator

_MOST_RESULTS = 256  # in one step; `etdrk4` has 35


class _Node(NamedTuple):
    operation: op.Operation
    inputs: Sequence[Array]  # each as a combination of the step's start and the results so far
    results: slice


class StepGraph:
    """The step of an integrator from t to t + `dt`. Its start is value 0."""

    def __init__(self, integrator: TimeIntegrator, t: float, dt: float) -> None:
        tracer = _Tracer()
        try:
            self._result = integrator.step(cast(System, tracer), tracer.unit(0), t, dt)
        except AttributeError as error:
            raise not_differentiable(integrator, f"it uses `{error.name}`") from None
        self._nodes = tracer.nodes
        combinations = [self._result, *(each for node in self._nodes for each in node.inputs)]
        if any(each[-1] for each in combinations):
            raise not_differentiable(integrator, "its step is not linear")

    def forward(self, system: ReducedSystem, c: Array) -> tuple[Array, list[Array]]:
        """Return the state after the step from c, and all values on the way."""
        values = [c]
        for operation, inputs, _ in self._nodes:
            values += operation.forward(system, [_combined(each, values) for each in inputs])
        return _combined(self._result, values), values

    def backward(self, found: Sensitivities, values: list[Array], weights: Array) -> Array:
        """Return the derivative by the start, from the `weights` of the state after the step."""
        totals = [factor * weights for factor in self._result[: len(values)]]
        for operation, inputs, results in reversed(self._nodes):
            if not any(each.any() for each in totals[results]):
                continue
            given = [_combined(each, values) for each in inputs], values[results], totals[results]
            for factors, own in zip(inputs, operation.backward(found, *given), strict=True):
                for k in np.flatnonzero(factors):
                    totals[k] += factors[k] * own
        return totals[0]


def not_differentiable(integrator: TimeIntegrator, cause: str) -> InputError:
    """Return the error for an integrator that does more than add up what its system gives."""
    return InputError(
        f"gradient cannot differentiate the integrator {integrator!r}, as {cause}. A step may only "
        "add up multiples of c and of what the methods of its System return"
    )


def _combined(factors: Array, values: list[Array]) -> Array:
    total = np.zeros_like(values[0])
    for k in np.flatnonzero(factors):
        total += factors[k] * values[k]
    return total


class _Tracer:
    """The stand-in for a `System`. Tolerances and scales are left to the real one."""

    accuracy = 1.0

    def __init__(self) -> None:
        self.nodes, self._count = list[_Node](), 1

    def unit(self, number: int) -> Array:
        return np.eye(1, _MOST_RESULTS, number)[0]

    def mass(self, c: Array) -> Array:
        return self._add(op.Mass(), c)[0]

    def stiffness(self, c: Array) -> Array:
        return self._add(op.Stiffness(), c)[0]

    def load(self, c: Array, t: float, *, boundary_time: float | None = None) -> Array:
        return self._add(op.Load(t, t if boundary_time is None else boundary_time), c)[0]

    def boundary_load(self, t: float) -> Array:
        return self._add(op.BoundaryLoad(t))[0]

    def solve(self, shift: float, load: Array, **_: Any) -> Array:
        return self._add(op.Solve(shift), load)[0]

    def phi(self, load: Array, dt: float, terms: Any = ((1, 1.0),), **_: Any) -> Array:
        return self._add(op.Phi(dt, terms), load, count=len(terms))

    def response(self, load: Array, c: Array, t: float, dt: float) -> Array:
        return self._add(op.Response(t, dt), load, c)[0]

    def _implicit(self, start: Array, times: Any, shift: float, known: Any = 0.0, *_: Any) -> Array:
        return self._add(op.Implicit(times, shift), start, known + 0 * start)[0]

    def _stored(self, start: Array, end: Array, times: Any) -> Array:
        return self._add(op.Stored(times), start, end)[0]

    def jacobian(self, c: Array, t: float) -> LinearOperator:
        def times(v: Array) -> Array:
            return self._add(op.JacobianProduct(t), c, v.ravel())[0]

        return LinearOperator((_MOST_RESULTS,) * 2, times, dtype=float)

    def linearize(self, c: Array, t: float) -> "_Linearized":
        return _Linearized(self, c.copy(), t)

    def norms(self, c: Array) -> Array:
        return np.ones(1)

    negligible = norms

    def _add(self, operation: op.Operation, *inputs: Array, count: int = 1) -> Array:
        results = slice(self._count, self._count + count)
        self.nodes.append(_Node(operation, [each.copy() for each in inputs], results))
        self._count += count
        return np.eye(count, _MOST_RESULTS, results.start)


class _Linearized(NamedTuple):
    tracer: _Tracer
    c: Array
    t: float

    def solve(self, shift: float, load: Array) -> Array:
        return self.tracer._add(op.LinearizedSolve(self.t, shift), self.c, load)[0]
