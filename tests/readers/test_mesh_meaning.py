"""Pieces, blanked cells, materials, coordinate systems and links in mesh files."""

from pathlib import Path

import h5py
import meshio
import numpy as np
import pytest
import pyvista
import skfem
from vtkmodules.vtkCommonCore import vtkSignedCharArray
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridWriter

import msfem

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
CASES = Path(__file__).parent / "cases"
STRIP = [[i, j, 0.0] for j in (0, 1) for i in range(5)]
QUADS = [("quad", np.array([[i, i + 1, i + 6, i + 5] for i in range(4)]))]


def volume(mesh):
    return skfem.Basis(mesh, mesh.elem()).dx.sum()


def groups(mesh):
    return {name: cells.tolist() for name, cells in (mesh.subdomains or {}).items()}


def voxels(x=0):
    return pyvista.ImageData(dimensions=(4, 3, 2), origin=(x, 0, 0)).cast_to_unstructured_grid()


def test_pieces_are_joined():
    mesh = msfem.read_mesh(CASES / "pieces.vtu")
    assert (mesh.t.shape[1], mesh.p.shape[1], len(mesh.boundary_facets())) == (16, 45, 40)
    assert volume(mesh) == pytest.approx(16)


def test_the_files_of_a_parallel_run_are_joined_without_their_ghosts(tmp_path):
    for k in range(2):
        grid = voxels(2 * k)
        grid["MaterialIDs"], grid["vtkGhostType"] = [k] * 6, np.uint8([k, 0, 0] * 2)
        grid.save(tmp_path / f"{k}.vtu")
    (tmp_path / "m.pvtu").write_text(
        '<VTKFile type="PUnstructuredGrid"><PUnstructuredGrid><Piece Source="0.vtu"/>'
        '<Piece Source="1.vtu"/></PUnstructuredGrid></VTKFile>'
    )
    mesh = msfem.read_mesh(tmp_path / "m.pvtu")
    assert {name: len(cells) for name, cells in groups(mesh).items()} == {"0": 6, "1": 4}
    assert (volume(mesh), mesh.p.shape[1]) == (pytest.approx(10), 36)
    (tmp_path / "1.vtu").unlink()
    with pytest.raises(msfem.InputError, match="'1.vtu' was not found"):
        msfem.read_mesh(tmp_path / "m.pvtu")


@pytest.mark.parametrize("compressor", ["None", "ZLib", "LZ4", "LZMA"])
@pytest.mark.parametrize("mode", ["Ascii", "Binary", "Appended", "raw"])
def test_every_encoding_that_vtk_writes(tmp_path, mode, compressor):
    grid, empty, writer = voxels(), vtkSignedCharArray(), vtkXMLUnstructuredGridWriter()
    grid["MaterialIDs"], grid["rock"] = np.int32([0, 0, 7, 0, 0, 7]), list("abcdef")
    empty.SetName("OGS_VERSION")
    grid.GetFieldData().AddArray(empty)
    getattr(writer, f"SetDataModeTo{mode.replace('raw', 'Appended')}")()
    getattr(writer, f"SetCompressorTypeTo{compressor}")()
    writer.SetEncodeAppendedData(mode != "raw")
    writer.SetHeaderType(64 if compressor in ("None", "LZ4") else 32)
    writer.SetByteOrder(compressor != "LZMA")
    writer.SetBlockSize(64)
    writer.SetFileName(path := tmp_path / "m.vtu")
    writer.SetInputData(grid)
    writer.Write()
    mesh = msfem.read_mesh(path)
    np.testing.assert_array_equal(mesh.p.T, grid.points)
    assert (volume(mesh), groups(mesh)) == (pytest.approx(6), {"0": [0, 1, 3, 4], "7": [2, 5]})
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 9 // 10])
    with pytest.raises(msfem.InputError, match="damaged"):
        msfem.read_mesh(path)


@pytest.mark.parametrize(
    ("suffix", "options"),
    [(".vtu", {}), (".vtu", {"compression": None}), (".vtk", {}), (".xdmf", {})],
)
def test_materials_and_hidden_cells(tmp_path, suffix, options):
    arrays = {"RegionId": [3] * 4, "MaterialIDs": [0, 0, 1, 1], "vtkGhostType": [32, 0, 0, 0]}
    data = {name: [np.int32(values)] for name, values in arrays.items()}
    meshio.write(
        path := tmp_path / f"m{suffix}", meshio.Mesh(STRIP, QUADS, cell_data=data), **options
    )
    mesh = msfem.read_mesh(path)
    assert groups(mesh) == {"0": [0], "1": [1, 2], "RegionId 3": [0, 1, 2]}
    assert mesh.p[0].min() == 1


@pytest.mark.parametrize("kind", [skfem.MeshTri, skfem.MeshQuad, skfem.MeshTet, skfem.MeshHex])
def test_the_groups_that_scikit_fem_saves(tmp_path, kind):
    mesh = kind().refined(1).with_boundaries({"inlet": lambda x: x[0] == 0})
    mesh = mesh.with_subdomains({"clay": lambda x: x[1] < 0.5})
    mesh.save(tmp_path / "m.vtu")
    read = msfem.read_mesh(tmp_path / "m.vtu")
    assert groups(read) == groups(mesh)
    assert set(read.boundaries["inlet"]) == set(read.facets_satisfying(lambda x: x[0] == 0))


def test_su2_markers_keep_their_names(tmp_path):
    (path := tmp_path / "m.su2").write_text(
        "NDIME= 2\nNELEM= 1\n9 0 1 2 3\nNPOIN= 4\n0 0\n1 0\n1 1\n0 1\n"
        "NMARK= 1\nMARKER_TAG= inlet\nMARKER_ELEMS= 1\n3 3 0\n"
    )
    mesh = msfem.read_mesh(path)
    assert not mesh.p[0, mesh.facets[:, mesh.boundaries["inlet"]]].any()


def test_flac3d_groups_of_zones_beside_faces(tmp_path):
    corners = [(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1), (1, 1, 1)]
    (path := tmp_path / "m.f3grid").write_text(
        "".join(f"G {k} {x} {y} {z}\n" for k, (x, y, z) in enumerate(corners, 1))
        + 'Z T4 1 1 2 3 4\nZ T4 2 2 3 4 5\nZGROUP "clay" SLOT 1\n 1\n* FACES\nF T3 1 1 2 3\n'
    )
    assert groups(msfem.read_mesh(path)) == {"zone:clay:1": [0]}


ZONE = "ZONE N=3, E=1, F=FEPOINT, ET=TRIANGLE\n0 0\n1 0\n0 1\n1 2 3\n"
GRIDS = "BEGIN BULK\nGRID,1,{},0.,0.,0.\nGRID,2,,1.,0.,0.\nGRID,3,,0.,1.,0.\nCTRIA3,1,1,1,2,3\n"
GMSH = (
    "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n3\n1 0 0 0\n2 1 0 0\n3 0 1 0\n$EndNodes\n"
    "$Elements\n1\n1 2 0 1 2 3\n$EndElements\n"
)
PARTITION = (
    "$MeshFormat\n4.1 0 8\n$EndMeshFormat\n$PartitionedEntities\n2\n0\n0 0 2 0\n"
    "2 2 1 1 1 0 0 0 1 1 0 0 0\n3 2 1 1 2 0 0 0 1 1 0 0 0\n"
    "$EndPartitionedEntities\n$Nodes\n1 3 1 3\n2 2 0 3\n1 2 3\n"
    "0 0 0 1 0 0 0 1 0\n$EndNodes\n$Elements\n1 1 1 1\n2 2 2 1\n1 1 2 3\n$EndElements\n"
)
ABAQUS = "*Node\n1, 0, 0\n2, 1, 0\n3, 0, 1\n*Element, type=CPS3, elset=a\n1, 1, 2, 3\n"
MIXED_VTK = (
    "# vtk DataFile Version 4.2\n\nASCII\nDATASET UNSTRUCTURED_GRID\nPOINTS 4 float\n"
    "0 0 0 1 0 0 0 1 0 1 1 0\nCELLS 2 8\n3 0 1 2\n3 1 2 3\nCELL_TYPES 2\n5\n6\n"
)


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("m.tec", 'VARIABLES = "X", "Y"\n' + ZONE * 2, "ZONE"),
        ("m.bdf", GRIDS.format(5) + "ENDDATA\n", "coordinate systems"),
        ("m.bdf", GRIDS.format("") + "INCLUDE 'more.bdf'\nENDDATA\n", "INCLUDE"),
        ("m.msh", GMSH + GMSH.replace("2 1 0 0", "2 5 0 0"), r"several \$Nodes"),
        ("m.inp", ABAQUS.replace("*Node", "*Node, system=C"), "SYSTEM=C"),
        ("m.vtk", MIXED_VTK, "meshio"),
    ],
)
def test_what_would_give_another_mesh_is_refused(tmp_path, name, text, cause):
    (tmp_path / name).write_text(text)
    with pytest.raises(msfem.InputError, match=cause):
        msfem.read_mesh(tmp_path / name)


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("m.inp", ABAQUS + "*Tie, name=t\na, b\n", r"\*TIE"),
        ("m.inp", ABAQUS + "*Solid Section\n2.,\n*Solid Section\n,\n", "thickness"),
        ("m.inp", ABAQUS + "*Node\n3, 0, 2\n", "node 3 is listed at several places"),
        ("m.msh", GMSH + "$Periodic\n1\n0 2 3\n1\n2 3\n$EndPeriodic\n", r"\$Periodic"),
        ("m.msh", PARTITION, "only some partitions"),
    ],
    ids=["tie", "thickness", "node", "periodic", "partition"],
)
def test_what_is_not_applied_is_named(tmp_path, name, text, cause):
    (tmp_path / name).write_text(text)
    with pytest.warns(UserWarning, match=cause):
        msfem.read_mesh(tmp_path / name)


def test_axisymmetric_elements_warn_only_in_a_plane_problem():
    mesh, species = msfem.refine(msfem.read_mesh(CASES / "axisymmetric.inp")), [msfem.Species("u")]
    msfem.Problem(mesh, species, axisymmetric=True)
    with pytest.warns(UserWarning, match="axisymmetric, by its DCAX4 elements"):
        msfem.Problem(mesh, species)


def test_an_instance_that_is_only_turned(tmp_path):
    (path := tmp_path / "m.inp").write_text(
        f"*Part, name=p\n{ABAQUS}*Orientation, name=o, system=RECTANGULAR\n*End Part\n"
        "*Instance, name=a, part=p\n\n0, 0, 0, 0, 0, 1, 90\n*End Instance\n"
    )
    np.testing.assert_allclose(msfem.read_mesh(path).p, [[0, 0, -1], [0, 1, 0]], atol=1e-12)


def test_the_units_and_the_coordinate_system_of_med(tmp_path):
    meshio.write(path := tmp_path / "m.med", meshio.Mesh(np.array(STRIP)[:, :2], QUADS))
    with h5py.File(path, "a") as file:
        file["ENS_MAA/mesh"].attrs["UNI"] = np.bytes_("km".ljust(16) + "m".ljust(16))
    assert msfem.read_mesh(path).p.max(axis=1).tolist() == [4000, 1]
    with h5py.File(path, "a") as file:
        file["ENS_MAA/mesh"].attrs["REP"] = 1
    with pytest.raises(msfem.InputError, match="cylindrical"):
        msfem.read_mesh(path)
