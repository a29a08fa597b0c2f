"""A problem that shows something of any coefficient field, for `msfem run`."""

from typing import Any, NamedTuple

import numpy as np

from msfem.arrays import Array
from msfem.cli.domain import Domain
from msfem.fem.box import SIDES
from msfem.limits import check_steps
from msfem.media import lognormal
from msfem.problem.boundary import Dirichlet, Neumann
from msfem.problem.problem import Problem, Species
from msfem.problem.reactions.base import Reaction, rates, with_all_arguments
from msfem.problem.reactions.builtin import Fisher

_DIFFUSION_LENGTH = 0.25  # √(κ t_end) at the geometric mean of κ, in domain lengths
_STEPS_PER_REACTION_TIME = 25
_STEPS_PER_PORE_VOLUME = 100


class ClippedFisher(Fisher):
    """Logistic growth that leaves an undershoot below zero alone, where it would blow up."""

    @staticmethod
    def _rates(u: Array, rate: Any) -> Array:
        return Fisher._rates(np.maximum(u, 0), rate)


class Scenario(NamedTuple):
    """A problem, the run that suits it, and its boundary and initial values in words."""

    problem: Problem
    t_end: float
    steps: int
    description: str


def scenario(
    domain: Domain, reaction: Reaction | None, t_end: float | None, steps: int | None
) -> Scenario:
    """A front that enters along the longest axis; for several species, a perturbed mixture.

    The final time and the number of steps are chosen where they are None.
    """
    shape, axis, length = domain.shape, domain.axis, domain.extents.max()
    kappa = domain.along_axis if domain.along_axis.any() else domain.entries
    crossing = float((_DIFFUSION_LENGTH * length) ** 2 / np.exp(np.log(kappa[kappa > 0]).mean()))
    reaction = reaction or ClippedFisher(float(f"{1 / crossing:.2g}"))
    count = reaction.species or 1
    rate = reaction_rate(reaction, count, len(shape))
    reacting = (8 if count == 1 else 40) / rate if rate else np.inf
    t_end = t_end or float(f"{min(crossing, reacting):.2g}")
    steps = steps or default_steps(rate, t_end)
    mesh, diffusion = domain.meshed()
    if count == 1:
        inlet = {SIDES[axis][0]: Dirichlet(1.0)}
        species = [
            Species(
                "u",
                diffusion=diffusion,
                initial=lambda x: np.exp(-25 * x[axis] / length),
                boundary=inlet,
            )
        ]
        description = f"a front from u = 1 on the {SIDES[axis][0]} side, no flux elsewhere"
    else:
        noise = [lognormal(shape, 0.1, seed=k) for k in range(count)]
        species = [
            Species(f"u{k + 1}", diffusion=diffusion, initial=noise[k], boundary=Neumann())
            for k in range(count)
        ]
        description = "no flux anywhere, each species within about 10% of 1 at first"
    return Scenario(Problem(mesh, species, reaction), t_end, steps, description)


def default_steps(rate: float, t_end: float, pore_volumes: float = 0.0) -> int:
    """Return a number of steps that resolves a flood, and a reaction with |∂R/∂u| ≤ `rate`."""
    needed = max(_STEPS_PER_REACTION_TIME * rate * t_end, _STEPS_PER_PORE_VOLUME * pore_volumes)
    check_steps(needed, f"the number of steps up to --t-end {t_end:g}")
    return 20 * max(5, int(np.ceil(needed / 20 - 1e-6)))


def reaction_rate(reaction: Reaction, count: int, dim: int) -> float:
    """The steepest slope of R along u = s · (1, …, 1) for s in [0, 1]."""
    s = np.linspace(0, 1, 33)
    with np.errstate(all="ignore"):
        u, x = np.tile(s, (count, 1)), np.full((dim, len(s)), 0.5)
        values = rates(with_all_arguments(reaction), u, x, 0.0)
    slopes = np.abs(np.diff(values) / np.diff(s))
    return float(slopes[np.isfinite(slopes)].max(initial=0.0))
