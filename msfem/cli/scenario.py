"""A problem that shows something of any coefficient field, for `msfem run`."""

from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from msfem.arrays import Array
from msfem.exceptions import InputError
from msfem.fine.box import SIDES, box
from msfem.media import lognormal
from msfem.problem.boundary import Dirichlet, Neumann
from msfem.problem.problem import Problem, Species
from msfem.reactions.base import Reaction, rates
from msfem.reactions.builtin import Fisher

_FEWEST_CELLS = {2: 40_000, 3: 20_000}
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


def cropped(field: Array) -> Array:
    """The field without the solid margins, so that each side touches the domain."""
    if not field.any():
        raise InputError("the field has no positive value; for an image's labels, use --values 0=1")
    return field[ndimage.find_objects((field > 0).view(np.uint8))[0]]


def default_refinement(shape: tuple[int, ...]) -> int:
    """The number of cells per pixel and axis that gives coarse cells something to stand for."""
    return int(np.ceil((_FEWEST_CELLS[len(shape)] / np.prod(shape)) ** (1 / len(shape))))


def mesh_for(field: Array, refine: int) -> Any:
    """Pixels are square, zeros are solid, and the longest side is 1."""
    shape = np.array(field.shape)
    mask = None if field.all() else field
    return box(tuple(refine * shape), upper=tuple(shape / shape.max()), mask=mask)


def longest_axis(mesh: Any) -> int:
    """The first of those along which the mesh is longest."""
    extents = np.ptp(mesh.p, axis=1)
    return int((extents > extents.max() * (1 - 1e-9)).argmax())


def scenario(mesh: Any, field: Array, refine: int, reaction: Reaction | None) -> Scenario:
    """A front that enters along the longest axis; for several species, a perturbed mixture."""
    shape = np.array(field.shape)
    t_end = _DIFFUSION_LENGTH**2 / float(np.exp(np.log(field[field > 0]).mean()))
    reaction = reaction or ClippedFisher(float(f"{1 / t_end:.2g}"))
    count = reaction.species or 1
    rate = reaction_rate(reaction, count, field.ndim)
    if count == 1:
        axis = longest_axis(mesh)
        inlet = {SIDES[axis][0]: Dirichlet(1.0)}
        species = [
            Species("u", diffusion=field, initial=lambda x: np.exp(-25 * x[axis]), boundary=inlet)
        ]
        description = f"a front from u = 1 on the {SIDES[axis][0]} side, no flux elsewhere"
        t_end = min(t_end, 8 / rate) if rate else t_end
    else:
        noise = [lognormal(tuple(refine * shape), 0.1, seed=k) for k in range(count)]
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
