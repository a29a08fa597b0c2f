"""Hypothesis strategies for small, awkward problems."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import skfem
from hypothesis import HealthCheck, Phase, settings
from hypothesis import strategies as st

from msfem.arrays import Array
from msfem.problem.boundary import Condition, Dirichlet, Neumann
from msfem.problem.problem import Problem, Species

SEEDS = st.integers(0, 1000)
_WALLS = (Dirichlet(0), Neumann())


@st.composite
def meshes(draw: st.DrawFn) -> Any:
    """Draw a uniform or graded mesh of the unit square or cube, with any of the four kinds of cell.

    Examples:
        >>> from hypothesis import given, settings
        >>> from msfem import testing
        >>> @settings(max_examples=2, database=None, deadline=None)
        ... @given(testing.meshes())
        ... def test_the_mesh_fills_the_unit_box(mesh):
        ...     assert (mesh.p.min(), mesh.p.max()) == (0, 1)
        >>> test_the_mesh_fills_the_unit_box()
    """
    dim = draw(st.sampled_from([2, 2, 3]))
    counts = [draw(st.integers(4, 22 if dim == 2 else 7)) for _ in range(dim)]
    axes = [np.linspace(0, 1, n + 1) ** draw(st.sampled_from([1, 1.5])) for n in counts]
    kinds = (skfem.MeshQuad, skfem.MeshTri) if dim == 2 else (skfem.MeshHex, skfem.MeshTet)
    return draw(st.sampled_from(kinds)).init_tensor(*axes)


@st.composite
def fields(draw: st.DrawFn, mesh: Any, max_contrast: float = 1e6) -> Array:
    """Draw a value per cell of `mesh`: 1, and up to `max_contrast` in a random quarter of them.

    Examples:
        >>> from hypothesis import given, settings
        >>> from msfem import testing
        >>> @settings(max_examples=2, database=None, deadline=None)
        ... @given(testing.fields(msfem.box((4, 4)), max_contrast=100))
        ... def test_the_contrast(kappa):
        ...     assert kappa.shape == (16,) and kappa.max() <= 100 * kappa.min()
        >>> test_the_contrast()
    """
    random = np.random.default_rng(draw(SEEDS))
    contrast = draw(st.sampled_from([1.0, max_contrast ** (1 / 3), max_contrast]))
    return np.where(random.random(mesh.t.shape[1]) < 0.25, contrast, 1.0)


@st.composite
def problems(
    draw: st.DrawFn, boundaries: Sequence[Condition] = _WALLS
) -> tuple[Problem, tuple[int, ...]]:
    """Draw a problem for one species `"u"`, and numbers of coarse cells that suit its mesh.

    Examples:
        >>> from hypothesis import given, settings
        >>> from msfem import testing
        >>> @settings(max_examples=2, database=None, deadline=None)
        ... @given(testing.problems())
        ... def test_there_is_a_count_per_axis(case):
        ...     problem, cells = case
        ...     assert len(cells) == len(problem.mesh.p)
        >>> test_there_is_a_count_per_axis()
    """
    mesh = draw(meshes())
    species = Species(
        "u",
        diffusion=draw(fields(mesh)),
        velocity=draw(st.sampled_from([None, (2.0, -1.0, 0.5)[: len(mesh.p)]])),
        boundary=draw(st.sampled_from(boundaries)),
    )
    across = [len(np.unique(axis)) - 1 for axis in mesh.p]
    return Problem(mesh, [species]), tuple(draw(st.integers(1, min(n // 2, 4))) for n in across)


def seeded(examples: int) -> settings:
    """Return the settings of a contract: the same cases at every run, and no time limit."""
    return settings(
        max_examples=examples,
        derandomize=True,
        database=None,
        deadline=None,
        phases=[Phase.generate],
        report_multiple_bugs=False,
        suppress_health_check=list(HealthCheck),
    )
