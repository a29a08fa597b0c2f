"""The sampled reaction, and the guard that keeps it from costing accuracy.

An audit computes the full load, and from its difference δf to the sampled one the error that
this would leave in u: T (M + T A)⁻¹ δf over a run of length T. The budget for that error is the
tolerance, or a low estimate of the space's own error if that is smaller: the sampling error of u²,
or what the basis states. The cells that contribute most get the full load until the rest fits.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from msfem.arrays import Array
from msfem.problem.reactions.base import Reaction, rates, reads
from msfem.reduction.deim import DEIM
from msfem.reduction.mixed_load import MixedLoad
from msfem.reduction.reduced_model import ReducedModel

_MARGIN = 0.45  # the share of the budget that a fresh choice of cells may use
_ALARM = 0.8  # the share at which an audit is called early
_SMALLEST_BUDGET = 1e-9


class _Findings(NamedTuple):
    defects: list[Array]  # by species, full minus sampled load, (cells, k)
    allowed: Array  # by species, the L² error that sampling may leave
    fields: list[Array]  # u at all nodes, in parts, if `sweep` needs it
    samples: Array  # u at the sampled nodes


class GuardedLoad:
    """Pᵀ M_h R(P c) for one run: sampled, except in the cells of `full`.

    Attributes:
        full: Whether each coarse cell gets the full load.
        load: The load with that choice, unguarded.
        audits: The fewest audits that a run should have; more if R can hide detail in x.
        alarmed: Whether something seen since the last audit calls for the next.
    """

    def __init__(
        self, offline: ReducedModel, sampling: DEIM, reaction: Reaction, t_end: float
    ) -> None:
        self._offline, self._sampling, self._reaction = offline, sampling, reaction
        self._species, self._t_end = offline.species, t_end
        self._volumes = offline.species[0].grid.partition.region_volumes
        # A spot that depends on x and t alone can come and go between all nodes and audits.
        self._sweeps = reads(reaction, "x") and reads(reaction, "t")
        self.audits = 16 if reads(reaction, "x") else 4
        self._limits = np.full(len(self._species), np.inf)
        self._failed_at = -np.inf
        self._findings: _Findings | None = None
        self.alarmed = False
        self.full = np.zeros(len(self._volumes), dtype=bool)
        self.load = MixedLoad(self._species, sampling, reaction, self.full)

    def __call__(self, coefficients: Sequence[Array], t: float) -> list[Array]:
        """The load of each species."""
        loads, misses = self.load.with_misses(coefficients, t)
        self.alarmed |= not all(misses <= self._limits)
        return loads

    def use_full_load(self, cells: Array) -> None:
        """Give the full load to the cells of a mask, and to no others."""
        if not np.array_equal(cells, self.full):
            self.full = cells
            self.load = MixedLoad(self._species, self._sampling, self._reaction, cells, self.load)

    def give_up(self, t: float) -> bool:
        """Use the full load everywhere until `t`; False if that is so already."""
        changed = not self.full.all()
        self._failed_at = max(self._failed_at, t)
        self.use_full_load(np.ones_like(self.full))
        return changed

    def sweep(self, t: float) -> None:
        """Look for a hot spot at all fine nodes, with u as it was at the last audit."""
        if self._sweeps and not self.full.all():
            change = self._total(self._mean_defects(t) - self._known_means)
            self.alarmed |= not np.all(change <= self._mean_limits)

    def audit(self, coefficients: Sequence[Array], t: float) -> bool:
        """Choose the cells anew; False if the steps since the last audit must be taken again."""
        findings = self._measure(coefficients, t)
        if not all(np.isfinite(defects).all() for defects in findings.defects):
            return not self.give_up(t)
        passed = self._findings is None or self._effects(findings, self.full)[0].max() <= 1
        if not passed:
            self._failed_at = t
        keep = self.full if t <= self._failed_at else np.zeros_like(self.full)
        self.use_full_load(self._choose(findings, keep.copy()))
        if passed:
            self._calibrate(findings, coefficients, t)
        self.alarmed = False
        return passed

    def memory(self) -> dict[str, Any]:
        """What `restore` needs, in JSON's types."""
        return {"full": self.full.tolist(), "failed_at": max(self._failed_at, -1.0)}

    def restore(self, memory: dict[str, Any], coefficients: Sequence[Array], t: float) -> None:
        """Return to the audit at which `memory` was taken."""
        self._failed_at = memory["failed_at"]
        self.use_full_load(np.array(memory["full"]))
        self._calibrate(self._measure(coefficients, t), coefficients, t)

    def _total(self, per_cell: Array) -> Array:
        """The L² norm over the sampled cells, by species."""
        return np.sqrt(np.dot(np.where(self.full, 0.0, per_cell) ** 2, self._volumes))

    def _measure(self, coefficients: Sequence[Array], t: float) -> _Findings:
        sampling = self._sampling
        samples = sampling.fields(coefficients)
        densities = sampling.rates(self._reaction, samples, t)
        squares = sampling.space_error < sampling.tolerance  # else the yardstick cannot count
        fields, exact = self._offline.full_load.shares(self._reaction, coefficients, t, squares)
        defects, allowed = [], []
        for galerkin, own, shares, rate, square in zip(
            self._species,
            coefficients,
            exact,
            sampling.shares(densities),
            sampling.shares(samples**2),
            strict=True,
        ):
            counts = np.array([len(block.columns) for block in galerkin.basis.blocks])
            padded = np.zeros((2, *rate.shape))
            padded[: len(shares), np.arange(rate.shape[1]) < counts[:, None]] = shares
            defects.append(padded[0] - rate)
            yardstick = np.linalg.norm(padded[1] - square) / (np.linalg.norm(padded[1]) or 1.0)
            budget = min(max(yardstick, sampling.space_error, _SMALLEST_BUDGET), sampling.tolerance)
            allowed.append(budget * np.sqrt(abs(own @ (galerkin.mass @ own))))
        kept = fields if self._sweeps else []
        return _Findings(defects, np.array(allowed), kept, samples)

    def _effects(self, findings: _Findings, full: Array) -> tuple[Array, list[Array]]:
        """Each species' error as a share of its budget, and M times that error."""
        sizes, weighted = [], []
        for s, galerkin in enumerate(self._species):
            columns, defects = self._sampling.columns[s][~full], findings.defects[s][~full]
            load = np.zeros(len(galerkin.loads))
            np.add.at(load, columns, defects)
            error = self._t_end * galerkin.operator.shifted(self._t_end)(load[: galerkin.size])
            weighted.append(galerkin.operator.mass @ error)
            sizes.append(np.sqrt(abs(error @ weighted[-1])))
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(np.equal(sizes, 0), 0.0, sizes / findings.allowed), weighted

    def _choose(self, findings: _Findings, full: Array) -> Array:
        """`full`, extended until the error of the other cells is well within the budget."""
        while True:
            shares, weighted = self._effects(findings, full)
            if shares.max() <= _MARGIN:
                return full
            s = int(shares.argmax())
            galerkin = self._species[s]
            # A cell's defect, against the adjoint, is its part of the squared error.
            adjoint = np.zeros(galerkin.mass.shape[0])
            adjoint[: galerkin.size] = galerkin.operator.shifted(self._t_end)(weighted[s])
            blame = np.abs((findings.defects[s] * adjoint[self._sampling.columns[s]]).sum(axis=1))
            order = np.flatnonzero(~full)[np.argsort(-blame[~full], kind="stable")]
            excess = np.clip(1 - _MARGIN / shares.max(), 0.5, 0.9)
            enough = np.searchsorted(np.cumsum(blame[order]), excess * blame[order].sum())
            full[order[: enough + 1]] = True

    def _calibrate(self, findings: _Findings, coefficients: Sequence[Array], t: float) -> None:
        """Set the alarms, taking the error to grow as the misses at the witnesses do."""
        self._findings = findings
        shares = self._effects(findings, self.full)[0]
        capacity = np.array([each.grid.equation.capacity.min() for each in self._species])
        # Defects below this are harmless even if nothing damps them for the whole run.
        self._mean_limits = _ALARM * findings.allowed * np.sqrt(capacity) / self._t_end
        headroom = _ALARM / np.clip(shares, 0.02, _MARGIN)
        misses = self.load.sampled(coefficients, t)[1]
        self._limits = np.maximum(headroom * misses, self._mean_limits)
        if self._sweeps:
            self._known_means = self._mean_defects(t)

    def _mean_defects(self, t: float) -> Array:
        """Each cell's true mean of R minus the sampled one, `(species, cells)`."""
        assert self._findings is not None
        everywhere = self._offline.full_load
        exact = rates(self._reaction, np.hstack(self._findings.fields), everywhere.x, t)
        sampled = self._sampling.rates(self._reaction, self._findings.samples, t)
        return everywhere.integrals(exact) / self._volumes - self._sampling.means(sampled)
