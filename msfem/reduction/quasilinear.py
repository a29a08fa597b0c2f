"""The system of a query with laws."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from msfem.arrays import Array, Sparse
from msfem.exceptions import LawError
from msfem.fem.breaks import Breaks
from msfem.fem.kinetics import Kinetics
from msfem.fem.query import Query
from msfem.lazy import lazy
from msfem.linalg.operator import Operator
from msfem.linalg.shifts import Shifts
from msfem.reduction.deim import DEIM
from msfem.reduction.fine_matrices import LinearPart
from msfem.reduction.hyper_reduction import HyperReduction
from msfem.reduction.implicit_step import ImplicitStep
from msfem.reduction.linearization import Jacobian, Linearization
from msfem.reduction.projected_terms import CellwiseTerm, ProjectedTerm, projected
from msfem.reduction.quasilinear_step import QuasilinearStep
from msfem.reduction.reaction_load import ReactionLoad
from msfem.reduction.reconstruction import Reconstruction
from msfem.reduction.reduced_model import ReducedModel
from msfem.reduction.reduced_system import ReducedSystem

_SMALL = 3000  # unknowns; a new LU is then cheaper than iterations with an old one
_VALIDATIONS = 4  # in a run with a flow, each of which looks at the Péclet number


def system_of(model: ReducedModel, query: Query, *arguments: Any) -> ReducedSystem:
    """Return a query's system, with the further arguments of `ReducedSystem`."""
    return (QuasilinearSystem if query.laws else ReducedSystem)(model, query, *arguments)


class QuasilinearSystem(ReducedSystem):
    """PᵀS(u)′ + A c = f(c, t), where f has −PᵀN(u), and `Laws` has S and N.

    A lacks the diffusion that N holds, rather than f making up the difference, which would cancel
    to noise where the law is small. M serves norms, and the species without a storage law. Only
    implicit steps can advance this system.

    Attributes:
        storages: PᵀS, by the number of the species.
        losses: The terms of PᵀN.
    """

    def __init__(
        self,
        model: ReducedModel,
        query: Query,
        accuracy: float,
        breaks: Breaks | None = None,
        like: "QuasilinearSystem | None" = None,
        shifts: Shifts | None = None,
    ) -> None:
        self.laws = laws = query.laws
        self._of_scales: ReducedModel = like.of_scales if like else model
        self.storages: dict[int, ProjectedTerm]
        self.losses: list[ProjectedTerm]
        if like:
            self.storages, self.losses = like.storages, like.losses
        else:
            self.storages = {s: projected(term, model, query) for s, term in laws.storages.items()}
            self.losses = [projected(term, model, query) for term in laws.losses]
            model = _linear_part(model, query)
        super().__init__(model, query, accuracy, breaks, like, shifts)
        if not like:
            self.reconstruction = Reconstruction.of(self.of_scales, query, self.breaks)
        flows = (s for s in laws.diffusions if query.equations[s].species.velocity is not None)
        self._unwarned = set() if like else set(flows)
        self.fewest_validations = max(self.fewest_validations, _VALIDATIONS * bool(self._unwarned))

    @property
    def of_scales(self) -> ReducedModel:
        return self._of_scales

    def values(self, c: Array, t: float) -> Array:
        """Return u at all fine nodes, `(species, nodes)`."""
        return self.nodal_values(c, t) + self.query.offsets[:, None]

    def amounts(self, c: Array, t: float) -> dict[int, Array]:
        """Return PᵀS of a state, for each species that has a storage law."""
        if not self.storages:
            return {}
        t = self.breaks.beside(t)  # a state has the data from before a break, in any step
        coefficients = self._by_species(c, t)
        return {s: term.vector(coefficients, t) for s, term in self.storages.items()}

    def distance(self, first: Array, second: Array, times: tuple[float, float]) -> Array:
        """Return the L¹ distance of two states' amounts, in the units of `norms`.

        On a multiscale space, which has no amounts by node, it is their distance in `norms`.
        """
        if not self.model.is_whole_mesh:
            return self.norms(second - first)
        change = np.abs(self._stored(first, second, times))
        pairs = zip(self.parts, self._species, strict=True)
        return np.array(
            [change[part].sum() / each.grid.total_capacity**0.5 for part, each in pairs]
        )

    @lazy
    def start(self) -> Array:
        """The state at t = 0."""
        return self.projected(self.query.start)

    @contextmanager
    def with_frozen_diffusions(self, c: Array, t: float) -> Iterator[None]:
        """Let each diffusion law on the fine mesh keep its values at this state for a while."""
        losses, t = self.losses, self._data_time(t)
        self.losses = [each.frozen(self._by_species(c, t), t) for each in losses]
        try:
            yield
        finally:
            self.losses = losses

    def require_valid(self, c: Array, t: float) -> None:
        """Raise an error that names a law, if it is not what it must be at this state.

        While a law is hyper-reduced, this is left to the next validation.
        """
        is_full, t = self._is_full(self._reaction_load), self._data_time(t)
        if is_full is None or is_full.all():
            self.laws.require_valid(self.values(c, t), t)
        elif self.hyper_reduction:
            self.hyper_reduction.note_state(self._by_species(c, t), t)

    @lazy
    def kinetics(self) -> Kinetics:
        """The reaction at all fine nodes."""
        capacities = self.reconstruction.capacities * self.laws.slopes[:, None]
        return Kinetics(self._reaction, self.reconstruction.fine.mesh.p, capacities)

    def _implicit_step(
        self, start: Array, times: tuple[float, float], shift: float, *rest: Any
    ) -> ImplicitStep:
        return QuasilinearStep(self, start, times, shift, *rest)

    def validate(self, c: Array, t: float) -> bool:
        then = self._data_time(t)
        if self.hyper_reduction and t:
            try:
                self.laws.require_valid(self.values(c, t), then)
            except LawError:  # the steps are taken again in full, and then say where it fails
                return not self.hyper_reduction.suspend(t)
        for s in list(self._unwarned):
            equation = self.query.equations[s]
            diffusion = self.laws.diffusions[s].coefficient(self.values(c, t), then)
            if t and equation.warn_of_mesh(diffusion, equation.coefficients_at(then)[1]):
                self._unwarned.remove(s)
        return super().validate(c, t)

    def _hyper_reduction(self, deim: DEIM) -> HyperReduction | None:
        laws = [each for each in self.losses if isinstance(each, CellwiseTerm) and each.sampled]
        is_needed = laws or self._reaction is not None
        return HyperReduction(self.of_scales, deim, self.query, laws) if is_needed else None

    def _is_full(self, reacting: ReactionLoad | None) -> Array | None:
        """Return the coarse cells in which no law is hyper-reduced; None for all."""
        return reacting.is_full if reacting and any(each.sampled for each in self.losses) else None

    def _interior_load(
        self, reacting: ReactionLoad | None, coefficients: list[Array], t: float, in_step: bool
    ) -> tuple[Array, Array]:
        load, errors = super()._interior_load(reacting, coefficients, t, in_step)
        for term in self.losses:
            load[self.parts[term.number]] -= term.vector(coefficients, t, self._is_full(reacting))
        return load, errors if len(errors) else np.zeros(len(self.parts))

    def _jacobian(self, c: Array, t: float) -> Jacobian:
        if not self.losses:
            return super()._jacobian(c, t)
        return self._less(super()._jacobian(c, t), self._derivative(self.losses, c, t))

    def _stored(self, start: Array, end: Array, times: tuple[float, float]) -> Array:
        change, (before, after) = self.mass(end - start), map(self.amounts, (start, end), times)
        for s in after:
            change[self.parts[s]] = after[s] - before[s]
        return change

    def _storage_jacobian(self, c: Array, t: float) -> Sparse | None:
        if not self.storages:
            return None
        return (
            self._derivative(self.storages.values(), c, t, self.breaks.beside(t)) - self._replaced
        )

    def _step_linearization(self, c: Array, t: float, shift: float) -> Linearization:
        return self.linearization(self._jacobian(c, t), self._storage_jacobian(c, t), shift)

    def linearization(
        self, jacobian: Jacobian, excess: Sparse | None, shift: float
    ) -> Linearization:
        """Return `_step_linearization` from the results of `_jacobian` and `_storage_jacobian`."""
        whole = jacobian if excess is None else self._less(jacobian, excess / shift)
        return Linearization(self._preconditioners, whole, self.solve)

    def _less(self, jacobian: Jacobian, matrix: Sparse) -> Jacobian:
        return jacobian.plus(-matrix, matrix.diagonal() / self.mass_diagonal)

    def _derivative(
        self, terms: Iterable[ProjectedTerm], c: Array, t: float, then: float | None = None
    ) -> Sparse:
        """Return the derivative of some terms by c, with the data of time `then` or of the step."""
        t, blocks = self._data_time(t) if then is None else then, dict[tuple[int, int], Sparse]()
        coefficients, is_full = self._by_species(c, t), self._is_full(self._reaction_load)
        for term in terms:
            for column, block in term.derivatives(coefficients, t, is_full).items():
                at = term.number, column
                blocks[at] = blocks[at] + block if at in blocks else block
        return self._joined(blocks)

    def _joined(self, blocks: dict[tuple[int, int], Sparse]) -> Sparse:
        """Return the matrix of all species from some of its blocks."""
        if len(self.parts) == 1:
            return blocks[0, 0]
        for s, each in enumerate(self._species):
            blocks.setdefault((s, s), sparse.csr_array((each.size,) * 2))
        species = range(len(self.parts))
        return sparse.block_array(
            [[blocks.get((i, j)) for j in species] for i in species], format="csr"
        )

    @lazy
    def _replaced(self) -> Sparse:
        """The part of M that the storage laws replace."""
        return self._joined({(s, s): self._species[s].operator.mass for s in self.storages})

    @lazy
    def mass_diagonal(self) -> Array:
        """The diagonal of M."""
        return np.concatenate([each.operator.mass.diagonal() for each in self._species])

    def stiffness_diagonal(self) -> Array:
        """Return the diagonal of A."""
        return np.concatenate([operator.stiffness.diagonal() for operator, _ in self._each])

    def _set_operators(self, operators: Sequence[Operator]) -> None:
        # Neither M + γA nor its hint for multigrid is near the Newton matrix.
        super()._set_operators([replace(each, preconditioning_matrix=None) for each in operators])
        self._preconditioners.has_j = True
        # Where a law vanishes, an old LU is nearly singular, and hides the errors at other nodes.
        if not self.laws.is_mild or sum(each.mass.shape[0] for each in operators) < _SMALL:
            self._preconditioners.most_kept = 0


def _linear_part(model: ReducedModel, query: Query) -> ReducedModel:
    """Return the model without the terms that the laws replace."""
    species = [
        each.on(each.grid.with_equation(each.grid.equation.linear_part(slope)))
        for each, slope in zip(model.species, query.laws.slopes, strict=True)
    ]
    given = zip(species, model.fine_matrices, query.laws.typical, strict=True)
    return ReducedModel(species, model.deim, [LinearPart(g.grid, a, b) for g, a, b in given])
