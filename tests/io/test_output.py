import numpy as np
import pytest
import pyvista
import skfem
from support import single

import msfem

MESHES = [
    msfem.box((6, 4), upper=(3, 1)),
    skfem.MeshTri().refined(2),
    msfem.box((3, 4, 2), upper=(3, 1, 1)),
    skfem.MeshTet().refined(1),
]


def run(mesh):
    problem = single(
        mesh, diffusion=lambda x: 1 + x[0], initial=lambda x: x[0] + 5 * x[1], boundary={}
    )
    return msfem.solve(problem, 0.3, 3, space="fine")


@pytest.mark.parametrize("mesh", MESHES, ids=["quad", "triangle", "hex", "tet"])
def test_a_series_reads_back_after_its_folder_has_moved(mesh, tmp_path):
    solution, dim = run(mesh), len(mesh.p)
    solution.write(tmp_path / "missing" / "deep" / "run.pvd")
    (tmp_path / "missing").rename(tmp_path / "moved")
    reader = pyvista.get_reader(tmp_path / "moved" / "deep" / "run.pvd")
    np.testing.assert_array_equal(reader.time_values, solution.times)
    for t in solution.times:
        reader.set_active_time_value(t)
        grid = reader.read()[0]
        np.testing.assert_array_equal(grid.point_data["u"], solution.at(t)["u"])
    np.testing.assert_array_equal(grid.points[:, :dim], mesh.p.T)
    np.testing.assert_allclose(grid["diffusion_u"], 1 + grid.cell_centers().points[:, 0])
    sizes = grid.compute_cell_sizes()["Area" if dim == 2 else "Volume"]
    assert sizes.min() > 0
    assert sizes.sum() == pytest.approx(mesh.p[0].max())


def test_vtu_is_the_last_frame_compressed(tmp_path):
    solution = run(MESHES[0])
    solution.write(tmp_path / "last.vtu")
    assert "vtkZLibDataCompressor" in (tmp_path / "last.vtu").read_text()
    np.testing.assert_array_equal(pyvista.read(tmp_path / "last.vtu")["u"], solution["u"])
    np.testing.assert_array_equal(solution.to_pyvista()["u"], solution["u"])
    with pytest.raises(msfem.InputError, match=r"\.pvd or .*\.vtu"):
        solution.write(tmp_path / "run.txt")
