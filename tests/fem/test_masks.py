"""Boxes with a mask."""

import pickle

import numpy as np
import pytest
from scipy import ndimage
from support import single, worst

import msfem


@pytest.mark.parametrize(
    "pixels", [[(0, 0), (1, 1)], [(0, 0, 0), (1, 1, 0)], [(0, 0, 0), (1, 1, 1)]]
)
def test_pixels_that_share_no_face_exchange_nothing(pixels):
    mask = np.zeros((2,) * len(pixels[0]), dtype=bool)
    mask[tuple(np.transpose(pixels))] = True
    mesh = msfem.box((4,) * mask.ndim, mask=mask)
    walls = {"left": msfem.Dirichlet(1.0), "right": msfem.Dirichlet(0.0)}
    solution = msfem.steady(single(mesh, boundary=walls))
    assert solution.flux("right")["u"] == pytest.approx(0, abs=1e-12)
    assert solution.probe(np.transpose(pixels) / 2 + 0.25)["u"] == pytest.approx([1, 0])


def test_rasters_stretch_over_the_whole_box_and_the_rest_is_solid(tmp_path):
    mask = np.pad(np.ones((2, 3), dtype=bool), ((0, 2), (1, 0)))
    raster = np.arange(16.0).reshape(4, 4)
    mesh = msfem.box((8, 8), upper=4, mask=mask).with_subdomains({"all": lambda x: x[0] > -1})
    lengths = {name: len(facets) / 2 for name, facets in mesh.boundaries.items()}
    assert lengths == {"left": 3, "right": 0, "bottom": 0, "top": 2, "solid": 5}
    for each in (mesh, pickle.loads(pickle.dumps(mesh)).refined()):
        problem = single(each, capacity=raster, source=raster, boundary={})
        solution = msfem.solve(problem, 1, 1)
        assert solution.at(1).mass("u") == pytest.approx(raster[mask].sum())
    assert solution.to_pyvista().area == pytest.approx(6)
    mesh.save(tmp_path / "mesh.vtk")


@pytest.mark.parametrize(
    "space",
    [msfem.AdaptedSpace(4), msfem.EdgeSpace(4), pytest.param("auto", marks=pytest.mark.slow)],
    ids=repr,
)
def test_islands_keep_their_mass(space):
    size = 96 if space == "auto" else 40
    mask = ndimage.gaussian_filter(np.random.default_rng(1).normal(size=(size, size)), 1.2) > -0.03
    labels, count = ndimage.label(mask)
    island = 1 + np.argmax(
        [(labels[1:-1, 1:-1] == k).sum() * (k not in labels[0]) for k in range(1, count + 1)]
    )
    mesh = msfem.box(mask.shape, mask=mask)
    problem = single(
        mesh, initial=np.where(labels == island, 0.5, 0), boundary={"left": msfem.Dirichlet(1)}
    )
    solution = msfem.solve(problem, 0.2, 4, space=space, accuracy=1e-2 if space == "auto" else None)
    centres = (np.argwhere(labels == island).T + 0.5) / size
    assert solution.probe(centres)["u"].mean() == pytest.approx(0.5, abs=1e-4)
    assert worst(solution, msfem.solve(problem, 0.2, 4, space="fine")) < 0.02
