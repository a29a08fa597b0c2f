"""The nonlinear equation of an implicit step under laws, and how Newton's method is kept on it."""

from contextlib import suppress
from functools import partial, reduce
from typing import TYPE_CHECKING, Any

import numpy as np

from msfem.arrays import Array, Solve
from msfem.exceptions import LawError, SolverError
from msfem.fem.nonlinear_terms import NonlinearDiffusion, Storage
from msfem.linalg.newton import MOST_ITERATIONS, NotConvergedError, newton
from msfem.reduction.implicit_step import ImplicitStep
from msfem.reduction.projected_terms import SparseTerm

if TYPE_CHECKING:
    from msfem.reduction.quasilinear import QuasilinearSystem

_TIGHTEST = 1e-9  # of Newton's method; where the storage is nearly flat, rounding allows no less
_ROUND = 8  # iterations, after which their progress is judged
_BISECTIONS, _FLAT = 40, 0.1  # of a line search; it ends at this share of the first slope
_NEAR = 0.1, 1e-4  # of the step's change, or of the state; a distance that the step can neglect


class QuasilinearStep(ImplicitStep):
    """Pᵀ(S(start + x) − S(start)) + γ A (start + x) = γ f(start + x, t) + known.

    The amounts themselves are differenced, so a step conserves them to Newton's tolerance. A small
    correction of u may be a large one of S, so on the fine mesh each storage is a further block of
    the norms.
    """

    _system: "QuasilinearSystem"

    def __init__(
        self,
        system: "QuasilinearSystem",
        start: Array,
        times: tuple[float, float],
        shift: float,
        known: Array | float = 0.0,
        tolerance: float = 0.0,
    ) -> None:
        super().__init__(system, start, times[1], shift, known, max(tolerance, _TIGHTEST))
        self._before = self._after = system.amounts(start, times[0])
        self._times, self._then = times, system._data_time(times[1])
        # Only the fine mesh can change one node's amount alone.
        self._nodal = {s: t for s, t in system.storages.items() if isinstance(t, SparseTerm)}
        self._latest = self._slopes = self._coupling = 0 * start  # of the latest linearisation
        self._tried = start

    def solve(self, most: int = MOST_ITERATIONS) -> Array:
        system = self._system
        try:
            try:
                # Never fewer iterations, as a front takes some for each cell that it crosses.
                c = self._tried = super().solve(MOST_ITERATIONS)
                system.require_finite(c)
            except LawError:
                raise
            except (SolverError, np.linalg.LinAlgError):
                # A law that fails on the way is the likeliest cause.
                if np.isfinite(self._tried).all():
                    system.require_valid(self._tried, self._t)
                raise SolverError(
                    "Newton's method did not converge. The storage may be unable to give or hold "
                    "what the data ask for. If a law jumps, spread that over a range of u"
                ) from None
            system.require_valid(c, self._t)
        except LawError as fault:
            system.fault = f"leaves the range of a law: {fault}"
            raise
        return c

    def _root(self, most: int) -> Array:
        x = self._latest
        for _ in range(0, most, _ROUND):
            with suppress(NotConvergedError):
                return self._balanced(newton(self, x, self._tolerance, _ROUND))
            earlier, x = x, self._latest
            if self._system.laws.diffusions and self._is_near(earlier, x):
                # The iterates circle about a jump of the diffusion, where there may be no root.
                # With the diffusion held there, the step still conserves the amounts.
                with self._system.with_frozen_diffusions(self._start + x, self._t):
                    held = self._balanced(newton(self, x, self._tolerance, most // 2))
                if self._is_near(held, x):
                    return held
                break
        raise NotConvergedError

    def _is_near(self, other: Array, x: Array) -> bool:
        system, c, now = self._system, self._start + x, (self._t, self._t)
        sizes = system.distance(self._start, c, self._times), system.norms(c)
        allowed = np.maximum(*map(np.multiply, _NEAR, sizes))
        return bool((system.distance(self._start + other, c, now) <= allowed).all())

    def _balanced(self, x: Array) -> Array:
        """Return x, unless it has run away so far that any correction looks small beside it."""
        system = self._system
        if (is_far := system.norms(x) > self._least_scales).any():
            stored = system._stored(self._start, self._start + x, self._times)
            terms = self.residual(0 * x), stored, self.residual(x)
            for s in np.flatnonzero(is_far):
                first, change, left = (np.abs(each[system.parts[s]]).sum() for each in terms)
                if not left <= max(first, change) / 2:
                    raise SolverError("the amounts do not balance")
        return x

    def residual(self, x: Array) -> Array:
        system, c = self._system, self._start + x
        stored, self._tried, self._after = system.mass(x), c, system.amounts(c, self._t)
        for s, amounts in self._after.items():
            stored[system.parts[s]] = amounts - self._before[s]
        rate = system.load(c, self._t) - system.stiffness(x)
        return self._shift * rate + self._constant - stored

    def linearize(self, x: Array) -> Solve:
        system, c, shift, self._latest = self._system, self._start + x, self._shift, x
        jacobian, excess = system._jacobian(c, self._t), system._storage_jacobian(c, self._t)
        if self._nodal and excess is not None:
            self._slopes = np.maximum(excess.diagonal() + system.mass_diagonal, 0.0)
            diagonal = system.stiffness_diagonal() - jacobian.linear_diagonal()
            self._coupling = shift * np.maximum(diagonal, 0.0)
        self.solver = partial(system.linearization(jacobian, excess, shift).solve_roughly, shift)
        return self.solver

    def norms(self, correction: Array) -> Array:
        parts = (self._system.parts[s] for s in self._nodal)
        amounts = [np.abs(self._slopes[part] * correction[part]).sum() for part in parts]
        return np.append(self._system.norms(correction), amounts)

    def scales(self, x: Array) -> Array:
        # In amounts, the same change of u at the mean slope of the storage, unless it holds less.
        system, scales, amounts = self._system, super().scales(x), []
        for s in self._nodal:
            usual = scales[s] * system.model.species[s].grid.total_capacity ** 0.5
            least = 1e-4 * np.abs(self._before[s]).sum()
            amounts.append(np.fmax(np.fmin(usual, np.abs(self._after[s]).sum()), least))
        return np.append(scales, amounts)

    def final(self, x: Array, correction: Array) -> Array | None:
        # The norms count the amounts, so a correction that a law cuts short is small enough.
        if super().limited(x, correction) is not correction:
            return None
        return reduce(partial(self._by_node, x), self._nodal.values(), correction)

    def limited(self, x: Array, correction: Array) -> Array:
        correction = super().limited(x, correction)
        for each in self._system.losses:
            if isinstance(each, SparseTerm):
                correction = self._by_node(x, correction, each)
        for s, each in self._nodal.items():
            if (shorter := self._by_node(x, correction, each)) is not correction:
                correction = self._descending(x, shorter, correction, self._system.parts[s])
        return correction

    def _by_node(self, x: Array, correction: Array, each: SparseTerm) -> Array:
        """Return as much of a correction as a term allows at each node."""
        term, part, at_nodes = (
            each.term,
            self._system.parts[each.number],
            each.bases[each.number].dot,
        )
        if not isinstance(term, NonlinearDiffusion | Storage):
            return correction
        u = each.values(self._system._by_species(self._start + x, self._then))
        given: list[Any] = [u, self._then, at_nodes(correction[part])]
        if isinstance(term, Storage):
            given += [at_nodes(self._slopes[part]), at_nodes(self._coupling[part])]
        if not (shares := term.allowed(*given)).min() < 1:
            return correction
        shorter = correction.copy()
        shorter[part] *= (each.tests @ shares) / each.tests.sum(axis=1)
        return shorter

    def _descending(self, x: Array, shorter: Array, correction: Array, part: slice) -> Array:
        """Return the `shorter` correction, or else the best multiple of the whole one.

        With a rising storage and a symmetric A, the residual is minus the gradient of a convex
        energy. Nodes that enter and leave a steep range together can go round in a cycle, which a
        descent of that energy cannot.
        """

        def fall(step: Array, share: float) -> float:
            return float(self.residual(x + share * step)[part] @ step[part])

        if (first := fall(shorter, 0)) > 0 and fall(shorter, 1) > -first / 2:
            return shorter
        if not (first := fall(correction, 0)) > 0:
            return shorter
        low, high, share = 0.0, 1.0, 1.0
        for _ in range(_BISECTIONS):
            if abs(slope := fall(correction, share)) < _FLAT * first or (share == 1 and slope > 0):
                return share * correction
            low, high = (share, high) if slope > 0 else (low, share)
            share = (low + high) / 2
        return high * correction
