"""Error control for hyper-reduced reactions and laws: which coarse cells need the full load.

A validation computes the full load, and from its difference δf to the hyper-reduced one the error
that this would leave in u over a run of length T, which is T (M + T A)⁻¹ δf. The budget for that
error is the DEIM's tolerance, or a low estimate of the space's own error if that is smaller. The
cells that contribute most get the full load, until the error of the others fits.

Between validations, the interpolation error at a few further points can call for the next one.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from msfem.arrays import Array
from msfem.fem.query import Query
from msfem.lazy import lazy
from msfem.problem.reactions.base import FunctionReaction, rates, reads
from msfem.reduction.deim import DEIM
from msfem.reduction.projected_terms import CellwiseTerm
from msfem.reduction.reaction_load import ReactionLoad
from msfem.reduction.reduced_model import ReducedModel
from msfem.threads import in_threads

_MARGIN = 0.45  # the share of the budget that a fresh choice may use, so that errors can double
_ALARM = 0.8  # the share at which a validation is called early
_SMALLEST_BUDGET = 1e-9  # the ridge of the basis adds about as much
_FEWEST_VALIDATIONS = (
    4,
    16,
)  # in a run; the latter with a law, or an R of x, which can hide detail


class _Comparison(NamedTuple):
    defects: list[Array]  # by species, the full minus the hyper-reduced load, (cells, k)
    allowed: Array  # by species, the L² error that the defects may leave in u
    fields: list[Array]  # u at all nodes by group, if `watch` needs it
    samples: Array  # u at the DEIM's points


class HyperReduction:
    """The reaction's load in one run, with a choice of full cells that follows the solution.

    Args:
        laws: The hyper-reduced diffusion laws, which share that choice.

    Attributes:
        load: The load with the present choice.
        fewest_validations: The number that a run should have at least.
        is_alarmed: Whether something seen since the last validation calls for the next.
        was_full: Whether each coarse cell has had the full load at any time.
    """

    def __init__(
        self, model: ReducedModel, deim: DEIM, query: Query, laws: Sequence[CellwiseTerm] = ()
    ) -> None:
        self._model, self._deim, self._laws = model, deim, laws
        self._reaction = reaction = query.reaction_of_v or FunctionReaction(lambda u: 0 * u)
        # M and A are those of the scales, which the laws multiply.
        self._t_end = query.t_end / query.laws.slopes
        self._shifts = (self._t_end * query.laws.typical).tolist()
        self._species, self._partition = model.species, model.species[0].grid.partition
        self._volumes = self._partition.region_volumes
        # A spot that depends on x and t alone can come and go between all points and validations.
        self._watches_all_nodes = reads(reaction, "x") and reads(reaction, "t")
        self.fewest_validations = _FEWEST_VALIDATIONS[reads(reaction, "x") or bool(laws)]
        self._limits, self._failed_at = np.full(len(self._species), np.inf), -np.inf
        self._latest: _Comparison | None = None
        self._law_limits = np.full(len(laws), np.inf)
        self.is_alarmed, self.was_full = False, np.zeros(len(self._volumes), dtype=bool)
        self._none_full = np.zeros(len(self._volumes), dtype=bool)
        self.load = ReactionLoad(self._species, deim, self._none_full.copy())

    def note(self, errors: Array) -> None:
        """Take the interpolation errors that an evaluation of the load has shown."""
        self.is_alarmed |= not all(errors <= self._limits)

    def note_state(self, coefficients: list[Array], t: float) -> None:
        """Look at the interpolation errors of the laws at the end of a step."""
        self.is_alarmed |= not all(self._misfits(coefficients, t) <= self._law_limits)

    def watch(self, t: float) -> None:
        """Look for a hot spot at all fine nodes, with u as it was at the last validation."""
        if self._watches_all_nodes and not self.load.is_full.all():
            change = np.where(self.load.is_full, 0.0, self._mean_defects(t) - self._known_means)
            self.is_alarmed |= not np.all(np.sqrt(change**2 @ self._volumes) <= self._mean_limits)

    def validate(self, coefficients: list[Array], t: float) -> bool:
        """Choose the cells anew, and return whether the steps since the last validation stand."""
        found, full = self._compare(coefficients, t), self.load.is_full
        if not all(np.isfinite(defects).all() for defects in found.defects):
            return not self.suspend(t)
        passed = self._latest is None or self._effects(found, full)[0].max() <= 1
        if not passed:
            self._failed_at = t
        self._use(self._extended(found, full & (t <= self._failed_at)))
        if passed:
            self._calibrate(found, coefficients, t)
        self.is_alarmed = False
        return passed

    def suspend(self, t: float) -> bool:
        """Use the full load everywhere until time t, and return whether that is a change."""
        changed, self._failed_at = not self.load.is_full.all(), max(self._failed_at, t)
        self._use(np.ones_like(self.load.is_full))
        return changed

    def settings(self) -> dict[str, Any]:
        """Return what `restore` needs, in JSON's types."""
        return {"full": self.load.is_full.tolist(), "failed_at": max(self._failed_at, -1.0)}

    def restore(self, settings: dict[str, Any], coefficients: list[Array], t: float) -> None:
        """Return to the validation after which `settings` were taken."""
        self._failed_at = settings["failed_at"]
        self._use(np.array(settings["full"]))
        self._calibrate(self._compare(coefficients, t), coefficients, t)

    def _use(self, is_full: Array) -> None:
        self.was_full |= is_full
        if not np.array_equal(is_full, self.load.is_full):
            self.load = ReactionLoad(self._species, self._deim, is_full)

    def _compare(self, coefficients: list[Array], t: float) -> _Comparison:
        deim, groups = self._deim, self._model.full_load.groups
        samples = deim.fields(coefficients)
        # How well u² is interpolated is a low estimate of the space's own error.
        has_squares = deim.space_error < deim.tolerance

        def exact(k: int) -> tuple[Array, list[list[Array]]]:
            u = groups[k].fields(coefficients)
            densities = [rates(self._reaction, u.copy(), groups[k].x, t), *[u * u] * has_squares]
            return u, list(map(groups[k].integrate, densities))

        nodes = self._partition.fine.node_count
        fields, shares = zip(*in_threads(exact, len(groups), nodes), strict=True)
        reduced = deim.shares(deim.rates(self._reaction, samples, t)), deim.shares(samples**2)
        defects, allowed = [], []
        for s, (galerkin, own) in enumerate(zip(self._species, coefficients, strict=True)):
            counts = np.array([len(block.columns) for block in galerkin.basis.blocks])
            full = np.zeros((2, *reduced[0][s].shape))
            for row in range(1 + has_squares):
                is_used = np.arange(full.shape[2]) < counts[:, None]
                full[row, is_used] = np.concatenate([each[row][s] for each in shares])
            defects.append(full[0] - reduced[0][s])
            of_squares = np.linalg.norm(full[1] - reduced[1][s]) / (np.linalg.norm(full[1]) or 1.0)
            budget = min(max(of_squares, deim.space_error, _SMALLEST_BUDGET), deim.tolerance)
            allowed.append(budget * np.sqrt(abs(own @ (galerkin.mass @ own))))
        for law in self._laws:
            full, sampled = (law.shares(coefficients, t, each) for each in (None, self._none_full))
            defects[law.number] -= full - sampled
        kept = list(fields) if self._watches_all_nodes else []
        return _Comparison(defects, np.array(allowed), kept, samples)

    def _effects(self, found: _Comparison, is_full: Array) -> tuple[Array, list[Array]]:
        """Return each species' error as a share of its budget, and M times that error."""
        sizes, weighted = [], []
        for s, galerkin in enumerate(self._species):
            load = np.zeros(len(galerkin.loads))
            np.add.at(load, self._deim.columns[s][~is_full], found.defects[s][~is_full])
            error = self._t_end[s] * galerkin.operator.shifted(self._shifts[s])(
                load[: galerkin.size]
            )
            weighted.append(galerkin.operator.mass @ error)
            sizes.append(np.sqrt(abs(error @ weighted[-1])))
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(np.equal(sizes, 0), 0.0, sizes / found.allowed), weighted

    def _extended(self, found: _Comparison, is_full: Array) -> Array:
        """Return `is_full` with more cells, until the error of the others is within the margin."""
        while True:
            shares, weighted = self._effects(found, is_full)
            if shares.max() <= _MARGIN:
                return is_full
            s = int(shares.argmax())
            galerkin = self._species[s]
            # A cell's defect, against the adjoint, is its part of the squared error.
            adjoint = np.zeros(galerkin.mass.shape[0])
            adjoint[: galerkin.size] = galerkin.operator.shifted(self._shifts[s])(weighted[s])
            parts = np.abs((found.defects[s] * adjoint[self._deim.columns[s]]).sum(axis=1))
            order = np.flatnonzero(~is_full)[np.argsort(-parts[~is_full], kind="stable")]
            bulk = np.clip(1 - _MARGIN / shares.max(), 0.5, 0.9)  # Dörfler's marking
            enough = np.searchsorted(np.cumsum(parts[order]), bulk * parts[order].sum())
            is_full[order[: enough + 1]] = True

    def _calibrate(self, found: _Comparison, coefficients: list[Array], t: float) -> None:
        """Set the alarms, taking the error in u to grow as that at the validation points does."""
        self._latest, shares = found, self._effects(found, self.load.is_full)[0]
        capacity = np.array([each.grid.equation.capacity.min() for each in self._species])
        # Defects below this are harmless even if nothing damps them for the whole run.
        self._mean_limits = _ALARM * found.allowed * np.sqrt(capacity) / self._t_end
        headroom = _ALARM / np.clip(shares, 0.02, _MARGIN)
        errors = 0.0 if self.load.is_full.all() else self.load(self._reaction, coefficients, t)[1]
        self._limits = np.maximum(headroom * errors, self._mean_limits)
        if self._laws:
            # A law that is off by a share changes u by no more than about that share.
            misfits = headroom.min() * self._misfits(coefficients, t)
            self._law_limits = np.maximum(misfits, self._deim.space_error)
        if self._watches_all_nodes:
            self._known_means = self._mean_defects(t)

    def _misfits(self, coefficients: list[Array], t: float) -> Array:
        sampled = (law.sampled for law in self._laws if law.sampled)
        return np.array([each.misfit(coefficients, t, self.load.is_full) for each in sampled])

    def _mean_defects(self, t: float) -> Array:
        """Return each cell's true mean of R minus the interpolant's, `(species, cells)`."""
        assert self._latest is not None
        x, weights, starts = self._all_nodes
        exact = rates(self._reaction, np.hstack(self._latest.fields), x, t)
        sampled = self._deim.rates(self._reaction, self._latest.samples, t)
        integrals = np.add.reduceat(exact * weights, starts, axis=1)
        return integrals / self._volumes - self._deim.means(sampled)

    @lazy
    def _all_nodes(self) -> tuple[Array, Array, Array]:
        """The nodes of all cells in turn, their volumes, and where each cell starts."""
        x = np.hstack([group.x for group in self._model.full_load.groups])
        x.flags.writeable = False
        volumes = [region.unit_mass.sum(axis=1) for region in self._partition.regions]
        return x, np.concatenate(volumes), np.cumsum([0, *map(len, volumes[:-1])])
