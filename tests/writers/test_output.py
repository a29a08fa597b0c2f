import meshio
import numpy as np
import pytest
import pyvista
import skfem
from PIL import Image, ImageSequence
from support import single

import msfem
from msfem.writers.vtk import Grid
from msfem.writers.vtu import VtuWriter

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


@pytest.mark.parametrize("cells", [(255, 127), (256, 128), (300, 200)])
@pytest.mark.parametrize("read", [meshio.read, pyvista.read])
def test_arrays_of_whole_and_partial_blocks_read_back(cells, read, tmp_path):
    grid, u = Grid.of(mesh := msfem.box(cells)), np.sin(7 * mesh.p.prod(axis=0))
    VtuWriter(grid).write(tmp_path / "a.vtu", {"u": u}, {})
    found = read(tmp_path / "a.vtu")
    np.testing.assert_array_equal(found.point_data["u"], u)
    np.testing.assert_array_equal(found.points[:, :2], mesh.p.T)
    np.testing.assert_array_equal(*found.cells_dict.values(), grid.cells)


@pytest.mark.parametrize("mesh", MESHES, ids=["quad", "triangle", "hex", "tet"])
def test_xdmf_reads_back_after_its_folder_has_moved(mesh, tmp_path):
    solution = run(mesh)
    solution.write(tmp_path / "first" / "run.xdmf")
    path = (tmp_path / "first").rename(tmp_path / "moved") / "run.xdmf"
    reader = pyvista.get_reader(path)
    np.testing.assert_allclose(reader.time_values, solution.times)
    reader.set_active_time_point(2)
    np.testing.assert_array_equal(reader.read()["u"], solution.at(0.2)["u"])
    with meshio.xdmf.TimeSeriesReader(path) as series:
        np.testing.assert_array_equal(series.read_points_cells()[0][:, : len(mesh.p)], mesh.p.T)
        np.testing.assert_array_equal(series.read_data(3)[1]["u"], solution["u"])


def last_frame(path):
    reader = pyvista.get_reader(path)
    if path.suffix != ".vtu":
        reader.set_active_time_point(reader.number_time_points - 1)
    return reader.read()[0] if path.suffix == ".pvd" else reader.read()


@pytest.mark.slow
@pytest.mark.parametrize("suffix", [".pvd", ".vtu", ".xdmf"])
def test_awkward_names_velocities_and_coarse_cells(suffix, tmp_path):
    name = "CO₂ <é & \"x\" 'y'> $_"
    species = msfem.Species(
        name, diffusion=msfem.Diagonal(1, 2), velocity=lambda x, t: (t * x[1], 1)
    )
    problem = msfem.Problem(msfem.box((8, 6)), [species])
    solution = msfem.solve(problem, 2, 2, space=msfem.EdgeSpace((2, 3)))
    solution.write(path := tmp_path / f"a <é&> run{suffix}")
    grid = last_frame(path)
    x, y, _ = grid.cell_centers().points.T
    assert list(grid.point_data) == [name]
    np.testing.assert_allclose(grid[f"velocity_{name}"], np.column_stack([2 * y, 1 + 0 * y, 0 * y]))
    np.testing.assert_allclose(grid[f"diffusion_{name}"][0], [1, 2, 0])
    np.testing.assert_array_equal(
        grid["coarse_cell"], 3 * (2 * x).astype(int) + (3 * y).astype(int)
    )
    assert solution.plot(tmp_path / "plot.png").axes[1].get_title().startswith(name)


@pytest.mark.slow
@pytest.mark.parametrize("mesh", [MESHES[0], MESHES[3]], ids=["2D", "3D"])
def test_a_gif_has_a_picture_per_frame(mesh, tmp_path, monkeypatch):
    monkeypatch.delenv("DISPLAY", raising=False)
    run(mesh).write(tmp_path / "run.gif")
    with Image.open(tmp_path / "run.gif") as gif:
        pictures = [
            np.array(page.convert("RGB"), dtype=int) for page in ImageSequence.Iterator(gif)
        ]
    assert len(pictures) == 4
    assert (np.abs(pictures[0] - pictures[-1]).max(axis=2) > 30).mean() > 0.03
