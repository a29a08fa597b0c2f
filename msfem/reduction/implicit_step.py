"""The nonlinear equation of an implicit step of a `System`."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from msfem.arrays import Array, Solve
from msfem.exceptions import SolverError
from msfem.linalg.newton import MOST_ITERATIONS, NonlinearEquation, NotConvergedError, newton

if TYPE_CHECKING:
    from msfem.reduction.system import System

TIGHTEST = 1e-11  # a tolerance just above the rounding of a solve
_NOTHING = 1e-140  # the square of a value below this would soon underflow


class ImplicitStep(NonlinearEquation):
    """M x + γ A (start + x) = γ f(start + x, t) + known, for the change x.

    The unknown is the change, so that the rounding of A · start is the same in every iteration.

    Attributes:
        solver: The inverse of M + γ (A − J) at the latest J, to a relative 1e-4.
    """

    def __init__(
        self,
        system: "System",
        start: Array,
        t: float,
        shift: float,
        known: Array | float = 0.0,
        tolerance: float = TIGHTEST,
    ) -> None:
        self._system, self._start, self._t, self._shift = system, start, t, shift
        self._constant = known - shift * system.stiffness(start)
        self._least_scales = np.maximum(system.norms(start), system.floors)
        self._tolerance = max(tolerance, TIGHTEST)

    def solve(self, most: int = MOST_ITERATIONS) -> Array:
        """Return start + x, by up to `most` Newton iterations from x = 0."""
        try:
            c = self._start + self._root(most)
        except NotConvergedError as error:
            raise SolverError(
                f"{error} in a step of {self._shift:.3g}: the step may have no solution. Take more "
                "steps, or, if the reaction jumps, use `imex-euler` or `exponential-euler`"
            ) from None
        for part in self._system.parts:
            if np.abs(c[part]).max() < _NOTHING:
                c[part] = 0.0
        return c

    def _root(self, most: int) -> Array:
        return newton(self, np.zeros_like(self._start), self._tolerance, most)

    def residual(self, x: Array) -> Array:
        load = self._shift * self._system.load(self._start + x, self._t) + self._constant
        shifted = [each.apply_shifted(self._shift, x[part]) for each, part in self._system._each]
        return load - np.concatenate(shifted)

    def linearize(self, x: Array) -> Solve:
        linearization = self._system.linearize(self._start + x, self._t)
        self.solver = partial(linearization.solve_roughly, self._shift)
        return partial(self.solver, negligible=self._tolerance / 100 * self._least_scales)

    def norms(self, correction: Array) -> Array:
        return self._system.norms(correction)

    def scales(self, x: Array) -> Array:
        return np.maximum(self._least_scales, self._system.norms(self._start + x))

    def limited(self, x: Array, correction: Array) -> Array:
        return self._system._limited(self._start + x, self._t, self._shift, correction)
