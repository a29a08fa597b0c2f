"""A problem that shows something of any coefficient field, for `msfem run`."""

from typing import NamedTuple

import numpy as np

from msfem.arrays import Array
from msfem.cli.domain import Domain
from msfem.fine.box import SIDES
from msfem.media import lognormal
from msfem.problem.boundary import Dirichlet, Neumann
from msfem.problem.problem import Problem, Species
from msfem.reactions.base import Reaction, rates
from msfem.reactions.builtin import Fisher

_DIFFUSION_LENGTH = 0.25  # √(κ t_end) at the geometric mean of κ, in domain lengths
_STEPS_PER_REACTION_TIME = 25


class ClippedFisher(Fisher):
    """Logistic growth that leaves an undershoot below zero alone, where it would blow up."""

    def __call__(self, u: Array, x: Array, t: float) -> Array:
        return super().__call__(np.maximum(u, 0), x, t)


class Scenario(NamedTuple):
    """A problem, the run that suits it, and its boundary and initial values in words."""

    problem: Problem
    t_end: float
    rate: float  # the largest |∂R/∂u| to expect
    description: str

    def steps(self, t_end: float) -> int:
        """A number of steps that resolves the reaction."""
        return 20 * max(5, int(np.ceil(_STEPS_PER_REACTION_TIME * self.rate * t_end / 20 - 1e-6)))


def scenario(domain: Domain, reaction: Reaction | None) -> Scenario:
    """A front that enters along the longest axis; for several species, a perturbed mixture."""
    (mesh, field, shape), axis, length = domain, domain.axis, domain.extents.max()
    t_end = float((_DIFFUSION_LENGTH * length) ** 2 / np.exp(np.log(field).mean()))
    reaction = reaction or ClippedFisher(float(f"{1 / t_end:.2g}"))
    count = reaction.species or 1
    rate = reaction_rate(reaction, count, len(shape))
    if count == 1:
        inlet = {SIDES[axis][0]: Dirichlet(1.0)}
        species = [
            Species(
                "u",
                diffusion=field,
                initial=lambda x: np.exp(-25 * x[axis] / length),
                boundary=inlet,
            )
        ]
        description = f"a front from u = 1 on the {SIDES[axis][0]} side, no flux elsewhere"
        t_end = min(t_end, 8 / rate) if rate else t_end
    else:
        noise = [lognormal(shape, 0.1, seed=k) for k in range(count)]
        species = [
            Species(f"u{k + 1}", diffusion=field, initial=noise[k], boundary=Neumann())
            for k in range(count)
        ]
        description = "no flux anywhere, each species within about 10% of 1 at first"
        t_end = min(t_end, 40 / rate) if rate else t_end
    return Scenario(Problem(mesh, species, reaction), float(f"{t_end:.2g}"), rate, description)


def reaction_rate(reaction: Reaction, count: int, dim: int) -> float:
    """The steepest slope of R along u = s · (1, …, 1) for s in [0, 1]."""
    s = np.linspace(0, 1, 33)
    with np.errstate(all="ignore"):
        values = rates(reaction, np.tile(s, (count, 1)), np.full((dim, len(s)), 0.5), 0.0)
    slopes = np.abs(np.diff(values) / np.diff(s))
    return float(slopes[np.isfinite(slopes)].max(initial=0.0))
