"""`read_mesh`."""

from os import PathLike
from typing import Any

from msfem.readers.meshes.abaqus import read_abaqus
from msfem.readers.meshes.exodus import read_exodus
from msfem.readers.meshes.gmsh import read_gmsh
from msfem.readers.meshes.med import read_med
from msfem.readers.meshes.other_formats import read_with_meshio
from msfem.readers.meshes.vtu import read_vtu
from msfem.readers.reading import reading

_OWN = {".msh": read_gmsh, ".inp": read_abaqus, ".med": read_med, ".rmed": read_med}
_OWN |= dict.fromkeys((".e", ".exo", ".ex2", ".exii", ".g", ".gen"), read_exodus)
_OWN |= dict.fromkeys((".vtu", ".pvtu"), read_vtu)


def read_mesh(path: str | PathLike[str]) -> Any:
    """Return the scikit-fem mesh in a gmsh, Abaqus, MED, Exodus, VTU or other meshio file.

    Groups become `mesh.boundaries` and `mesh.subdomains`; one without a name goes by its number.
    Unused nodes are dropped, and so is z on a plane mesh.

    Examples:
        >>> import meshio
        >>> corners = [[0.0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]]
        >>> meshio.write_points_cells("square.vtu", corners, {"triangle": [[0, 1, 2], [0, 2, 3]]})
        >>> mesh = msfem.read_mesh("square.vtu")
        >>> mesh.p.shape, mesh.t.shape
        ((2, 4), (3, 2))
    """
    with reading(path) as file:
        with file.open("rb") as stream:
            is_gmsh = stream.read(11) == b"$MeshFormat"
        read = read_gmsh if is_gmsh else _OWN.get(file.suffix.lower(), read_with_meshio)
        return read(file).mesh()
