"""Fluxes balance the mass, and recorders keep their histories."""

import numpy as np
import pytest
import skfem
from support import plain_matrices, single

import msfem

SIDES = ("left", "right", "bottom", "top")
KAPPA = msfem.media.lognormal((24, 24), correlation_length=0.1)
WALLS = {
    "mixed": {
        "left": msfem.Dirichlet(1.0),
        "bottom": msfem.Dirichlet(lambda x: 1 - x[0]),
        "right": msfem.Robin(2.0, 0.3),
        "top": msfem.Neumann(0.4),
    },
    "rising": {"left": msfem.Dirichlet(lambda x, t: 9 * t), "right": msfem.Dirichlet(0)},
    "periodic": {"left": msfem.Dirichlet(1), "top": msfem.Periodic(), "bottom": msfem.Periodic()},
}


@pytest.mark.parametrize("walls", WALLS)
@pytest.mark.parametrize("space", ["fine", msfem.AdaptedSpace(3), msfem.EdgeSpace(3)], ids=repr)
def test_fluxes_source_and_reaction_add_up_to_the_change_in_mass(space, walls):
    mesh = msfem.box((24, 24))
    data = {"velocity": lambda x, t: (1 + t, 0.5), "capacity": 0.4, "source": 2, "initial": 0.2}
    problem = single(
        mesh, lambda u: -3 * u * u, diffusion=KAPPA + 0.1, boundary=WALLS[walls], **data
    )
    fluxes, mass = [msfem.Flux(side) for side in SIDES], msfem.Mass()
    run = {"integrator": "backward-euler", "observers": [mass, *fluxes], "sampling": None}
    solution = msfem.solve(problem, 0.06, 3, space=space, **run)
    made = 2 - 3 * (plain_matrices(mesh)[0] @ solution["u"] ** 2).sum()
    gain = made - sum(each["u"][-1] for each in fluxes)
    assert np.diff(mass["u"])[-1] / 0.02 == pytest.approx(
        gain, abs=1e-7 if space == "fine" else 1e-4
    )
    assert fluxes[0]["u"][-1] == solution.flux("left")["u"]
    fine = msfem.solve(problem, 0.06, 3, space="fine", integrator="backward-euler")
    for side in SIDES:
        assert solution.flux(side)["u"] == pytest.approx(fine.flux(side)["u"], abs=0.03)


@pytest.mark.parametrize("mesh", [msfem.box((12, 3)), msfem.box((12, 2, 2))], ids=["2D", "3D"])
def test_convection_and_an_offset_count(mesh):
    walls = {"left": msfem.Dirichlet(101), "right": msfem.Dirichlet(100)}
    velocity = (2.0, 0.0, 0.0)[: len(mesh.p)]
    solution = msfem.steady(single(mesh, velocity=velocity, initial=100, boundary=walls))
    exact = 2 * (100 + 1 / (1 - np.exp(-2)))
    assert solution.flux("right")["u"] == pytest.approx(exact, abs=3e-3)
    assert solution.flux("left")["u"] == pytest.approx(-exact, abs=3e-3)
    assert solution.flux("top")["u"] == 0


def test_a_decaying_mode_loses_its_mass_through_walls_that_one_condition_covers():
    mesh = skfem.MeshTri().refined(5).with_defaults()
    solution = msfem.solve(
        single(mesh, initial=lambda x: np.sin(np.pi * x).prod(axis=0)), 0.05, 2, space="fine"
    )
    for t in solution.times[1:]:
        assert solution.at(t).flux("top")["u"] == pytest.approx(
            2 * np.exp(-2 * np.pi**2 * t), rel=0.01
        )


def test_a_periodic_side_passes_what_a_source_needs():
    problem = single(
        msfem.box((32, 2)), source=lambda x: np.sin(2 * np.pi * x[0]), boundary=msfem.Periodic()
    )
    assert msfem.steady(problem).flux("left")["u"] == pytest.approx(1 / (2 * np.pi), rel=1e-4)


def test_a_history_as_a_table_and_a_picture(tmp_path):
    probe = msfem.Probe([[0.1, 0.7], [0.2, 0.3]])
    with pytest.raises(msfem.InputError, match="no history"):
        probe.write(tmp_path / "early.csv")
    problem = single(msfem.box((4, 4)), source=2, initial=1, boundary={})
    msfem.solve(problem, 1, 2, space="fine", observers=[probe])
    probe.write(tmp_path / "probe.csv")
    assert (tmp_path / "probe.csv").read_text().splitlines()[0] == "t,u[0],u[1]"
    table = np.loadtxt(tmp_path / "probe.csv", delimiter=",", skiprows=1)
    np.testing.assert_allclose(table, [[0, 1, 1], [0.5, 2, 2], [1, 3, 3]])
    (axes,) = probe.plot(tmp_path / "probe.png").axes
    np.testing.assert_allclose(axes.lines[1].get_xydata(), table[:, ::2])
