"""The system of one run: a query, projected on the bases of a reduced model."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial, reduce
from operator import add
from typing import Any

import numpy as np
from scipy import sparse

from msfem.arrays import Array, Sparse
from msfem.exceptions import SolverError
from msfem.fem.breaks import Breaks
from msfem.fem.kinetics import Kinetics
from msfem.fem.query import Query
from msfem.lazy import lazy
from msfem.linalg.shifts import Shifts
from msfem.reduction.damping import damping_for
from msfem.reduction.deim import DEIM
from msfem.reduction.hyper_reduction import HyperReduction
from msfem.reduction.limiting import limited
from msfem.reduction.linearization import Jacobian
from msfem.reduction.loads import BoundaryLoad, SourceLoad
from msfem.reduction.reaction_load import ReactionLoad
from msfem.reduction.reconstruction import Reconstruction
from msfem.reduction.reduced_model import ReducedModel
from msfem.reduction.system import System, Unforced
from msfem.reduction.time_dependent import TimeDependentOperator, time_dependent_operators

_WITHIN_BOUNDS = 1e-9  # the L² error of a Krylov method that leaves no node off by 1e-6
_OPERATOR_VALIDATIONS = 8  # in a run whose A varies in time


# From the coefficients, their time, and the time of all data but the boundary's, to M c′.
Rates = Callable[[Array, float, float], list[Array]]


class ReducedSystem(System):
    """PᵀM P c′ + PᵀA P c = Pᵀ(M₁ R + loads), for the basis P of each species.

    The fine equation is the case of P = I. If A varies in time, the system's A is that of
    `frozen_at`, and f has the change since then. The *coefficients* of a state c are those of the
    bases and of the lifts of the Dirichlet data, species after species.

    Args:
        accuracy: The relative error allowed to Krylov methods.
        breaks: The times at which steps end. There, a step has the data of its own side, and a
            state has those from before.
        like: The system of a run that this one is only compared with. They share their work.
        shifts: Those to factorise with, if they are not to be chosen anew.

    Attributes:
        reconstruction: The map from coefficients to nodal values.
        hyper_reduction: The control of the reaction's load; None if that is always the full one.
        fewest_validations: How often a run must call `validate`; zero if nothing is approximated.
        fault: What a law did wrong in the latest step that it made fail, if any did.
    """

    fault = ""

    def __init__(
        self,
        model: ReducedModel,
        query: Query,
        accuracy: float,
        breaks: Breaks | None = None,
        like: "ReducedSystem | None" = None,
        shifts: Shifts | None = None,
    ) -> None:
        self.model, self.query, self._species = model, query, model.species
        self.breaks, self._side = breaks or query.breaks, -np.inf
        self.reconstruction: Reconstruction = (
            like.reconstruction if like else Reconstruction.of(model, query, self.breaks)
        )
        self._varying: list[list[TimeDependentOperator]] = (
            like._varying if like else list(map(time_dependent_operators, model.species))
        )
        self._boundary = list(map(BoundaryLoad, model.species, query.offsets))
        self._sources = [SourceLoad(each, query) for each in model.species]
        self._reaction = query.reaction_of_v
        self.hyper_reduction = self._hyper_reduction(model.deim) if model.deim else None
        self.fewest_validations = _OPERATOR_VALIDATIONS * any(self._varying)
        if self.hyper_reduction:
            wanted = self.hyper_reduction.fewest_validations
            self.fewest_validations = max(self.fewest_validations, wanted)
        self.frozen_at, self._frozen = 0.0, list[Sparse | None]([None] * len(model.species))
        self._transposed: tuple[object, System] | None = None
        self._fixed_load: ReactionLoad | None = None
        self._first_order_step: tuple[float, float] | None = None
        if query.keeps_bounds and model.is_whole_mesh and not like:
            accuracy = min(accuracy, _WITHIN_BOUNDS)
        self.shifts = shifts or Shifts(convective=query.keeps_bounds and query.has_flow)
        pairs = zip(model.species, np.abs(query.offsets), strict=True)
        floors = 1e-3 * np.array([a and a * g.grid.total_capacity**0.5 for g, a in pairs])
        operators = [each.operator_for(query.t_end) for each in model.species]
        super().__init__(operators, accuracy, self.shifts, floors)

    @property
    def of_scales(self) -> ReducedModel:
        """The model whose M and A have the scales of any laws as their coefficients."""
        return self.model

    # The right side.

    def load(self, c: Array, t: float, *, boundary_time: float | None = None) -> Array:
        coefficients = self._by_species(c, t := self._data_time(t))
        load, errors = self._interior_load(self._reaction_load, coefficients, t, True)
        if self.hyper_reduction:
            self.hyper_reduction.note(errors)
        for part, own, frozen in zip(self.parts, coefficients, self._frozen, strict=True):
            if frozen is not None:
                load[part] += frozen @ own
        return load + self.boundary_load(t if boundary_time is None else boundary_time)

    def boundary_load(self, t: float) -> Array:
        t = self._data_time(t)
        load = np.concatenate([each(t) for each in self._boundary])
        for s, frozen in enumerate(self._frozen):
            if frozen is not None:
                galerkin, lift = self._species[s], self._boundary[s].lift(t)
                load[self.parts[s]] -= frozen @ galerkin.coefficients(np.zeros(galerkin.size), lift)
        return load

    def rates(self) -> Rates:
        """Return M c′ as a function, with the hyper-reduction that is in force now."""
        return partial(self._rates, self._reaction_load)

    def transposed(self) -> System:
        """Return a system with Aᵀ, for products and solves."""
        if not self.query.has_flow:
            return self
        if self._transposed is None or self._transposed[0] is not self._each:
            operators = [operator.transposed() for operator, _ in self._each]
            self._transposed = (
                self._each,
                Unforced(operators, self.accuracy, self.shifts, self.floors),
            )
        return self._transposed[1]

    @lazy
    def kinetics(self) -> Kinetics:
        """The reaction at all fine nodes."""
        mesh = self.reconstruction.fine.mesh
        return Kinetics(self._reaction, mesh.p, self.reconstruction.capacities)

    # States, coefficients and nodal values.

    def projected(self, v: Array, t: float = 0.0) -> Array:
        """Return the state that is the L² projection of nodal values `(species, nodes)`."""
        given = zip(self._species, v, self._boundary, strict=True)
        return np.concatenate([each.project(own, data.lift(t)) for each, own, data in given])

    def coefficients(self, c: Array, t: float) -> Array:
        """Return the coefficients of a state."""
        return np.concatenate(self._by_species(c, self._data_time(t)))

    def nodal_values(self, c: Array, t: float) -> Array:
        """Return v at all fine nodes, `(species, nodes)`."""
        return self.reconstruction.expand(self.coefficients(c, t))

    def without_lifts(self, coefficients: Array) -> Array:
        """Return the coefficients of the bases alone."""
        pairs = zip(self.reconstruction.parts.values(), self._species, strict=True)
        return np.concatenate([coefficients[part][: each.size] for part, each in pairs])

    def own_part(self, c: Array, t: float) -> Array:
        """Return the inverse of `state_of`."""
        return self.without_lifts(np.concatenate(self._by_species(c, t)))

    def state_of(self, own: Array, t: float) -> Array:
        """Return the state whose coefficients `without_lifts` are `own`."""
        given = zip(self._species, self.parts, self._boundary, strict=True)
        return np.concatenate([each.state(own[part], data.lift(t)) for each, part, data in given])

    # What the time loop calls.

    @contextmanager
    def stepping(self, t: float, dt: float, order: int) -> Iterator[None]:
        """Prepare for one step: bring A up to date if stability needs that.

        A scheme of first order reads the wells once, so it gets their means over the step.
        """
        start, end = (self.breaks.beside(each, t + dt / 2) for each in (t, t + dt))
        if varying := [each for own in self._varying for each in own]:
            then = end if order == 1 and any(each.is_implicit for each in varying) else start
            if any(each.needs_refreezing(self.frozen_at, then, dt) for each in varying):
                self.freeze(then)
        self._first_order_step = (start, end) if order == 1 and start < end else None
        self._side = t + dt / 2
        try:
            yield
        finally:
            self._first_order_step, self._side = None, -np.inf

    def fix_hyper_reduction(self, is_full: Array) -> None:
        """Give these coarse cells the full load for the whole run, and validate none."""
        if self.hyper_reduction:
            self._fixed_load = ReactionLoad(self._species, self.model.deim, is_full)
            self.hyper_reduction, self.fewest_validations = (
                None,
                _OPERATOR_VALIDATIONS * any(self._varying),
            )

    def expect_long_steps(self) -> None:
        """Factorise M + γ (A − J) from the start, one at a time, as γ will only grow."""
        kept = self._preconditioners
        kept.has_j, kept.most_kept = True, min(kept.most_kept, 1)

    def freeze(self, t: float) -> None:
        """Let A be that of time t."""
        if t == self.frozen_at:
            return
        self.frozen_at, operators = t, []
        for s, (galerkin, varying) in enumerate(zip(self._species, self._varying, strict=True)):
            operator, change = galerkin.operator_for(self.query.t_end), None
            if varying and t > 0:
                change = reduce(add, (each.matrix(t)[: galerkin.size] for each in varying))
                operator = operator.plus(change[:, : galerkin.size])
            self._frozen[s] = change
            operators.append(operator)
        self._set_operators(operators)

    def validate(self, c: Array, t: float) -> bool:
        """Compare the approximations with the fine mesh, and mend them; return whether all held."""
        t = self._data_time(t)
        with np.errstate(all="ignore"):
            passed = [each.validate(t) for own in self._varying for each in own]
            if self.hyper_reduction:
                passed.append(self.hyper_reduction.validate(self._by_species(c, t), t))
        return all(passed)

    def settings(self) -> dict[str, Any]:
        """Return the choices that the system has made so far, in JSON's types."""
        return {
            "frozen_at": self.frozen_at,
            "shifts": list(self.shifts.exponential),
            "latest_shift": self.shifts.latest,
            "guard": self.hyper_reduction and self.hyper_reduction.settings(),
        }

    def restore(self, settings: dict[str, Any], c: Array, t: float) -> None:
        """Make the choices of `settings` again, which were taken at this state."""
        self.shifts.exponential = list(settings["shifts"])
        self.shifts.latest = settings["latest_shift"]
        self.freeze(settings["frozen_at"])
        if self.hyper_reduction:
            t = self._data_time(t)
            self.hyper_reduction.restore(settings["guard"], self._by_species(c, t), t)

    def require_finite(self, c: Array) -> None:
        """Raise an error that names the species that are not finite, and the likely causes."""
        if np.isfinite(c).all():
            return
        pairs = zip(self.query.equations, self.parts, strict=True)
        names = [repr(each.name) for each, part in pairs if not np.isfinite(c[part]).all()]
        undershoot = ". If it is undefined or unstable below zero, " + (
            "the mesh may have undershot beside a jump: refine it there, or state the problem "
            "with monotone=True"
            if self.model.is_whole_mesh
            else "a multiscale space may have undershot: use `auto` or `fine`"
        )
        raise SolverError(
            f"species {' and '.join(names)} is no longer finite. If the reaction is stiff, leave "
            "out `steps`, take more of them, or use `backward-euler`"
            + undershoot
            * (not (self.query.keeps_bounds and self.model.is_whole_mesh))
        )

    @property
    def _reaction_load(self) -> ReactionLoad | None:
        if self.hyper_reduction:
            return self.hyper_reduction.load
        return self._fixed_load or (None if self._reaction is None else self.model.full_load)

    def _hyper_reduction(self, deim: DEIM) -> HyperReduction | None:
        return None if self._reaction is None else HyperReduction(self.model, deim, self.query)

    def _data_time(self, t: float) -> float:
        return self.breaks.beside(t, self._side)

    def _by_species(self, c: Array, t: float) -> list[Array]:
        given = zip(self._species, self.parts, self._boundary, strict=True)
        return [each.coefficients(c[part], data.lift(t)) for each, part, data in given]

    def _interior_load(
        self, reacting: ReactionLoad | None, coefficients: list[Array], t: float, in_step: bool
    ) -> tuple[Array, Array]:
        """Return the sources, the reaction and −(A(t) − A(0)) u; and the interpolation errors."""
        step = self._first_order_step if in_step else None
        loads, errors = [source(t, step) for source in self._sources], np.zeros(0)
        if reacting is not None and self._reaction is not None:
            reactions, errors = reacting(self._reaction, coefficients, t)
            loads = list(map(add, loads, reactions))
        for s, varying in enumerate(self._varying):
            for each in varying:
                then = step[1] if step and each.is_implicit else t
                loads[s] = loads[s] - each.apply(then, coefficients[s])[: len(loads[s])]
        return np.concatenate(loads), errors

    def _rates(
        self, reacting: ReactionLoad | None, coefficients: Array, t: float, then: float
    ) -> list[Array]:
        by_species = [coefficients[part] for part in self.reconstruction.parts.values()]
        load = self._interior_load(reacting, by_species, then, False)[0]
        c = self.state_of(self.without_lifts(coefficients), t)
        given = zip(self._species, self.parts, self._boundary, strict=True)
        return [load[at] + data(t) - g.operator.apply_stiffness(c[at]) for g, at, data in given]

    def _jacobian(self, c: Array, t: float) -> Jacobian:
        reacting, of_reaction, blocks, step = self._reaction_load, None, [], self._first_order_step
        t = self._data_time(t)
        if reacting is not None and self._reaction is not None:
            of_reaction = reacting.linearize(self._reaction, self._by_species(c, t), t)
        for galerkin, varying, frozen in zip(
            self._species if any(self._varying) else (), self._varying, self._frozen, strict=False
        ):
            own, shape = slice(galerkin.size), (galerkin.size,) * 2
            block = sparse.csr_array(shape) if frozen is None else frozen[:, own]
            for each in varying:
                block = block - each.matrix(step[1] if step and each.is_implicit else t)[own, own]
            blocks.append(block)
        return Jacobian(
            self.parts, of_reaction, sparse.block_diag(blocks, "csr") if blocks else None
        )

    def _damping(self, c: Array, t: float, dt: float) -> Array:
        if self._reaction is None or not self.query.keeps_bounds:
            return np.zeros(len(self.parts))
        grids = [each.grid for each in self._species]
        return damping_for(self.query, grids, self.nodal_values(c, t), self._data_time(t), dt)

    def _limited(self, c: Array, t: float, shift: float, correction: Array) -> Array:
        # Only the fine mesh can change one node's value alone.
        if self._reaction is None or not self.model.is_whole_mesh:
            return correction
        before, after = (self.nodal_values(each, t) for each in (c, c + correction))
        allowed = limited(self.query, self.kinetics, before, after, self._data_time(t), shift)
        if allowed is after:
            return correction
        excess = []
        for galerkin, own in zip(self._species, after - allowed, strict=True):
            nodes = np.flatnonzero((own != 0) & galerkin.grid.equation.boundary.is_unknown)
            excess.append((own[nodes] @ galerkin.basis.rows(galerkin.grid, nodes))[: galerkin.size])
        return correction - np.concatenate(excess)
