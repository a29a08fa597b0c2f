"""Offsets, extreme contrast, data that steps can miss, and the first frame."""

import numpy as np
import pytest
from support import bump, plain_matrices, single, thorough

import msfem

MESH = msfem.box((32, 32))
SPACES = pytest.mark.parametrize("space", ["fine", msfem.EdgeSpace(3)], ids=["fine", "edge"])


def wave(x, t):
    return max(0.0, np.sin(2 * np.pi * t))


@pytest.mark.slow
@pytest.mark.parametrize(("initial", "t_end"), [(1.0, 80), thorough(0.0, 160)])
def test_adaptive_steps_see_a_source_whose_zeros_they_meet(initial, t_end):
    problem = single(msfem.box((2, 2)), source=wave, initial=initial, boundary={})
    solution = msfem.solve(problem, t_end, tolerance=1e-4, integrator="etdrk4", accuracy=None)
    np.testing.assert_allclose(solution["u"], initial + t_end / np.pi, rtol=1e-3)


@pytest.mark.parametrize("integrator", ["exponential-euler", "etdrk2"])
@pytest.mark.parametrize(
    "driver",
    [
        lambda f: {"source": lambda x, t: f(t), "boundary": {}},
        lambda f: {"boundary": {"left": msfem.Neumann(lambda x, t: f(t))}},
        lambda f: {"reaction": lambda u, x, t: f(t) + 0 * u, "boundary": {}},
    ],
    ids=["source", "flux", "reaction"],
)
def test_adaptive_steps_find_a_short_pulse_in_any_datum(driver, integrator):
    problem = single(
        msfem.box((2, 2)), initial=1e-30, **driver(lambda t: 250.0 * (0.437 < t < 0.441))
    )
    solution = msfem.solve(problem, 1, tolerance=1e-3, integrator=integrator, accuracy=None)
    assert solution.at(1).mass("u") == pytest.approx(1, rel=5e-3)


@SPACES
@pytest.mark.parametrize("integrator", ["exponential-euler", "imex-euler"])
@pytest.mark.parametrize(("contrast", "t_end"), [(1e8, 1e4), (1e12, 1)])
def test_closed_walls_keep_a_constant_and_any_mass(space, integrator, contrast, t_end):
    kappa = msfem.media.inclusions((32, 32), contrast, count=12, radius=0.08)
    model = msfem.discretize(single(MESH, diffusion=kappa, boundary={}), space)
    run = {"t_end": t_end, "steps": 10, "integrator": integrator, "accuracy": None}
    np.testing.assert_allclose(model.solve(initial={"u": 1}, **run)["u"], 1, atol=1e-8)
    mass = msfem.Mass()
    model.solve(initial={"u": lambda x: x[0]}, observers=[mass], **run)
    np.testing.assert_allclose(mass["u"], 0.5, atol=1e-8)


@pytest.mark.parametrize(
    "wall", [msfem.Dirichlet(1.0), msfem.Robin(3.0, 1.0)], ids=["fixed", "robin"]
)
@pytest.mark.parametrize("integrator", ["exponential-euler", "backward-euler"])
def test_the_limit_of_high_contrast_is_reached_between_open_walls_too(wall, integrator):
    def run(contrast):
        kappa = msfem.media.inclusions((32, 32), contrast, count=12, radius=0.08)
        kappa[:2, 5:9] = contrast
        problem = single(MESH, diffusion=kappa, boundary={"left": wall})
        return msfem.solve(problem, 1, 5, space="fine", integrator=integrator, accuracy=None)["u"]

    np.testing.assert_allclose(run(1e12), run(1e7), atol=1e-4)


@pytest.mark.slow
@SPACES
@pytest.mark.parametrize(
    "stepping",
    [
        {"steps": 20},
        {"steps": 5, "integrator": "backward-euler"},
        thorough({"tolerance": 1e-3, "integrator": "etdrk2"}),
    ],
    ids=["exponential", "implicit", "adaptive"],
)
def test_adding_a_constant_only_shifts_the_answer(space, stepping):
    def run(level):
        walls = {
            "left": msfem.Dirichlet(lambda x, t: level + x[1] * (1 + t)),
            "top": msfem.Robin(2.0, level + 0.5),
        }
        problem = single(
            MESH,
            lambda u: level - u,
            diffusion=msfem.media.lognormal((8, 8), 1.0),
            initial=lambda x: level + bump(x) * (x[0] > 0.6),
            boundary=walls,
        )
        mass = msfem.Mass()
        solution = msfem.solve(
            problem, 0.2, space=space, observers=[mass], accuracy=None, **stepping
        )
        return solution["u"] - level, mass["u"][-1] - level

    for shifted, plain in zip(run(2e7), run(0.0), strict=True):
        np.testing.assert_allclose(shifted, plain, atol=2e-5)


def test_a_species_that_dies_out_keeps_its_digits():
    problem = single(msfem.box((2, 2)), lambda u: -50 * u, initial=1.0, boundary={})
    np.testing.assert_allclose(
        msfem.solve(problem, 1, 100, accuracy=None)["u"], 0.5**100, rtol=1e-6
    )


@SPACES
def test_the_first_frame_shows_the_initial_values(space):
    start, extremes = np.where(MESH.p[0] > 0.7, 0.5, 0.0), msfem.Range()
    problem = single(MESH, initial=start, capacity=2, boundary={"left": msfem.Dirichlet(1)})
    first = msfem.solve(problem, 0.01, 2, space=space, observers=[extremes], accuracy=None).at(0)
    start = np.where(MESH.p[0] == 0, 1.0, start)
    np.testing.assert_array_equal(first["u"], start)
    assert extremes["u"][0].tolist() == [0, 1]
    assert first.mass("u") == pytest.approx(2 * (plain_matrices(MESH)[0] @ start).sum())


@pytest.mark.parametrize(
    "species",
    [
        {"diffusion": lambda u: 1 + u[0] ** 2},
        {"diffusion": msfem.Diagonal(1, lambda c: 1 + c[0])},
        {"source": lambda x, u: u},
        {"capacity": lambda salt: 1 + salt[0]},
        {"boundary": msfem.Robin(lambda u: u[0] ** 3, 1)},
    ],
)
def test_a_coefficient_that_seems_to_depend_on_u_is_warned_of(species):
    with pytest.warns(UserWarning, match="cannot depend on u") as caught:
        msfem.Problem(MESH, [msfem.Species("u", **species), msfem.Species("salt")])
    assert [each.filename for each in caught] == [__file__]
