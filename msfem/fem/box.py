"""Meshes of rectangles and cuboids."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from msfem.arguments import finite_number, per_axis, whole_number
from msfem.exceptions import InputError
from msfem.fem.facets import find_facets
from msfem.fem.masks import masked
from msfem.limits import check_cells
from msfem.problem.meshes import MeshHex1, MeshQuad1
from msfem.problem.problem import ONE_DIMENSION_HINT

SIDES = (("left", "right"), ("bottom", "top"), ("front", "back"))


def box(
    cells: Sequence[int],
    lower: float | Sequence[float] = 0,
    upper: float | Sequence[float] = 1,
    mask: Any = None,
) -> Any:
    """Return a uniform scikit-fem mesh of quadrilaterals or hexahedra.

    Its sides are named `left`, `right` (x), `bottom`, `top` (y), `front`, `back` (z).

    Args:
        cells: The number of cells along each of two or three axes.
        lower: The lowest corner; a number serves every axis.
        upper: The highest corner.
        mask: A raster; only the cells where it is true are kept. The rest of the boundary is then
            named `solid`, and cells that share no face exchange nothing. This and all other
            rasters stretch over the whole box.

    Examples:
        >>> mesh = msfem.box((4, 2), upper=(2, 1))
        >>> mesh.p.shape, sorted(mesh.boundaries)
        ((2, 15), ['bottom', 'left', 'right', 'top'])
    """
    if np.ndim(cells) != 1 or len(cells) not in (2, 3):
        raise InputError(
            f"cells must give two or three counts, as in (64, 64), not {cells!r}"
            + f"; {ONE_DIMENSION_HINT}" * (np.size(cells) == 1)
        )
    counts = [whole_number(count, "cells") for count in cells]
    check_cells(math.prod(counts), len(counts), "the box")
    starts = [finite_number(value, "lower") for value in per_axis(lower, len(counts), "lower")]
    ends = [finite_number(value, "upper") for value in per_axis(upper, len(counts), "upper")]
    if not np.all(np.less(starts, ends)):
        raise InputError(f"upper must exceed lower on every axis, but {upper} does not, of {lower}")
    axes = [np.linspace(a, b, n + 1) for a, b, n in zip(starts, ends, counts, strict=True)]
    mesh = (MeshQuad1 if len(axes) == 2 else MeshHex1).init_tensor(*axes)
    if mask is not None:
        mesh = masked(mesh, mask)
    sides: dict[str, Any] = {}
    mesh = replace(mesh, _boundaries=sides)  # `with_boundaries` would forget the facets
    find_facets(mesh)
    facets = mesh.boundary_facets()
    corners = mesh.p[:, mesh.facets[:, facets]]
    for axis, ticks in enumerate(axes):
        for name, end in zip(SIDES[axis], ticks[[0, -1]], strict=True):
            sides[name] = facets[(corners[axis] == end).all(axis=0)]
    if mask is not None:
        sides["solid"] = np.setdiff1d(facets, np.concatenate(list(sides.values())))
    return mesh
