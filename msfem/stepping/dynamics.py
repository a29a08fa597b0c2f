"""The right-hand side of one run, and the system that the integrator sees."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from msfem.arrays import Array, Sparse
from msfem.exceptions import SolverError
from msfem.integrators.system import System
from msfem.problem.coefficients import depends_on_time
from msfem.projection.offline import Offline
from msfem.reactions.base import Reaction
from msfem.stepping.guard import GuardedLoad

_DRIFT_AUDITS = 8


class Dynamics:
    """Puts reaction, sources, boundary data and drifts together as M c′ + A c = f(c, t).

    Attributes:
        guard: The sampled reaction; None where the load is always the full one.
        audits: The fewest audits that the run needs; zero if no part of f is sampled.
        frozen_at: The time whose velocities and Robin coefficients are in A; f has the rest.
        shifts: The shifts that the exponential has factorised so far.
    """

    def __init__(
        self, offline: Offline, reaction: Reaction | None, t_end: float, accuracy: float
    ) -> None:
        self._offline, self._species, self._reaction = offline, offline.species, reaction
        self._equations = [galerkin.grid.equation for galerkin in offline.species]
        self._accuracy = accuracy
        self._drifts = [drift for own in offline.drifts for drift in own]
        self._data_vary = any(equation.walls.data_vary for equation in self._equations)
        self._sources_vary = any(depends_on_time(e.species.source) for e in self._equations)
        # The stages of a step ask for the same few times again and again.
        self._boundary = lru_cache(8)(self._boundary_at)
        self._sources = lru_cache(4)(self._sources_at)
        self.guard = None
        if reaction is not None and offline.sampling is not None:
            self.guard = GuardedLoad(offline, offline.sampling, reaction, t_end)
        self.audits = max(
            self.guard.audits if self.guard else 0, _DRIFT_AUDITS * bool(self._drifts)
        )
        self.shifts: list[float] = []
        self.freeze(0.0)

    def freeze(self, t: float) -> None:
        """Move the drifts of time `t` into A."""
        self.frozen_at = t
        self._frozen: list[Sparse | None] = []
        operators = []
        for galerkin, drifts in zip(self._species, self._offline.drifts, strict=True):
            operator, change = galerkin.operator, None
            if drifts and t > 0:
                own = slice(galerkin.size)
                change = sum(drift.matrix(t)[own, own] for drift in drifts)
                operator = replace(operator, stiffness=operator.stiffness + change)
            self._frozen.append(change)
            operators.append(operator)
        self.system = System(
            operators, self._load, self._boundary_load, accuracy=self._accuracy, shifts=self.shifts
        )

    def system_for(self, t: float, dt: float) -> System:
        """The system for a step, with A brought up to date if stability needs that."""
        if any(drift.needs_refreezing(self.frozen_at, t, dt) for drift in self._drifts):
            self.freeze(t)
        return self.system

    def coefficients(self, state: Array, t: float) -> list[Array]:
        """Each species' coefficients of basis and lift."""
        amplitudes = self._boundary(t if self._data_vary else 0.0)[0]
        parts = zip(self._species, self.system.parts, amplitudes, strict=True)
        return [galerkin.coefficients(state[part], own) for galerkin, part, own in parts]

    def audit(self, state: Array, t: float) -> bool:
        """Check the shortcuts on the fine mesh; False if one had to be mended."""
        verdicts = [drift.audit(t) for drift in self._drifts]
        if self.guard is not None:
            verdicts.append(self.guard.audit(self.coefficients(state, t), t))
        return all(verdicts)

    def check_finite(self, state: Array) -> None:
        """Stop at the first value that is not finite."""
        if not np.isfinite(state).all():
            pairs = zip(self._equations, self.system.parts, strict=True)
            names = [repr(e.name) for e, part in pairs if not np.isfinite(state[part]).all()]
            raise SolverError(
                f"species {' and '.join(names)} is no longer finite. If the reaction is stiff, "
                "take more steps or use `backward-euler`. If it is undefined or unstable below "
                "zero, clip u inside it, as in np.maximum(u, 0): the method can undershoot"
            )

    def close(self) -> None:
        """Break the reference cycles, which would hold the basis until a garbage collection."""
        vars(self).clear()

    def _boundary_at(self, t: float) -> tuple[list[Array], Array]:
        amplitudes = [equation.boundary_amplitudes(t) for equation in self._equations]
        loads = [g.boundary_load(*a) for g, a in zip(self._species, amplitudes, strict=True)]
        return [dirichlet for dirichlet, _ in amplitudes], np.concatenate(loads)

    def _boundary_load(self, t: float) -> Array:
        return self._boundary(t if self._data_vary else 0.0)[1]

    def _sources_at(self, t: float) -> Array:
        loads = []
        for galerkin, equation in zip(self._species, self._equations, strict=True):
            if not depends_on_time(equation.species.source):
                loads.append(galerkin.loads[: galerkin.size, 1])
                continue
            source = equation.source_at(t)
            pairs = zip(galerkin.grid.partition.regions, galerkin.basis.blocks, strict=True)
            shares = [block.values.T @ region.load(region.cut(source)) for region, block in pairs]
            loads.append(galerkin.basis.collect(shares))
        return np.concatenate(loads)

    def _load(self, state: Array, t: float) -> Array:
        coefficients = self.coefficients(state, t)
        load = self._sources(t if self._sources_vary else 0.0).copy()
        if self.guard is not None:
            load += np.concatenate(self.guard(coefficients, t))
        elif self._reaction is not None:
            load += np.concatenate(self._offline.full_load(self._reaction, coefficients, t))
        for part, own, drifts, frozen in zip(
            self.system.parts, coefficients, self._offline.drifts, self._frozen, strict=True
        ):
            for drift in drifts:
                load[part] -= drift.apply(t, own)[: part.stop - part.start]
            if frozen is not None:
                load[part] += frozen @ state[part]
        return load
