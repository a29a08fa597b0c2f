"""The error of a steady state, from very long implicit steps of its equation."""

from collections.abc import Sequence

import numpy as np

from msfem.arrays import Array
from msfem.estimators.error_equation import ErrorEquation
from msfem.estimators.implicit_step import ImplicitStep
from msfem.estimators.measure import lumped_moments, relative, spread, yardstick
from msfem.reduction.fine_matrices import LONGEST_SHIFT
from msfem.reduction.reconstruction import Reconstruction
from msfem.reduction.reduced_model import ReducedModel
from msfem.timestepping.balance import Balance
from msfem.timestepping.query import Query
from msfem.timestepping.slopes import Slopes

_TOLERANCE = 0.01
_CYCLE_LENGTH = 100  # reaction times; over longer ones, a cycle without J would be of little use
_ROUNDING = 1e-3  # the share of M that rounding in γA may reach, where A is singular


def steady_errors(
    offline: ReducedModel,
    layout: Reconstruction,
    query: Query,
    balances: Sequence[Balance],
    v: Array,
) -> Array:
    """By species, ‖e‖ over the spread of v + e.

    (M + γ (A − M_h J)) e = M e₀ + γ r, where e₀ is the initial values less v. Two such steps leave
    only what the problem conserves of e₀, and between Dirichlet or Robin walls that is nothing.
    """
    if offline.is_whole_mesh:
        return np.zeros(len(v))
    slopes, shift = Slopes.at(v, query.reaction_of_v, layout), 100 * query.t_end
    for fine, balance in zip(offline.fine_matrices, balances, strict=True):
        if not balance.is_anchored:
            mass, stiffness = fine.diagonals
            shift = min(
                shift,
                _ROUNDING / np.finfo(float).eps / (stiffness[mass > 0] / mass[mass > 0]).max(),
            )
    cycled = min(shift, _CYCLE_LENGTH / slopes.speed) if slopes.speed else shift
    equations, residuals, error = [], [], query.start - v
    for s, (galerkin, fine) in enumerate(zip(offline.species, offline.fine_matrices, strict=True)):
        equation = ErrorEquation(galerkin, fine, query.offsets[s], cycled / LONGEST_SHIFT)
        equations.append(equation)
        still = np.zeros(galerkin.size), np.zeros(len(galerkin.loads))
        residuals.append(equation.residual(v[s], slopes.rates[s], *still, 0, 0, 0))
    initial = lumped_moments(layout.partition, query.start)[..., None]
    whole = yardstick(initial, lumped_moments(layout.partition, v)[..., None], floor=1)
    jacobians = None if slopes.jacobian is None else slopes.jacobian.transpose(2, 0, 1)
    step = ImplicitStep(equations, shift, jacobians)
    conserves = not all(each.is_anchored for each in balances)
    for _ in range(1 + conserves):
        given = zip(equations, error * conserves, balances, residuals, strict=True)
        loads = [
            each.rest(shift, e - shift * own.drift, 0 * e, r, 0 * e) for each, e, own, r in given
        ]
        step.improve(error := np.zeros_like(v), np.array(loads), _TOLERANCE, 1e-9 * whole)
    norms = np.array([each.norm(own) for each, own in zip(equations, error, strict=True)])
    later = lumped_moments(layout.partition, v + error)[..., None]
    # A state that is flat to within a tiny error has no spread to measure that against.
    is_flat = (spread(later) < norms) & (norms < 1e-3 * whole)
    return relative(norms, np.where(is_flat, whole, yardstick(initial, later)))
