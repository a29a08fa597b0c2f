"""What estimators need to know of an integrator, measured so that a plugin declares nothing."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from msfem.arrays import Array
from msfem.linalg.operator import Operator
from msfem.linalg.shifts import Shifts
from msfem.linalg.superlu import SuperLU
from msfem.reduction.system import System
from msfem.timestepping.integrators.base import TimeIntegrator

_RATE = 50.0


class _Relaxation(System):
    def __init__(self) -> None:
        one = sparse.eye_array(1, format="csr")
        super().__init__([Operator(one, _RATE * one, SuperLU())], 1e-6, Shifts(), np.zeros(1))

    def load(self, c: Array, t: float, *, boundary_time: float | None = None) -> Array:
        return np.array([_RATE * t])

    def boundary_load(self, t: float) -> Array:
        return np.zeros(1)


class Traits(NamedTuple):
    """How one step treats the stiff equation c′ = 50 (t − c)."""

    order: int  # the one to count on; stiff problems often show no more than 2
    lag: float  # the share of a step by which the data that it follows lie before its end
    memory: float  # the share of the old state that it keeps

    @property
    def exponential(self) -> bool:
        """Whether it is exact for A, and so forgets the old state."""
        return self.memory < 1e-9

    @classmethod
    def of(cls, integrator: TimeIntegrator) -> "Traits":
        """Return the traits of an integrator."""
        system = _Relaxation()
        with np.errstate(all="ignore"):
            reached, remembering = (
                integrator.step(system, np.array([c]), 0.0, 1.0).item() for c in (0.0, 1.0)
            )
        return cls(
            min(getattr(integrator, "order", 1), 2),
            float(reached < 0.5),
            min(abs(remembering - reached), 1.0),
        )
