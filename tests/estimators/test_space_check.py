"""The estimate of the error in space, against the true error."""

import threading
import time
import warnings

import numpy as np
import pytest
import skfem
from support import bump, plain_matrices, single, thorough, worst

import msfem
from msfem.estimators import space_error
from msfem.fem.kinetics import Kinetics
from msfem.linalg.multifrontal import Factors
from msfem.linalg.superlu import SuperLU

N = 48
MESH, GRAINS = msfem.box((N, N)), msfem.media.inclusions((N, N), 1e3, count=15, radius=0.06)
INLET = {"left": msfem.Dirichlet(1.0)}


def well(x, t):
    return np.exp(-((x - 0.43) ** 2).sum(axis=0) / 1e-3) * (t > 0.03)


def reactants():
    u = msfem.Species("u", diffusion=GRAINS, boundary=INLET)
    v = msfem.Species("v", diffusion=0.02, initial=1.0, boundary={})
    return msfem.Problem(MESH, [u, v], lambda u: (-100 * u[0] * u[1],) * 2)


CASES = {
    "inlet": lambda: single(MESH, msfem.Fisher(20), diffusion=GRAINS, boundary=INLET),
    "late well": lambda: single(MESH, source=well),
    "turning flow": lambda: single(
        MESH, diffusion=0.2, velocity=lambda x, t: (20 * np.cos(60 * t), 0), source=1
    ),
    "moving wall": lambda: single(
        MESH, boundary=msfem.Dirichlet(lambda x, t: np.sin(9 * x[1] + 60 * t))
    ),
    "exchange": lambda: single(
        MESH, diffusion=GRAINS, boundary=msfem.Robin(lambda x, t: 1 + 2e3 * t * x[0], 1.0)
    ),
    "periodic": lambda: single(MESH, diffusion=GRAINS, initial=bump, boundary=msfem.Periodic()),
    "capacity": lambda: single(MESH, capacity=GRAINS, boundary=INLET),
    "offset": lambda: single(MESH, source=well, initial=300.0, boundary=msfem.Dirichlet(300.0)),
    "system": reactants,
    "triangles": lambda: single(skfem.MeshTri.init_circle(5), diffusion=GRAINS, source=1),
    "cube": lambda: single(
        msfem.box((12, 12, 12)), diffusion=msfem.media.lognormal((12, 12, 12)), boundary=INLET
    ),
}


def compare(problem, space, steps=20, **run):
    fine = msfem.solve(problem, 0.05, steps, space="fine", accuracy=None, **run)
    with pytest.warns(msfem.AccuracyWarning, match="estimated error is .* for species 'u'.*auto"):
        solution = msfem.solve(problem, 0.05, steps, space=space, accuracy=1e-5, **run)
    assert solution.space is space
    for name, found in msfem.errors(solution, fine).items():
        assert 0.65 < solution.error[name] / found.worst < 3


@pytest.mark.filterwarnings("ignore:.*steps of")
@pytest.mark.parametrize("case", CASES)
def test_the_estimate_is_near_the_true_error(case):
    compare(CASES[case](), msfem.EdgeSpace(3, 1))


@pytest.mark.parametrize("name", sorted(set(msfem.available("space")) - {"fine"}))
def test_on_every_space(name):
    problem = single(
        MESH, msfem.Fisher(20), diffusion=msfem.media.lognormal((N, N), 0.5), initial=bump
    )
    compare(problem, msfem.CoarseSpace.create(name, cells=4))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*steps of")
@pytest.mark.parametrize("integrator", msfem.available("integrator"))
@pytest.mark.parametrize("case", ["inlet", "late well"])
def test_with_every_integrator(case, integrator):
    compare(CASES[case](), msfem.EdgeSpace(3, 1), steps=6, integrator=integrator)


def test_with_stretched_cells_and_an_anisotropic_medium():
    mesh, kappa = msfem.box((N, N), upper=(1, 5)), msfem.Diagonal(GRAINS, 1e-4)
    compare(single(mesh, diffusion=kappa, boundary=INLET), msfem.EdgeSpace(3, 1))


def test_a_seed_that_a_clipped_reaction_makes_of_ripples_is_followed():
    problem = single(
        MESH, lambda u: 130 * np.maximum(u, 0) * (1 - u), diffusion=0.1 * GRAINS, boundary=INLET
    )
    run = {"t_end": 0.05, "steps": 100, "frames": 1, "integrator": "imex-euler"}
    with pytest.warns(msfem.AccuracyWarning):
        solution = msfem.solve(problem, space=msfem.EdgeSpace(4), **run)
    assert (
        solution.error["u"]
        > worst(solution, msfem.solve(problem, space="fine", accuracy=None, **run)) / 2
    )


def test_with_a_stiff_reaction():
    problem = single(MESH, lambda u, x: 1e6 * (np.sin(25 * x[0]) * x[1] - u), boundary={})
    compare(problem, msfem.EdgeSpace(3, 1), steps=4, integrator="backward-euler")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "data", [thorough({"initial": lambda x: 3 * bump(x) ** 8}), {"boundary": INLET}]
)
def test_a_sink_that_is_stiff_only_at_first_or_far_from_the_run_does_not_blow_it_up(data):
    problem = single(msfem.box((16, 16)), lambda u: -3e3 * u * u * u, diffusion=0.1, **data)
    run = {"t_end": 0.3, "steps": 10, "frames": 2, "integrator": "backward-euler"}
    solution = msfem.solve(problem, space=msfem.EdgeSpace(2, 1), **run)
    error = worst(solution, msfem.solve(problem, space="fine", accuracy=None, **run))
    assert 0.65 < solution.error["u"] / error < 10


def test_no_fine_matrix_is_factorised_and_the_run_is_unchanged(monkeypatch):
    model, sizes = msfem.discretize(CASES["inlet"](), msfem.EdgeSpace(4)), []

    def size_of(given):
        return len(given.order) if hasattr(given, "order") else given.shape[0]

    for kind, name in ((SuperLU, "factorize"), (Factors, "__init__")):
        plain = getattr(kind, name)
        monkeypatch.setattr(
            kind, name, lambda s, m, *r, f=plain: sizes.append(size_of(m)) or f(s, m, *r)
        )
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        checked, plain = (model.solve(0.05, 40, accuracy=each) for each in (1e-2, None))
    assert max(sizes) == model.dofs
    np.testing.assert_array_equal(checked["u"], plain["u"])
    with pytest.raises(msfem.InputError, match="accuracy=None"):
        plain.error  # noqa: B018


def test_rounding_in_the_coarse_system_is_an_error_too():
    kappa = msfem.media.inclusions((N, N), 1e12, count=15, radius=0.06)
    problem = single(MESH, diffusion=kappa, boundary=INLET)
    fine = msfem.solve(problem, 0.5, 5, space="fine")
    with pytest.warns(msfem.AccuracyWarning):
        solution = msfem.solve(problem, 0.5, 5, space=msfem.EdgeSpace(3))
    assert solution.error["u"] > worst(solution, fine) / 2 > 1e-2


def test_a_run_that_ends_flat_is_not_doubted():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for initial in (2.0, bump):
            problem = single(MESH, diffusion=GRAINS, initial=initial, boundary={})
            assert msfem.solve(problem, 1e3, 4, space=msfem.EdgeSpace(3)).error["u"] < 1e-4


def test_the_true_error_is_the_worst_of_the_common_frames_over_the_spread():
    problem = single(MESH, initial=lambda x: 300 + bump(x), boundary={})
    ours = msfem.solve(problem, 0.1, 12, frames=6, space=msfem.MsFEMSpace(3), accuracy=None)
    fine = msfem.solve(problem, 0.1, 12, frames=4, space="fine")
    mass = plain_matrices(MESH)[0]
    u, r = (np.array([run.at(t)["u"] for t in (0.05, 0.1)]) for run in (ours, fine))
    error, spread = (max(v @ mass @ v for v in each) for each in (u - r, r - (r @ mass).sum() / 2))
    found = msfem.errors(ours, fine)["u"]
    assert found.worst == pytest.approx(np.sqrt(error / spread), rel=1e-6)
    assert tuple(found) == (found.l2, found.energy)


@pytest.mark.parametrize("sampling", [2e-4, None])
def test_the_check_finds_the_same_beside_the_run_as_within_it(sampling, monkeypatch):
    busy, threads = threading.Lock(), set()

    def reaction(u):
        assert busy.acquire(blocking=False)
        threads.add(threading.current_thread())
        time.sleep(1e-4)
        busy.release()
        return 5 * u * (1 - u)

    problem = single(msfem.box((96, 96)), reaction, initial=lambda x: x[0] * x[1], boundary={})
    model = msfem.discretize(problem, msfem.EdgeSpace(3, 1), sampling=sampling)
    within = model.solve(0.1, 200)
    assert len(threads) == 1
    monkeypatch.setattr("msfem.threads._SMALLEST_THREADED_WORK", 0)
    monkeypatch.setattr("msfem.threads.cores", lambda: 2)
    beside = model.solve(0.1, 200, observers=[msfem.Flux("left")] * (sampling is None))
    assert len(threads) > 1
    assert beside.error == within.error
    np.testing.assert_array_equal(beside["u"], within["u"])


def test_an_initial_error_that_the_first_instants_undo_is_not_counted():
    solid = msfem.media.inclusions((96, 96), count=60, radius=0.06) > 1
    data = {"diffusion": np.where(solid, 1e-4, 1), "capacity": np.where(solid, 0.01, 1)}
    problem = single(msfem.box(solid.shape), boundary={"left": msfem.Dirichlet(1.0)}, **data)
    solution = msfem.solve(problem, 0.2, 20, space="adapted")
    true = msfem.errors(solution, msfem.solve(problem, 0.2, 20, space="fine"))["u"].worst
    assert 0.65 < solution.error["u"] / true < 3


@pytest.mark.parametrize("size", [0.01, 0.2, -0.3])
@pytest.mark.parametrize(
    ("rates", "has_corner"),
    [
        (lambda u: u * (1 - u), False),
        (lambda u: np.maximum(u, 0) * (1 - u), True),
        (lambda u: np.logaddexp(0, 1e5 * u) / 1e5, True),
    ],
    ids=["smooth", "clipped", "rounded off"],
)
def test_a_corner_is_told_from_a_bend_at_any_size_of_the_error(rates, has_corner, size):
    problem = single(msfem.box((20, 1)), rates, boundary={})
    v = np.linspace(0, 0.1, 42)[None]
    kinetics = Kinetics(problem.reaction, problem.mesh.p, np.ones_like(v))
    assert space_error.has_corner(kinetics, v, np.full_like(v, size), 0.0, 1.0) == has_corner
