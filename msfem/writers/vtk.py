"""Unstructured grids in the layout that VTK and XDMF share."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from msfem.arrays import Array


class Grid(NamedTuple):
    """A mesh as VTK wants it."""

    points: Array  # (nodes, 3)
    cell_type: str  # meshio's name
    cells: Array  # (cells, corners), positively oriented

    @classmethod
    def of(cls, mesh: Any) -> "Grid":
        """From a scikit-fem mesh, which allows cells of either orientation."""
        # VTK's order of the corners, the neighbours of the first corner, and the mirror image.
        cell_type, order, axes, mirror = {
            (1, 2): ("line", [0, 1], [1], [1, 0]),
            (2, 3): ("triangle", [0, 1, 2], [1, 2], [0, 2, 1]),
            (2, 4): ("quad", [0, 1, 2, 3], [1, 3], [0, 3, 2, 1]),
            (3, 4): ("tetra", [0, 1, 2, 3], [1, 2, 3], [0, 2, 1, 3]),
            (3, 8): ("hexahedron", [0, 3, 6, 2, 1, 5, 7, 4], [1, 3, 4], [0, 3, 2, 1, 4, 7, 6, 5]),
        }[len(mesh.p), len(mesh.t)]
        points, cells = mesh.p.T, mesh.t[order].T.copy()
        inverted = np.linalg.det(points[cells[:, axes]] - points[cells[:, :1]]) < 0
        cells[inverted] = cells[inverted][:, mirror]
        return cls(three_components(points), cell_type, cells)

    def to_meshio(self, point_data: Mapping[str, Array], cell_data: Mapping[str, Array]) -> Any:
        """A meshio mesh with these fields."""
        import meshio

        blocks = {name: [values] for name, values in cell_data.items()}
        return meshio.Mesh(self.points, [(self.cell_type, self.cells)], dict(point_data), blocks)


def three_components(vectors: Array) -> Array:
    """`(n, dim)` vectors padded with zeros to `(n, 3)`."""
    return np.pad(vectors, ((0, 0), (0, 3 - vectors.shape[1])))
