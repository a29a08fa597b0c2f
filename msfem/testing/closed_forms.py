"""Problems that bilinear elements solve exactly in space, so that only the steps cause an error."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import expm

from msfem.arrays import Array
from msfem.fem.box import box
from msfem.multiscale.edge.space import EdgeSpace
from msfem.problem.boundary import Dirichlet, Neumann, Robin
from msfem.problem.problem import Problem, Species

_CELLS = 4
# That of sin πx sin πy, which is an eigenvector of the discrete Laplacian on this mesh.
_EIGENVALUE = 12 * _CELLS**2 * (1 - np.cos(np.pi / _CELLS)) / (2 + np.cos(np.pi / _CELLS))


class Case(NamedTuple):
    """A problem on (0, 1] in time, and its nodal values `exact(x, t)` with a row per species."""

    problem: Problem
    exact: Callable[[Array, float], Any]
    space: Any = "fine"


def timed_reaction() -> Case:
    """Return a linear reaction whose rate depends on t."""
    species = Species("u", diffusion=0.1, initial=_mode)
    return Case(
        Problem(box((_CELLS, _CELLS)), [species], lambda u, x, t: (t - 1) * u),
        lambda x, t: np.exp(t * (t / 2 - 1 - 0.1 * _EIGENVALUE)) * _mode(x),
    )


def logistic_growth() -> Case:
    """Return uniform logistic growth, on a basis that is linearly dependent and not nodal."""
    species = Species("u", diffusion=0.1, initial=0.1, boundary=Neumann())
    return Case(
        Problem(box((6, 6)), [species], lambda u: 2 * u * (1 - u)),
        lambda x, t: 1 / (1 + 9 * np.exp(-2 * t)),
        EdgeSpace(2, 1),
    )


def coupled_species() -> Case:
    """Return two species that change sign, and whose reaction and diffusion do not commute."""
    diffusions = np.array([0.01, 0.1])
    generator = np.array([[0, -3], [2, 0]]) - _EIGENVALUE * np.diag(diffusions)
    pairs = zip("uv", diffusions.tolist(), strict=True)
    species = [Species(name, diffusion=kappa, initial=_mode) for name, kappa in pairs]
    return Case(
        Problem(box((_CELLS, _CELLS)), species, lambda u: (-3 * u[1], 2 * u[0])),
        lambda x, t: np.outer(expm(t * generator).sum(axis=1), _mode(x)),
    )


def timed_source() -> Case:
    """Return a source that depends on t."""

    def source(x: Array, t: float) -> Array:
        return (3 * np.cos(3 * t) + 0.1 * _EIGENVALUE * np.sin(3 * t)) * _mode(x)

    species = Species("u", diffusion=0.1, source=source)
    return Case(Problem(box((_CELLS, _CELLS)), [species]), lambda x, t: np.sin(3 * t) * _mode(x))


def timed_boundary(diffusion: float) -> Case:
    """Return Dirichlet data and a velocity that depend on t."""

    def exact(x: Array, t: float) -> Array:
        return (1 + x[0] + x[0] * x[1]) * np.sin(3 * t + 1)

    def source(x: Array, t: float) -> Array:
        convection = 0.1 * (1 + t) * (1 + x[1]) * np.sin(3 * t + 1)
        return 3 * (1 + x[0] + x[0] * x[1]) * np.cos(3 * t + 1) + convection

    species = Species(
        "u",
        diffusion=diffusion,
        velocity=lambda x, t: (0.1 * (1 + t), 0.0),
        source=source,
        initial=lambda x: exact(x, 0.0),
        boundary=Dirichlet(exact),
    )
    return Case(Problem(box((_CELLS, _CELLS)), [species]), exact)


def steady_between_walls() -> Case:
    """Return a steady state that Dirichlet, Neumann and Robin data hold against stiff diffusion."""

    def exact(x: Array, t: float = 0.0) -> Array:
        return 1 + 2 * x[0] + x[1]

    walls: dict[str, Any] = {"bottom": Neumann(-1.0), "top": Neumann(1.0)}
    walls |= {"left": Dirichlet(lambda x: exact(x)), "right": Robin(1.0, lambda x: exact(x) + 2)}
    species = Species("u", initial=lambda x: exact(x), boundary=walls)
    return Case(Problem(box((8, 8)), [species]), exact)


def _mode(x: Array) -> Array:
    """Return the interpolant of sin πx sin πy on the mesh."""
    ticks = np.linspace(0, 1, _CELLS + 1)
    return np.prod([np.interp(axis, ticks, np.sin(np.pi * ticks)) for axis in x], axis=0)
