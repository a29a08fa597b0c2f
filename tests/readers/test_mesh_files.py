import meshio
import numpy as np
import pytest
import skfem
from support import real_data, single

import msfem


def gmsh(path, elements, names=""):
    """A unit square and an unused node, in gmsh's format 2.2."""
    nodes = ["1 9 9 0", "2 0 0 0", "3 1 0 0", "4 1 1 0", "5 0 1 0"]
    rows = [f"{k} {row}" for k, row in enumerate(elements, 1)]
    sections = {"PhysicalNames": names, "Nodes": nodes, "Elements": rows}
    body = ("\n".join([f"${k}", str(len(v)), *v, f"$End{k}\n"]) for k, v in sections.items() if v)
    path.write_text("$MeshFormat\n2.2 0 8\n$EndMeshFormat\n" + "".join(body))
    return path


def test_numbered_and_named_parts_and_unused_nodes(tmp_path):
    lines = ["1 2 7 1 5 2", "1 2 1 2 3 4"]
    triangles = ["2 2 1 1 2 3 4", "2 2 2 1 2 4 5", "2 2 3 1 2 4 5"]
    mesh = msfem.read_mesh(gmsh(tmp_path / "m.msh", lines + triangles, ['1 1 "outlet"']))
    assert (mesh.p.shape, mesh.t.shape) == ((2, 4), (3, 2))
    assert {k: list(v) for k, v in mesh.subdomains.items()} == {"1": [0], "2": [1], "3": [1]}
    boundary = {7: msfem.Dirichlet(1), "outlet": msfem.Dirichlet(3)}
    problem = single(mesh.refined(3), diffusion={1: 2.0, 2: 2.0}, boundary=boundary)
    solution = msfem.solve(problem, 100, 1, space=msfem.EdgeSpace(2))
    np.testing.assert_allclose(solution["u"], 1 + 2 * problem.mesh.p[0], atol=1e-5)
    with pytest.raises(msfem.InputError, match="no value on 1 cells"):
        msfem.discretize(single(mesh, diffusion={1: 2.0}))


def test_hexahedra_keep_their_shape(tmp_path):
    mesh = msfem.box((2, 3, 2), upper=(1, 2, 3))
    msfem.solve(single(mesh), 1, 1, space="fine").write(tmp_path / "m.vtu")
    written = meshio.read(tmp_path / "m.vtu")
    meshio.write_points_cells(
        tmp_path / "m.msh", written.points, written.cells, file_format="gmsh22"
    )
    read = msfem.read_mesh(tmp_path / "m.msh")
    assert skfem.Basis(read, read.elem()).dx.sum() == pytest.approx(6)
    assert len(read.boundary_facets()) == 32


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_that_an_editor_saved_again(encoding, tmp_path):
    path = gmsh(tmp_path / "m.msh", ["3 2 1 1 2 3 4 5"], ['2 1 "grès"'])
    path.write_text(path.read_text(), encoding, newline="\r\n")
    assert list(msfem.read_mesh(path).subdomains) == ["grès"]


def test_refusals(tmp_path):
    with pytest.raises(msfem.InputError, match="mixed cells, 1 triangle and 1 quad"):
        msfem.read_mesh(gmsh(tmp_path / "m.msh", ["2 2 1 1 1 3 4", "3 2 1 1 2 3 4 5"]))
    with pytest.raises(msfem.InputError, match="1 line cells.*physical group"):
        msfem.read_mesh(gmsh(tmp_path / "m.msh", ["1 2 1 1 2 3"]))
    for name in ("junk.msh", "junk.vtu"):
        (tmp_path / name).write_text("junk")
        with pytest.raises(msfem.InputError, match=name):
            msfem.read_mesh(tmp_path / name)


@pytest.mark.parametrize("name", ["annulus.msh", "oriented_squares.msh", "cuubat.msh"])
def test_real_meshes_agree_with_scikit_fem(name):
    ours, theirs = msfem.read_mesh(real_data(name)), skfem.Mesh.load(real_data(name))
    np.testing.assert_array_equal(ours.p[:, ours.t], theirs.p[:, theirs.t])
    for kind in ("boundaries", "subdomains"):
        expected = {k: sorted(v) for k, v in getattr(theirs, kind).items() if ":" not in k}
        assert {k: sorted(v) for k, v in getattr(ours, kind).items()} == expected


def test_the_real_mixed_mesh_is_refused():
    with pytest.raises(msfem.InputError, match="mixed cells, 16 triangle and .* quad"):
        msfem.read_mesh(real_data("mixedtriquad.msh"))
