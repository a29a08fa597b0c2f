"""The error of a steady state, from very long implicit steps of the error equation."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from msfem.arrays import Array, relative
from msfem.estimators.bounds import overshoots
from msfem.estimators.error_equation import ErrorEquation
from msfem.estimators.error_schemes import feedback
from msfem.estimators.error_step import ErrorStep
from msfem.estimators.estimator import ErrorEstimate, Estimator
from msfem.estimators.measure import lumped_moments, reference_norm, spread
from msfem.linalg.newton import NotConvergedError, newton
from msfem.reduction.fine_matrices import LONGEST_SHIFT
from msfem.reduction.reduced_system import ReducedSystem
from msfem.timestepping.controller import State
from msfem.timestepping.pseudo_transient import PseudoTransient

_TOLERANCE, _LINEAR_TOLERANCE = 0.1, 0.01  # relative to the error
_CYCLE_LENGTH = 100  # reaction times; over longer ones, a cycle without J would be of little use
_ROUNDING = 1e-3  # the share of M that rounding in γA may reach, where A is singular


class SteadyEstimator(Estimator):
    """Solves M (e − e₀) + γ A e = γ (M₁ (R(v + e) − R(v)) + r) for a huge γ.

    Here e₀ is the initial values less v. Two such steps leave only what the problem conserves of
    e₀, and between Dirichlet or Robin walls that is nothing.

    Args:
        may_leave: Whether the fine mesh can follow. It then does so wherever no estimate at the
            end could tell that the run took the right way, or found the right root.
    """

    def __init__(self, system: ReducedSystem, controller: PseudoTransient, may_leave: bool) -> None:
        self._system, self._controller, self._may_leave = system, controller, may_leave
        self._corrected: list[Array] = []

    def see(self, states: Sequence[State]) -> None:
        if self._may_leave and states[-1].control.may_branch:
            self.rejection = ErrorEstimate.failed(len(self._system.parts))

    def estimate(self, frames: Sequence[Array], last: State) -> ErrorEstimate:
        query, zeros = self._system.query, np.zeros(len(self._system.parts))
        if self._system.model.is_whole_mesh:
            return ErrorEstimate(zeros, zeros)
        v = self._system.reconstruction.expand(frames[-1])
        if self._may_leave and overshoots(query, [(0.0, v + query.offsets[:, None])], np.zeros(1)):
            return ErrorEstimate.failed(len(v))
        try:
            with np.errstate(all="ignore"):
                return ErrorEstimate(self._errors(v), zeros)
        except NotConvergedError:
            return ErrorEstimate.failed(len(v))

    def corrected_states(self) -> list[Array]:
        return self._corrected

    def _errors(self, v: Array) -> Array:
        """Return by species ‖e‖ over the spread of v + e."""
        model, query, kinetics = self._system.model, self._system.query, self._system.kinetics
        partition, balances = self._system.reconstruction.partition, self._controller.balances
        shift, rates = self._shift(), kinetics.rates(v, 0.0)
        radius = kinetics.spectral_bounds(v, 0.0).radius
        cycled = min(shift, _CYCLE_LENGTH / radius) if radius else shift
        equations, residuals = [], []
        for s, (galerkin, fine) in enumerate(zip(model.species, model.fine_matrices, strict=True)):
            equations.append(
                ErrorEquation(galerkin, fine, query.offsets[s], cycled / LONGEST_SHIFT)
            )
            at_rest = np.zeros(galerkin.size), np.zeros(len(galerkin.loads))
            residuals.append(equations[s].residual(v[s], rates[s], *at_rest, 0, 0, 0))

        def jacobian(e: Array) -> Array | None:
            if kinetics.reaction is None:
                return None
            return kinetics.jacobian(v + e, 0.0) * kinetics.capacity[:, None]

        initial = lumped_moments(partition, query.start)[..., None]
        whole = reference_norm(initial, lumped_moments(partition, v)[..., None], floor=1)
        conserves = not all(each.is_anchored for each in balances)
        error, drift = query.start - v, np.array([each.drift for each in balances])
        reacting = partial(feedback, kinetics, v, rates, t=0.0), jacobian
        for _ in range(1 + conserves):
            history, tolerances = (
                conserves * error - shift * drift,
                (_LINEAR_TOLERANCE, 1e-9 * whole),
            )
            step = ErrorStep(equations, shift, history, residuals, *reacting, *tolerances)
            error = newton(step, np.zeros_like(v), _TOLERANCE if kinetics.reaction else np.inf)
        self._corrected = [v + error]
        norms, later = step.norms(error), lumped_moments(partition, v + error)[..., None]
        # A state that is flat to within a tiny error has no spread to measure that against.
        is_flat = (spread(later) < norms) & (norms < 1e-3 * whole)
        return relative(norms, np.where(is_flat, whole, reference_norm(initial, later)))

    def _shift(self) -> float:
        shift = 100 * self._controller.horizon
        pairs = zip(self._system.model.fine_matrices, self._controller.balances, strict=True)
        for mass, stiffness in (fine.diagonals for fine, own in pairs if not own.is_anchored):
            fastest = (stiffness[mass > 0] / mass[mass > 0]).max()
            shift = min(shift, _ROUNDING / np.finfo(float).eps / fastest)
        return shift
