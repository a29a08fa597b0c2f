"""`fit` against closed forms, linear least squares and a published pumping test."""

import numpy as np
import pytest
import skfem
from support import real_data, single

import msfem

pytestmark = pytest.mark.filterwarnings("error", "ignore:10 steps of")
MESH, POINTS = msfem.box((8, 8)), np.array([[0.3, 0.6, 0.85], [0.4, 0.7, 0.2]])
SHAPES = np.random.default_rng(0).normal(size=(3, 8, 8))


def sources(theta):
    return single(MESH, source=np.tensordot(theta, SHAPES, 1))


def linear_case(noise=1e-3):
    times = [0.02, 0.1, 0.3]
    runs = (msfem.solve(sources(unit), times=times) for unit in np.eye(3))
    matrix = np.transpose([each.probe(POINTS, times)["u"].ravel() for each in runs])
    values = matrix @ [1, -2, 3] + 1e-3 * np.random.default_rng(1).normal(size=9)
    return (
        matrix / noise,
        values / noise,
        msfem.Observations(POINTS, times, {"u": values.reshape(3, 3)}, noise),
    )


@pytest.mark.parametrize("prior", [None, 0.5, [0.5, np.inf, 2.0]])
def test_a_linear_problem_gives_the_normal_equations(prior):
    matrix, values, data = linear_case()
    best = msfem.fit(sources, [0.2, 0.0, 1.0], data, prior=prior)
    precision = np.diag(np.broadcast_to(np.array(prior or np.inf) ** -2.0, 3))
    covariance = np.linalg.inv(matrix.T @ matrix + precision)
    expected = covariance @ (matrix.T @ values + precision @ [0.2, 0.0, 1.0])
    np.testing.assert_allclose(best.parameters, expected, atol=1e-3)
    np.testing.assert_allclose(best.covariance, covariance, rtol=1e-3)
    np.testing.assert_allclose(
        best.residuals["u"].ravel(), matrix @ best.parameters - values, atol=1e-3
    )
    assert best.misfit == pytest.approx((best.residuals["u"] ** 2).sum() / 2)


def test_bounds_hold():
    matrix, values, data = linear_case(noise=1e-2)
    best = msfem.fit(sources, [0.0, 0.0, 2.5], data, bounds=([-9, -9, -9], [9, 9, 2.5]))
    free = np.linalg.lstsq(matrix[:, :2], values - 2.5 * matrix[:, 2], rcond=None)[0]
    np.testing.assert_allclose(best.parameters, [*free, 2.5], atol=0.02)


def test_a_noise_that_is_stated_too_small_widens_the_covariance():
    matrix, _, data = linear_case(noise=1e-5)
    with pytest.warns(msfem.AccuracyWarning, match="times the stated noise"):
        best = msfem.fit(sources, np.zeros(3), data)
    expected = np.linalg.inv(matrix.T @ matrix) * 2 * best.misfit / (9 - 3)
    np.testing.assert_allclose(best.covariance, expected, rtol=1e-2)


def test_parameters_that_the_readings_cannot_fix_are_reported():
    def ratio(theta):
        return single(MESH, diffusion=theta[0], source=theta[1], boundary=msfem.Dirichlet(theta[3]))

    data = msfem.Observations(POINTS, None, msfem.steady(ratio([2, 6, 0, 1])).probe(POINTS), 1e-3)
    with pytest.warns(UserWarning, match=r"cannot fix the parameters \[0, 1, 2\]"):
        best = msfem.fit(ratio, [1.0, 1.0, 1.0, 0.0], data)
    assert best.unresolved == [0, 1, 2] and np.isinf(best.covariance.diagonal()[:3]).all()
    assert best.parameters[1] / best.parameters[0] == pytest.approx(3, rel=1e-3)
    assert best.parameters[3] == pytest.approx(1, abs=1e-4) and best.covariance[3, 3] < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("run", [{}, {"steps": 40, "integrator": "imex-rk3"}])
def test_a_rate_a_wall_and_a_diffusion_from_a_start_that_steps_below_zero(run, tmp_path):
    def tissue(theta):
        walls = {"left": msfem.Dirichlet(theta[2])}
        return single(MESH, lambda u: -theta[1] * u**2, diffusion=theta[0], boundary=walls)

    times = [0.3, 0.1, 0.6]
    truth = msfem.solve(tissue([0.4, 3.0, 2.0]), times=sorted(times), accuracy=1e-5)
    data = msfem.Observations(POINTS, times, truth.probe(POINTS, times), noise=2e-3)
    best = msfem.fit(tissue, [4.0, 0.5, 1.0], data, observers=[mass := msfem.Mass()], **run)
    np.testing.assert_allclose(best.parameters, [0.4, 3.0, 2.0], rtol=5e-3)
    assert mass["u"][-1] == pytest.approx(best.solution.at(0.6).mass("u"))
    best.plot(tmp_path / "fit.png")
    assert (tmp_path / "fit.png").stat().st_size > 10_000


@pytest.mark.slow
@pytest.mark.usefixtures("coarse_first")
@pytest.mark.parametrize(
    ("shape", "space"),
    [((80, 80), "auto"), ((48, 48), msfem.EdgeSpace(4, 1)), ((16, 16, 16), "adapted")],
    ids=str,
)
def test_a_coarse_space_gives_the_fit_of_the_fine_mesh(shape, space):
    dim, mesh, kappa = len(shape), msfem.box(shape), msfem.media.lognormal(shape, 1.5)
    zones = (3.0 * np.indices(shape)[0] / shape[0]).astype(int)

    def aquifer(theta):
        well = msfem.PointSources(np.full(dim, 0.52), 1.0)
        return single(mesh, diffusion=kappa * np.exp(theta[zones]), source=well)

    random, times, run = (
        np.random.default_rng(0),
        [0.01, 0.05],
        {"steps": 10, "integrator": "imex-euler"},
    )
    points, truth = random.uniform(0.2, 0.8, (dim, 8)), np.array([1.0, -0.7, 0.4])
    clean = msfem.solve(aquifer(truth), times=times, space="fine", **run).probe(points, times)["u"]
    noise = 0.01 * np.abs(clean).max()
    data = msfem.Observations(points, times, {"u": random.normal(clean, noise)}, noise)
    coarse, fine = (msfem.fit(aquifer, np.zeros(3), data, space=s, **run) for s in (space, "fine"))
    errors = np.sqrt(fine.covariance.diagonal())
    assert (np.abs(coarse.parameters - fine.parameters) < 0.3 * errors).all()
    assert (np.abs(coarse.parameters - truth) < 3 * errors).all()
    np.testing.assert_allclose(np.sqrt(coarse.covariance.diagonal()), errors, rtol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("off", [(10, 0.1), (0.1, 10)])
def test_the_pumping_test_of_oude_korendijk(off):
    data, published = msfem.Observations.read(real_data("oude_korendijk.csv")), [462.6, 1.78e-4]
    x = np.sinh(np.linspace(0, 8, 41)) * 10
    mesh, well = skfem.MeshQuad.init_tensor(x, x), msfem.PointSources([0, 0], 788 / 4)

    def aquifer(theta):
        s = msfem.Species("s", diffusion=theta[0], capacity=theta[1], source=well, boundary={})
        return msfem.Problem(mesh, [s])

    best = msfem.fit(aquifer, np.multiply(published, off), data)
    np.testing.assert_allclose(best.parameters, published, rtol=0.02)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            {"make_problem": lambda theta: single(msfem.box((4 + (theta[0] != 1),) * 2))},
            "another mesh",
        ),
        ({"make_problem": lambda theta: None}, "must return a Problem"),
        ({"make_problem": lambda theta: single(MESH, diffusion=-theta[0])}, "non-negative"),
        ({"start": [np.nan]}, "start must be finite"),
        ({"bounds": (2, 3)}, "outside its bounds"),
        ({"prior": -1.0}, "positive standard deviation"),
        ({"prior": [1.0, 2.0]}, "one for each"),
        ({"observations": {"u": 1}}, "must be msfem.Observations"),
        ({"step": 3}, "unknown keyword"),
        ({"t_end": 0.5}, "beyond t_end"),
    ],
)
def test_bad_arguments_are_refused(change, message):
    data = msfem.Observations([0.5, 0.5], [1.0], {"u": [[1.0]]})
    given = {"make_problem": lambda theta: single(MESH, source=theta[0]), "start": [1.0]}
    with pytest.raises(msfem.InputError, match=message):
        msfem.fit(**given | {"observations": data} | change)


@pytest.mark.parametrize("space", ["auto", "adapted"])
def test_a_closed_bar(space):
    def bar(theta):
        start = {"initial": lambda x: np.cos(np.pi * x[0]), "boundary": {}}
        return single(msfem.box((100,)), diffusion=theta[0], **start)

    points, times = np.array([[0.1, 0.3, 0.8]]), np.array([0.02, 0.1])
    values = np.exp(-2 * np.pi**2 * times)[:, None] * np.cos(np.pi * points)
    best = msfem.fit(
        bar, [1.0], msfem.Observations(points, times, {"u": values}, 1e-3), space=space
    )
    assert best.parameters == pytest.approx([2.0], rel=1e-3)
