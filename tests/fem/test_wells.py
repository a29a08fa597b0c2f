"""Point sources."""

import numpy as np
import pytest
import skfem
from scipy.special import exp1
from support import single, worst

import msfem
from msfem.fem.region import Region

POINTS = np.array([[0.0, 0.5, 0.313], [0.0, 0.5, 0.871]])


@pytest.mark.parametrize("space", ["fine", pytest.param("auto", marks=pytest.mark.slow)])
def test_theis_for_a_pump_that_starts_late_and_stops(space):
    transmissivity, storativity, rate, start, stop = 200.0, 1e-3, 500.0, 0.1, 0.4
    pump = msfem.PointSources([3.0, -2.0], lambda t: -rate * (start < t < stop))
    mesh = msfem.box((160, 160), lower=-1600, upper=1600)
    aquifer = single(mesh, diffusion=transmissivity, capacity=storativity, source=pump)
    solution = msfem.solve(aquifer, 0.6, 12, space=space)
    points = np.array([[103.0, 3.0, -180.0], [-2.0, 200.0, -150.0]])
    reach = ((points - [[3], [-2]]) ** 2).sum(axis=0) * storativity / (4 * transmissivity)
    assert not solution.at(0.1)["u"].any()
    for t in (0.2, 0.4, 0.5, 0.6):
        wells = exp1(reach / (t - start)) - (exp1(reach / (t - stop)) if t > stop else 0)
        drawdown = -solution.at(t).probe(points)["u"]
        np.testing.assert_allclose(drawdown, rate / (4 * np.pi * transmissivity) * wells, rtol=0.02)


@pytest.mark.parametrize("space", ["fine", "edge", "adapted", "msfem"])
@pytest.mark.parametrize("mesh", [msfem.box((24, 24)), skfem.MeshTri().refined(4)])
def test_the_total_is_exact(mesh, space):
    wells = msfem.PointSources(POINTS, [2, np.sin, lambda t: -3.0 * (t > 0.37)])
    problem = single(mesh, source=wells, boundary={})
    solution = msfem.solve(problem, 1, 4, space=space, accuracy=None)
    assert solution.at(1).mass("u") == pytest.approx(2 + 1 - np.cos(1) - 3 * 0.63, rel=1e-6)


def test_the_load_is_that_of_scikit_fem():
    mesh, points = skfem.MeshTet().refined(2), np.array([[0.3, 0.61], [0.2, 0.5], [0.77, 0.4]])
    basis = skfem.Basis(mesh, mesh.elem())
    load = basis.point_source(points[:, 0]) - 2 * basis.point_source(points[:, 1])
    matrix = skfem.BilinearForm(lambda u, v, w: (u.grad * v.grad).sum(axis=0)).assemble(basis)
    expected = skfem.solve(*skfem.condense(matrix, load, D=basis.get_dofs()))
    solution = msfem.steady(single(mesh, source=msfem.PointSources(points, [1, -2])))
    np.testing.assert_allclose(solution["u"], expected, atol=1e-9)


@pytest.mark.parametrize("space", [msfem.AdaptedSpace(4), msfem.EdgeSpace(4)])
def test_a_multiscale_space_holds_late_wells_and_steps_off_the_fine_mesh(space, monkeypatch):
    def wells(rate):
        return msfem.PointSources(POINTS[:, 1:], [1.0, lambda t: rate * (t > 0.05)])

    problem = single(msfem.box((48, 48)), source=wells(2))
    model, fine = msfem.discretize(problem, space), msfem.discretize(problem, "fine")
    for source in (None, {"u": wells(-1)}):
        solution, reference = (each.solve(0.1, 10, source=source) for each in (model, fine))
        assert worst(solution, reference) < min(5e-3, 2 * solution.error["u"])
    monkeypatch.setattr(Region, "load", None)
    monkeypatch.setattr(msfem.Basis, "expand", None)
    assert model.solve(0.1, 10, accuracy=None).steps == 10


def test_other_rates_are_another_checkpoint(tmp_path):
    def run(rate):
        problem = single(msfem.box((4, 4)), source=msfem.PointSources([0.4, 0.4], rate))
        return msfem.solve(problem, 1, 2, checkpoint=tmp_path, accuracy=None)

    run(1), run(1)
    with pytest.raises(msfem.InputError, match="source of species 'u'"):
        run(2)


@pytest.mark.parametrize(
    ("points", "rates", "cause"),
    [
        ([0.5, 1.5], 1, r"source of species 'u'.*outside the mesh.*\[0.5, 1.5\]"),
        (POINTS.T, [1, 2, 3], r"shape \(dim, n\)"),
        (POINTS, [1, 2], "2 rates"),
        ([0.5, 0.5, 0.5], 1, r"shape \(2, n\)"),
        ([0.5, 0.5], np.nan, "finite number"),
        ([0.5, 0.5], lambda x, t: 1, r"must be f\(t\)"),
        ([0.5, 0.5], lambda t: [1, 2], "finite number"),
    ],
)
def test_refusals(points, rates, cause):
    with pytest.raises(msfem.InputError, match=cause):
        msfem.discretize(single(msfem.box((4, 4)), source=msfem.PointSources(points, rates)))


@pytest.mark.parametrize(
    "source",
    [
        lambda x: np.hypot(*(x - 0.5)) < 1e-3,
        lambda x, t: (t > 0.5) * (np.hypot(*(x - 0.5)) < 1e-3),
        np.pad([[1.0]], (0, 99)),
    ],
)
def test_a_source_that_the_mesh_misses(source):
    with pytest.warns(UserWarning, match="zero at every point.*PointSources"):
        msfem.solve(single(msfem.box((4, 4)), source=source), 1, 4)


@pytest.mark.filterwarnings("error")
def test_a_short_pulse_is_not_taken_for_one():
    msfem.solve(single(msfem.box((4, 4)), source=lambda x, t: 0.7 < t < 0.72), 1, 99, accuracy=None)
