"""`Model.gradient` under laws, against differences of plain runs."""

import numpy as np
import pytest

import msfem
from msfem import Dirichlet, Neumann, Nonlinear, Species

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
N, POINTS = 5, np.array([[0.3, 0.62, 0.9], [0.45, 0.2, 0.8]])
ARGUMENTS = "diffusion", "capacity", "source", "initial"


def rough(seed, shape=(N, N)):
    return np.exp(np.random.default_rng(seed).normal(size=shape) / 2)


def system(walls, n=N, **given):
    a = Species(
        "a",
        diffusion=Nonlinear(lambda u: 1 + u[0] ** 2 + u[1], given["diffusion"]),
        storage=Nonlinear(lambda u: u[0] + u[0] ** 3 + u[1] / 4, given["capacity"]),
        source=given["source"] if walls else 0.0,
        initial=given["initial"],
        boundary=walls,
    )
    b = Species("b", diffusion=Nonlinear(lambda u: np.exp(u[0] / 2)), boundary=Dirichlet(0.5))
    return msfem.Problem(msfem.box((n, n)), [a, b])


def in_time(walls, **given):
    mesh = msfem.box((N, N))
    rest = msfem.lookup(mesh, given["diffusion"])
    a = Species("a", **given | {"diffusion": lambda x, t: rest(x) + 9 * t * x[0]}, boundary=walls)
    return msfem.Problem(mesh, [a])


OPEN = {"left": Dirichlet(0.3), "top": Neumann(Nonlinear(lambda u: -(u[0] ** 4)))}
MOVING = OPEN | {"left": Dirichlet(lambda x, t: 1 + np.sin(9 * t))}


@pytest.mark.parametrize(
    ("make", "walls", "run"),
    [
        (system, MOVING, {"steps": 3}),
        pytest.param(system, MOVING, {"steps": 3, "integrator": "tr-bdf2"}, marks=pytest.mark.slow),
        (system, OPEN, None),
        pytest.param(system, {}, None, marks=pytest.mark.slow),
        (in_time, {"left": Dirichlet(1.0)}, {"steps": 4, "integrator": "backward-euler"}),
    ],
    ids=["backward-euler", "tr-bdf2", "steady", "conserved", "diffusion of x and t"],
)
def test_against_differences(make, walls, run):
    times = None if run is None else [0.05, 0.1]
    data = msfem.Observations(POINTS, times, {"a": rough(9, (3,) if run is None else (2, 3))})
    given = {argument: rough(k) for k, argument in enumerate(ARGUMENTS)}

    def gradient(**changed):
        model = msfem.discretize(make(walls, **given | changed))
        return model.gradient(data, accuracy=None, **run or {})

    found = gradient()
    for argument in ARGUMENTS if walls else ("capacity", "initial"):
        way, derivative = np.log(rough(7)), getattr(found, argument)["a"]
        if derivative.ndim == 1:  # by the value in each cell
            way_there = msfem.lookup(mesh := found.solution.mesh, way)(
                mesh.p[:, mesh.t].mean(axis=1)
            )
        ahead, behind = (
            gradient(**{argument: given[argument] + h * way}).misfit for h in (1e-3, -1e-3)
        )
        slope = np.vdot(derivative, way_there if derivative.ndim == 1 else way)
        assert slope == pytest.approx((ahead - behind) / 2e-3, rel=1e-4, abs=1e-6), argument


@pytest.mark.slow
def test_on_the_adapted_space():
    given = {argument: rough(k) for k, argument in enumerate(ARGUMENTS)} | {"initial": 0.3}
    data, problem = (
        msfem.Observations(POINTS, [0.1], {"a": rough(9, (1, 3))}),
        system(OPEN, 40, **given),
    )
    coarse, fine = (
        msfem.discretize(problem, space).gradient(data, steps=5)
        for space in (msfem.AdaptedSpace(4), "fine")
    )
    for argument in ARGUMENTS[:3]:
        ours, true = (getattr(each, argument)["a"] for each in (coarse, fine))
        assert np.linalg.norm(ours - true) < 0.03 * np.linalg.norm(true), argument
