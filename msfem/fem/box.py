"""Meshes of intervals, rectangles and cuboids."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from msfem.arguments import check_values, finite_number, per_axis, real_array, whole_number
from msfem.arrays import Array
from msfem.exceptions import InputError
from msfem.fem.facets import find_facets
from msfem.fem.masks import masked
from msfem.limits import check_cells
from msfem.problem.meshes import MeshHex1, MeshLine1, MeshQuad1

SIDES = (("left", "right"), ("bottom", "top"), ("front", "back"))


def box(
    cells: Sequence[int] | None = None,
    lower: float | Sequence[float] = 0,
    upper: float | Sequence[float] = 1,
    mask: Any = None,
    *,
    edges: Sequence[Any] | None = None,
) -> Any:
    """Return a scikit-fem mesh of intervals, quadrilaterals or hexahedra.

    Its sides are named `left`, `right` (x), `bottom`, `top` (y), `front`, `back` (z).

    Args:
        cells: The number of equal cells along each of one, two or three axes.
        lower: The lowest corner; a number serves every axis.
        upper: The highest corner.
        mask: A raster; only the cells where it is true are kept. The rest of the boundary is then
            named `solid`, and cells that share no face exchange nothing. This and all other
            rasters stretch over the whole box.
        edges: In place of `cells`, `lower` and `upper`, the ascending coordinates of the cells'
            edges along each axis. A raster with a value per cell is then read cell by cell, as is
            one that has a single value along some axes.

    Examples:
        >>> mesh = msfem.box((4, 2), upper=(2, 1))
        >>> mesh.p.shape, sorted(mesh.boundaries)
        ((2, 15), ['bottom', 'left', 'right', 'top'])
        >>> msfem.box(edges=[[0, 1, 10, 100]]).t.shape
        (2, 3)
    """
    if edges is None:
        axes, ticks = _even_axes(cells, lower, upper), None
    elif cells is None and np.all(np.equal(lower, 0)) and np.all(np.equal(upper, 1)):
        axes = _given_axes(edges)
        ticks = tuple((axis - axis[0]) / np.ptp(axis) for axis in axes)
    else:
        raise InputError("give either edges, or cells with lower and upper; not both")
    if len(axes) == 1:
        first = np.arange(len(axes[0]) - 1)
        mesh: Any = MeshLine1(axes[0][None], np.array([first, first + 1]))
    else:
        mesh = (MeshQuad1 if len(axes) == 2 else MeshHex1).init_tensor(*axes)
    if mask is not None:
        mesh = masked(mesh, mask, np.array([len(axis) - 1 for axis in axes]), ticks)
    sides: dict[str, Any] = {}
    # `with_boundaries` would forget the facets.
    mesh = replace(mesh, _boundaries=sides, ticks=ticks)
    find_facets(mesh)
    facets = mesh.boundary_facets()
    corners = mesh.p[:, mesh.facets[:, facets]]
    for number, axis in enumerate(axes):
        for name, end in zip(SIDES[number], axis[[0, -1]], strict=True):
            sides[name] = facets[(corners[number] == end).all(axis=0)]
    if mask is not None:
        sides["solid"] = np.setdiff1d(facets, np.concatenate(list(sides.values())))
    return mesh


def _even_axes(cells: Any, lower: Any, upper: Any) -> list[Array]:
    if np.ndim(cells) != 1 or len(cells) not in (1, 2, 3):
        raise InputError(
            f"cells must give one, two or three counts, as in (64,) or (64, 64), not {cells!r}"
        )
    counts = [whole_number(count, "cells") for count in cells]
    check_cells(math.prod(counts), len(counts), "the box")
    starts = [finite_number(value, "lower") for value in per_axis(lower, len(counts), "lower")]
    ends = [finite_number(value, "upper") for value in per_axis(upper, len(counts), "upper")]
    if not np.all(np.less(starts, ends)):
        raise InputError(f"upper must exceed lower on every axis, but {upper} does not, of {lower}")
    return [np.linspace(a, b, n + 1) for a, b, n in zip(starts, ends, counts, strict=True)]


def _given_axes(edges: Any) -> list[Array]:
    axes = [real_array(axis, "edges").copy() for axis in edges] if np.iterable(edges) else []
    if len(axes) not in (1, 2, 3) or any(axis.ndim != 1 or len(axis) < 2 for axis in axes):
        raise InputError(
            "edges must list, for each of one to three axes, at least two coordinates: [x] or "
            "[x, y] or [x, y, z]"
        )
    for name, axis in zip("xyz", axes, strict=False):
        check_values(axis, f"the edges along {name}", "finite")
        if (falls := np.diff(axis) <= 0).any():
            a, b = axis[falls.argmax() :][:2]
            raise InputError(f"the edges along {name} must ascend, but {a:g} is followed by {b:g}")
    check_cells(math.prod(len(axis) - 1 for axis in axes), len(axes), "the box")
    return axes
