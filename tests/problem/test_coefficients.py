"""Every form of a coefficient means the same."""

import dataclasses

import numpy as np
import pytest
from support import bump, single

import msfem

MESH = msfem.box((8, 6), upper=(2, 1)).with_subdomains(
    {"west": lambda x: x[0] < 1, "east": lambda x: x[0] > 1}
)
CENTRES = MESH.p[:, MESH.t].mean(axis=1)


def run(**species):
    return msfem.solve(single(MESH, **{"initial": bump} | species), 0.02, 2, space="fine")["u"]


def step(x):
    return np.where(x[0] < 1, 2.0, 7.0)


@pytest.mark.parametrize("argument", ["diffusion", "capacity", "source"])
@pytest.mark.parametrize(
    "form",
    [
        np.array([[2], [7]]),
        [[2.0, 2.0], [7.0, 7.0]],
        step(CENTRES),
        {"west": 2, "east": lambda x: 7},
        {"west": step(CENTRES), "east": np.array([[1], [7]])},
    ],
)
def test_forms_agree(argument, form):
    expected = run(**{argument: step})
    np.testing.assert_allclose(run(**{argument: form}), expected, atol=1e-10)
    assert np.abs(expected - run()).max() > 0.01


@pytest.mark.parametrize(
    "form",
    [
        lambda x: (step(x), -1),
        lambda x, t: np.array([step(x), -1 + 0 * x[0]]),
        (np.array([[2], [7]]), -1),
        np.array([step(CENTRES), -np.ones(48)]),
        {"west": (2, -1), "east": lambda x: np.array([7, -1])},
    ],
)
def test_velocity_forms_agree(form):
    np.testing.assert_allclose(run(velocity=form), run(velocity=(step, -1.0)), atol=1e-10)


def test_a_raster_is_indexed_by_x_then_y_and_read_at_cell_centres():
    raster = np.arange(1.0, 13).reshape(4, 3)
    flat = raster[(CENTRES[0] * 2).astype(int), (CENTRES[1] * 3).astype(int)]
    np.testing.assert_array_equal(run(diffusion=raster), run(diffusion=flat))


@pytest.mark.parametrize("form", [np.array([[2], [7]]), {"west": 2, "east": lambda x: 7}])
def test_initial_values_by_cell_are_averaged_at_the_nodes(form):
    problem = single(MESH, initial=form, boundary=msfem.Neumann())
    start = msfem.solve(problem, 1, 1, space="fine").at(0)["u"]
    np.testing.assert_allclose(start, np.where(MESH.p[0] == 1, 4.5, step(MESH.p)))


def test_a_problem_is_immutable():
    kappa = np.ones((2, 2))
    problem = single(MESH, diffusion=kappa)
    kappa[0, 0] = 5
    assert problem.species[0].diffusion[0, 0] == 1
    with pytest.raises(dataclasses.FrozenInstanceError):
        problem.reaction = None
    with pytest.raises(ValueError, match="read-only"):
        problem.species[0].diffusion[0, 0] = 2
