"""The right-hand side of one run, and the system that the integrator sees."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache, partial, reduce
from operator import add
from typing import NamedTuple

import numpy as np

from msfem.arrays import Array, Sparse
from msfem.exceptions import SolverError
from msfem.lazy import lazy
from msfem.linalg.shifts import Shifts
from msfem.reduction.galerkin import Galerkin
from msfem.reduction.reconstruction import Reconstruction
from msfem.reduction.reduced_model import ReducedModel
from msfem.reduction.system import System
from msfem.timestepping.damping import damping_for
from msfem.timestepping.guard import GuardedLoad
from msfem.timestepping.query import Query
from msfem.timestepping.seeds import Seeds

_DRIFT_AUDITS = 8

ReactionLoad = Callable[[Sequence[Array], float], list[Array]]
# From each species' coefficients, their time, and the time of all data but the boundary's.
Rates = Callable[[list[Array], float, float], list[Array]]


class _Step(NamedTuple):
    """What a first-order step holds constant."""

    end: float
    means: list[Array | None]  # by species, of the wells' amplitudes


class Dynamics:
    """Puts reaction, sources, boundary data and drifts together as M c′ + A c = f(c, t).

    Attributes:
        guard: The sampled reaction; None where the load is always the full one.
        audits: The fewest audits that the run needs; zero if no part of f is sampled.
        frozen_at: The time whose velocities and Robin coefficients are in A; f has the rest.
        shifts: Which matrices the run factorises.
    """

    def __init__(
        self, offline: ReducedModel, query: Query, accuracy: float, shifts: Shifts
    ) -> None:
        self.query, self.shifts, self._accuracy = query, shifts, accuracy
        self._offline, self._species = offline, offline.species
        reaction = query.reaction_of_v
        self._equations = [galerkin.grid.equation for galerkin in offline.species]
        self._drifts = [drift for own in offline.drifts for drift in own]
        self._data_vary = any(equation.boundary.data_vary for equation in self._equations)
        self._sources_vary = any(e.spread_source_varies for e in self._equations)
        self._step: _Step | None = None
        # The stages of a step ask for the same few times again and again.
        self._boundary = lru_cache(8)(self._boundary_at)
        self._sources = lru_cache(4)(self._sources_at)
        self._full_load: ReactionLoad | None = None
        if reaction is not None:
            self._full_load = partial(offline.full_load, reaction)
        self.guard = None
        if reaction is not None and offline.sampling is not None:
            self.guard = GuardedLoad(offline, offline.sampling, reaction, query.t_end)
        self.audits = max(
            self.guard.audits if self.guard else 0, _DRIFT_AUDITS * bool(self._drifts)
        )
        pairs = zip(self._species, np.abs(query.offsets), strict=True)
        self._floors = 1e-3 * np.array([a and a * g.grid.total_capacity**0.5 for g, a in pairs])
        keeps_bounds = reaction is not None and self._equations[0].fine.monotone
        self._damping = self._damping_at if keeps_bounds else None
        self.freeze(0.0)

    def freeze(self, t: float) -> None:
        """Move the drifts of time `t` into A."""
        self.frozen_at = t
        self._frozen: list[Sparse | None] = []
        operators = []
        for galerkin, drifts in zip(self._species, self._offline.drifts, strict=True):
            operator, change = galerkin.operator_for(self.query.t_end), None
            if drifts and t > 0:
                change = reduce(add, (drift.matrix(t)[: galerkin.size] for drift in drifts))
                operator = operator.plus(change[:, : galerkin.size])
            self._frozen.append(change)
            operators.append(operator)
        loads, damping = (self._load, self._frozen_boundary_load), self._damping
        self.system = System(operators, *loads, self._accuracy, self.shifts, self._floors, damping)

    @contextmanager
    def system_for(self, t: float, dt: float, order: int) -> Iterator[System]:
        """The system for a step, with A brought up to date if stability needs that.

        A scheme of first order reads the wells once, so it gets their means over the step.
        """
        then = t + dt if order == 1 and any(drift.is_implicit for drift in self._drifts) else t
        if any(drift.needs_refreezing(self.frozen_at, then, dt) for drift in self._drifts):
            self.freeze(then)
        if order == 1:
            each = (equation.wells for equation in self._equations)
            means = [wells.mean_amplitudes(t, t + dt) if wells else None for wells in each]
            self._step = _Step(t + dt, means)
        try:
            yield self.system
        finally:
            self._step = None

    def coefficients(self, state: Array, t: float) -> list[Array]:
        """Each species' coefficients of basis and lift."""
        return [each.coefficients(state[part], data) for each, part, data in self._by_species(t)]

    def state(self, own: Array, t: float) -> Array:
        """The state whose `coefficients` are `own` on the bases."""
        return np.concatenate([g.state(own[part], data) for g, part, data in self._by_species(t)])

    def initial_state(self, v: Array | None = None) -> Array:
        """The projection of the initial values, or of other nodal ones."""
        pairs = zip(self._by_species(0.0), self.query.start if v is None else v, strict=True)
        return np.concatenate([each.project(values, data) for (each, _, data), values in pairs])

    def rates(self) -> Rates:
        """M c′ with the sampling that is in force now, whatever later audits make of it."""
        return partial(self._rates, self.guard.load if self.guard else self._full_load)

    def haste(self, before: Array, after: Array, t: float, dt: float, longest: float) -> float:
        """How many times a step from t exceeds `longest` growth times, where a seed may grow."""
        if self._seeds is None:
            return 0.0
        start, end = self.coefficients(before, t), self.coefficients(after, t + dt)
        return self._seeds.haste(start, end, t + dt, dt, longest)

    def audit(self, state: Array, t: float) -> bool:
        """Check the shortcuts on the fine mesh; False if one had to be mended."""
        verdicts = [drift.validate(t) for drift in self._drifts]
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
                "leave out `steps`, take more of them, or use `backward-euler`" + self._undershoot()
            )

    def close(self) -> None:
        """Break the reference cycles, which would hold the basis until a garbage collection."""
        vars(self).clear()

    def _undershoot(self) -> str:
        """What else may have led there, and its remedy."""
        case = ". If it is undefined or unstable below zero, "
        if not self._offline.is_whole_mesh:
            return case + "a multiscale space may have undershot: use `auto` or `fine`"
        if self._equations[0].fine.monotone:
            return ""
        return case + (
            "the mesh may have undershot beside a jump: refine it there, or state the problem "
            "with monotone=True"
        )

    def _by_species(self, t: float) -> Iterator[tuple[Galerkin, slice, Array]]:
        """Each species' projection, its part of the state, and its Dirichlet amplitudes."""
        amplitudes = self._boundary(t if self._data_vary else 0.0)[0]
        return zip(self._species, self.system.parts, amplitudes, strict=True)

    def _boundary_at(self, t: float) -> tuple[list[Array], Array]:
        pairs = zip(self._equations, self.query.offsets, strict=True)
        amplitudes = [equation.boundary_amplitudes(t, level) for equation, level in pairs]
        loads = [g.boundary_load(*a) for g, a in zip(self._species, amplitudes, strict=True)]
        return [dirichlet for dirichlet, _ in amplitudes], np.concatenate(loads)

    def _boundary_load(self, t: float) -> Array:
        return self._boundary(t if self._data_vary else 0.0)[1]

    def _sources_at(self, t: float) -> Array:
        loads = []
        for galerkin, equation in zip(self._species, self._equations, strict=True):
            if not equation.spread_source_varies:
                loads.append(galerkin.loads[: galerkin.size, 1])
                continue
            source = equation.source_at(t)
            pairs = zip(galerkin.grid.partition.regions, galerkin.basis.blocks, strict=True)
            shares = [block.values.T @ region.load(region.cut(source)) for region, block in pairs]
            loads.append(galerkin.basis.collect(shares))
        return np.concatenate(loads)

    def _frozen_boundary_load(self, t: float) -> Array:
        """`_boundary_load` for the A that the frozen drifts have changed."""
        load = self._boundary_load(t)
        for (galerkin, part, data), frozen in zip(self._by_species(t), self._frozen, strict=True):
            if frozen is not None:
                load = load.copy()
                load[part] -= frozen @ galerkin.coefficients(np.zeros(galerkin.size), data)
        return load

    def _load(self, state: Array, t: float) -> Array:
        coefficients = self.coefficients(state, t)
        load = self._interior(self.guard or self._full_load, coefficients, t, self._step)
        for part, own, frozen in zip(self.system.parts, coefficients, self._frozen, strict=True):
            if frozen is not None:
                load[part] += frozen @ own
        return load

    def _interior(
        self,
        reaction: ReactionLoad | None,
        coefficients: list[Array],
        t: float,
        step: _Step | None,
    ) -> Array:
        """Sources, the reaction, and the drifts since t = 0."""
        load = self._sources(t if self._sources_vary else 0.0).copy()
        if reaction is not None:
            load += np.concatenate(reaction(coefficients, t))
        for s, (galerkin, part) in enumerate(zip(self._species, self.system.parts, strict=True)):
            if wells := galerkin.grid.equation.wells:
                load[part] += galerkin.well_loads @ (step.means[s] if step else wells.amplitudes(t))
            for drift in self._offline.drifts[s]:
                then = step.end if step and drift.is_implicit else t
                load[part] -= drift.apply(then, coefficients[s])[: galerkin.size]
        return load

    def _damping_at(self, state: Array, t: float, dt: float) -> Array:
        grids = [each.grid for each in self._species]
        v = self._layout.expand(np.concatenate(self.coefficients(state, t)))
        return damping_for(self.query, grids, v, t, dt)

    @lazy
    def _seeds(self) -> Seeds | None:
        reaction = self.query.reaction_of_v
        return None if reaction is None else Seeds(self._layout, reaction, self.query.start)

    @lazy
    def _layout(self) -> Reconstruction:
        return Reconstruction.of(self._offline, self.query.offsets, self.query.initial)

    def _rates(
        self, reaction: ReactionLoad | None, coefficients: list[Array], t: float, then: float
    ) -> list[Array]:
        load = self._interior(reaction, coefficients, then, None) + self._boundary_load(t)
        state = self.state(
            np.concatenate([c[: g.size] for c, g in zip(coefficients, self._species, strict=True)]),
            t,
        )
        pairs = zip(self._species, self.system.parts, strict=True)
        return [load[part] - each.operator.apply_stiffness(state[part]) for each, part in pairs]
