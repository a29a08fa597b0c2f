"""Laws on multiscale spaces: their projection, their hyper-reduction and their check."""

import numpy as np
import pytest
from support import bump, single

import msfem
from msfem import Dirichlet, Neumann, Nonlinear, Species

pytestmark = pytest.mark.filterwarnings("error", "ignore:.*steps of")
MESH, KAPPA = msfem.box((48, 48)), msfem.media.channels((48, 48), 1e3)
SPACE, RUN = msfem.AdaptedSpace(4), {"t_end": 0.02, "steps": 10}


def rising(law=lambda u: 1 + 2 * u, **data):
    return single(MESH, diffusion=Nonlinear(law, KAPPA), **{"source": 60.0} | data)


def coupled():
    a = Species("a", diffusion=Nonlinear(lambda u: 1 + u[1], KAPPA), initial=bump)
    b = Species("b", diffusion=Nonlinear(lambda u, x, t: np.exp(u[0]) + 50 * t * x[0]), source=40)
    return msfem.Problem(MESH, [a, b], lambda u: [-5 * u[0] * u[1], u[0]])


def layered():
    mesh = MESH.with_subdomains({"a": lambda x: x[0] < 0.4, "b": lambda x: x[0] > 0.4})
    laws = {"a": Nonlinear(np.exp, KAPPA), "b": 2.0}
    return single(
        mesh, diffusion=laws, source=60.0, boundary={"left": Dirichlet(lambda x, t: 20 * t)}
    )


PROBLEMS = {
    "a diffusion": rising,
    "a wall": lambda: single(
        MESH, diffusion=KAPPA, initial=2, boundary=Neumann(Nonlinear(lambda u: -(u**4)))
    ),
    "a storage": lambda: rising(storage=Nonlinear(lambda u: u + u**3)),
    "an offset": lambda: rising(lambda u: 1 + (u - 1e5), initial=1e5, boundary=Dirichlet(1e5)),
    "periodic": lambda: rising(
        source=lambda x: 90 * bump(x),
        boundary={"left": msfem.Periodic(), "right": msfem.Periodic()},
    ),
    "a flow": lambda: rising(velocity=(8.0, 3.0)),
    "a system": coupled,
    "subdomains": layered,
}


@pytest.mark.parametrize(
    "name",
    [n if k < 3 else pytest.param(n, marks=pytest.mark.slow) for k, n in enumerate(PROBLEMS)],
)
def test_the_check_sees_the_true_error(name):
    problem = PROBLEMS[name]()
    solution = msfem.solve(problem, space=SPACE, accuracy=0.1, **RUN)
    fine = msfem.solve(problem, space="fine", accuracy=None, **RUN)
    for species, error in msfem.errors(solution, fine).items():
        assert 0.7 * error.worst < solution.error[species] < 2 * error.worst < 0.05


def test_a_step_does_not_visit_the_fine_mesh():
    sizes, mesh = [], msfem.box((96, 96))

    def law(u):
        sizes.append(u.shape[1])
        return 1 + 2 * u

    problem = single(mesh, diffusion=Nonlinear(law, msfem.media.channels((96, 96), 1e3)), source=60)
    run = {"space": SPACE, "accuracy": None, "t_end": 0.02, "steps": 16}
    sampled, count = msfem.solve(problem, **run), sum(sizes)
    full = msfem.solve(problem, sampling=None, **run)
    assert count < 0.4 * (sum(sizes) - count)
    assert msfem.errors(sampled, full)["u"].worst < 3e-4


@pytest.mark.slow
def test_the_guard_finds_a_barrier_that_the_samples_miss():
    def law(u, x):
        return (1 + u) * np.where(np.abs(x[0] - 0.4) < 0.02, 0.02, 1.0)

    run = RUN | {"space": SPACE, "accuracy": None}
    sampled, full = (msfem.solve(rising(law), sampling=each, **run) for each in (1e-3, None))
    assert msfem.errors(sampled, full)["u"].worst < 1e-3


@pytest.mark.slow
def test_a_law_that_fails_between_validations_is_named():
    with pytest.raises(msfem.SolverError, match="diffusion.*not negative") as caught:
        msfem.solve(rising(lambda u: np.where(u < 0.3, 1, -1)), 0.02, 20, space=SPACE)
    assert len(caught.value.solution.times) > 2


@pytest.mark.slow
@pytest.mark.usefixtures("coarse_first")
def test_the_space_learns():
    kappa = msfem.media.lognormal((80, 80), 1.5)
    problem = single(
        msfem.box((80, 80)), diffusion=Nonlinear(lambda u: 1 + 4 * u, kappa), source=90
    )
    solution = msfem.solve(problem, accuracy=3e-4, **RUN)
    fine = msfem.solve(problem, space="fine", accuracy=None, **RUN)
    assert solution.space.has_snapshots
    assert msfem.errors(solution, fine)["u"].worst < 3e-4


@pytest.mark.slow
def test_a_hyper_reduced_run_resumes(tmp_path):
    def stop(frame):
        if frame.time > 0.012:
            raise KeyboardInterrupt

    run = {"space": SPACE, "t_end": 0.02, "steps": 40}
    with pytest.raises(KeyboardInterrupt):
        msfem.solve(rising(), checkpoint=tmp_path, observers=[stop], **run)
    resumed = msfem.solve(rising(), checkpoint=tmp_path, **run)
    assert resumed["u"] == pytest.approx(msfem.solve(rising(), **run)["u"], abs=1e-7)


@pytest.mark.usefixtures("coarse_first")
@pytest.mark.parametrize(
    ("data", "space"),
    [
        ({"diffusion": Nonlinear(lambda u: 1 + u)}, "adapted"),
        ({"diffusion": Nonlinear(lambda u: u)}, "fine"),
        ({"storage": Nonlinear(np.exp)}, "fine"),
    ],
)
def test_auto_leaves_fronts_to_the_fine_mesh(data, space):
    problem = single(msfem.box((72, 72)), initial=bump, **data)
    assert msfem.solve(problem, 0.01, 1, accuracy=None).space.name == space
