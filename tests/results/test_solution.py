import numpy as np
import pytest
import skfem
from support import bump, plain_matrices, single

import msfem


def test_errors_are_the_papers_norms():
    mesh = msfem.box((12, 10))
    kappa = np.random.default_rng(0).uniform(1, 100, 120)
    problem = single(mesh, diffusion=kappa, initial=bump, velocity=(3, 1), capacity=2)
    coarse, fine = (msfem.solve(problem, 0.01, 2, space=s) for s in (msfem.MsFEMSpace(3), "fine"))
    d, r = coarse["u"] - fine["u"], fine["u"]
    expected = [np.sqrt(d @ a @ d / (r @ a @ r)) for a in plain_matrices(mesh, kappa)]
    error = msfem.errors(coarse, fine)["u"]
    assert (error.l2, error.energy) == pytest.approx(expected, rel=1e-10)
    assert len(r) == coarse.basis.N
    with pytest.raises(msfem.InputError, match="reference at 0.02"):
        msfem.errors(coarse, msfem.solve(problem, 0.02, 2))
    with pytest.raises(msfem.InputError, match="same mesh"):
        msfem.errors(coarse, msfem.solve(single(msfem.box((10, 12))), 0.01, 2))


def test_observers_measure_closed_forms():
    problem = single(msfem.box((64, 64)), msfem.AllenCahn(0.5), diffusion=3, initial=bump)
    observers = msfem.Mass(), msfem.MaxNorm(), msfem.Range(every=2), msfem.FreeEnergy()
    seen, model = [], msfem.discretize(problem, "adapted")
    model.solve(0.3, 3, observers=observers)
    solution = model.solve(0.01, 4, observers=[*observers, lambda frame: seen.append(frame.time)])
    mass, largest, extremes, energy = observers
    np.testing.assert_allclose(seen, np.linspace(0, 0.01, 5))
    np.testing.assert_allclose(extremes.times, [0, 0.005, 0.01])
    assert mass["u"][0] == pytest.approx(4 / np.pi**2, rel=1e-3)
    assert largest["u"][[0, -1]] == pytest.approx([1, solution["u"].max()], rel=1e-3)
    assert extremes.values["u"][0] == pytest.approx([0, 1], abs=1e-3)
    assert energy.values[0] == pytest.approx(3 * np.pi**2 / 4 + 9 / 64 - 1 / 2 + 1, rel=1e-3)
    assert (np.diff(energy.values) < 0).all()


def test_the_plot_shows_x_to_the_right_and_y_up(tmp_path):
    def ramp(x):
        return x[0] + 10 * x[1]

    problem = single(msfem.box((8, 8)), initial=ramp, boundary=msfem.Dirichlet(ramp))
    figure = msfem.solve(problem, 1, 1, space="fine").plot(tmp_path / "new" / "plot.png")
    (image,) = figure.axes[1].images
    assert image.origin == "lower"
    corners = np.asarray(image.get_array())[[0, 0, -1], [0, -1, 0]]
    np.testing.assert_allclose(corners, [0, 1, 10], atol=0.02)
    assert (tmp_path / "new" / "plot.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("mesh", [skfem.MeshTri().refined(4), skfem.MeshTet().refined(2)])
def test_a_point_is_found_where_several_centres_are_equally_near(mesh):
    dim = len(mesh.p)
    # A lattice that subdivides the mesh's own has many points equidistant from several centres.
    lattice = np.linspace(0, 1, 193 if dim == 2 else 33)
    points = np.reshape(np.meshgrid(*[lattice] * dim), (dim, -1))
    problem = single(mesh, boundary=msfem.Dirichlet(lambda x: x.sum(axis=0)))
    solution = msfem.steady(problem, estimate="mesh")
    np.testing.assert_allclose(solution.probe(points)["u"], points.sum(axis=0), atol=1e-8)
    assert solution.estimated_error["u"] < 1e-8
