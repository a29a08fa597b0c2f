"""BoundaryConditions that nothing crosses, and flows that enter where no condition is given."""

import numpy as np
import pytest
import skfem
from support import distance_to, orders, single, worst

import msfem

pytestmark = pytest.mark.filterwarnings("error")


def hill(x):
    return np.exp(-(((x[0] - 0.3) / 0.2) ** 2))


def settled(x):
    """Boltzmann's profile for β / κ = 5, with a mass of 1."""
    return 5 * np.exp(5 * x[0]) / np.expm1(5)


MESHES = {
    "quadrilaterals": lambda n: msfem.box((n, 2)),
    "triangles": lambda n: skfem.MeshTri.init_tensor(*[np.linspace(0, 1, n + 1)] * 2),
    "hexahedra": lambda n: msfem.box((n, 2, 2)),
    "tetrahedra": lambda n: skfem.MeshTet.init_tensor(*[np.linspace(0, 1, n // 2 + 1)] * 3),
}


@pytest.mark.parametrize("kind", MESHES)
def test_a_drift_against_a_wall_settles_at_boltzmanns_profile(kind):
    errors = []
    for mesh in map(MESHES[kind], (16, 32)):
        velocity = (0.5, 0, 0)[: len(mesh.p)]
        given = {"diffusion": 0.1, "velocity": velocity, "initial": 1.0}
        solution = msfem.steady(single(mesh, **given, boundary=msfem.Closed()))
        assert solution.at(0).mass("u") == pytest.approx(1, rel=1e-6)
        errors.append(distance_to(solution, settled))
    assert errors[1] < 0.02
    assert orders(errors) > 1.8


@pytest.mark.parametrize("monotone", [False, True])
@pytest.mark.parametrize("velocity", [(0.5, -0.2), lambda x, t: (np.cos(3 * t), np.sin(2 * t))])
@pytest.mark.parametrize("integrator", ["exponential-euler", "backward-euler"])
def test_the_mass_stays(monotone, velocity, integrator):
    u = msfem.Species("u", diffusion=0.1, velocity=velocity, initial=hill, boundary=msfem.Closed())
    problem, mass = msfem.Problem(msfem.box((16, 12)), [u], monotone=monotone), msfem.Mass()
    solution = msfem.solve(problem, 2, 40, integrator=integrator, observers=[mass], accuracy=None)
    np.testing.assert_allclose(mass["u"], mass["u"][0], rtol=1e-5)
    assert solution.flux("right")["u"] == pytest.approx(0, abs=2e-2 * monotone + 1e-12)
    assert not monotone or solution["u"].min() > 0


@pytest.mark.parametrize("space", ["adapted", "edge"])
def test_on_a_multiscale_space(space):
    kappa = 0.1 * msfem.media.lognormal((16, 16)) ** 0.4
    given = {"diffusion": kappa, "velocity": (0.5, 0.2), "initial": hill}
    problem = single(msfem.box((80, 80)), **given, boundary=msfem.Closed())
    coarse, fine = (msfem.solve(problem, 2, 20, space=each) for each in (space, "fine"))
    assert coarse.dofs < fine.dofs / 2
    assert coarse.error["u"] == pytest.approx(worst(coarse, fine), rel=0.7)
    assert coarse.at(2).mass("u") == pytest.approx(coarse.at(0).mass("u"), rel=1e-4)


def test_an_offset_piles_up_too():
    given = {"diffusion": 0.1, "velocity": (0.5, 0), "initial": 300.0}
    solution = msfem.solve(single(msfem.box((64, 1)), **given, boundary=msfem.Closed()), 50)
    assert distance_to(solution, lambda x: 300 * settled(x)) < 2e-3


def test_salt_stays_behind_where_a_darcy_flow_evaporates():
    mesh, kappa = msfem.box((12, 12)), msfem.media.lognormal((12, 12))
    heads = {"left": msfem.Dirichlet(1), "right": msfem.Dirichlet(0)}
    flow = msfem.steady(single(mesh, diffusion=kappa, boundary=heads)).darcy_velocity("u")
    solution = msfem.solve(single(mesh, velocity=flow, initial=1.0, boundary=msfem.Closed()), 1, 8)
    assert solution.at(1).mass("u") == pytest.approx(1, rel=1e-6)
    assert solution.flux("right")["u"] == pytest.approx(0, abs=1e-10)
    with pytest.warns(UserWarning, match="has no condition"):
        msfem.solve(single(mesh, velocity=flow, boundary={"right": msfem.Closed()}), 1, 2)


@pytest.mark.parametrize("velocity", [(0.5, 0), lambda x, t: (0, float(t > 0.5))])
def test_an_inflow_through_an_unnamed_part_warns(velocity):
    problem = single(msfem.box((8, 8)), velocity=velocity, boundary={"right": msfem.Closed()})
    with pytest.warns(UserWarning, match="into the domain .* Closed"):
        msfem.solve(problem, 1, 4)


def test_an_outflow_a_named_part_and_a_flow_along_the_walls_do_not():
    box, disc = msfem.box((8, 8)), skfem.MeshTri.init_circle(3)

    def cell(x):
        s, c = np.sin(np.pi * x), np.cos(np.pi * x)
        return s[0] * c[1], -c[0] * s[1]

    for mesh, velocity, boundary in [
        (box, (1, 0), {"left": msfem.Dirichlet(1)}),
        (box, (1, 0), {"left": msfem.Neumann()}),
        (box, (1, 1), msfem.Neumann()),
        (box, cell, {}),
        (disc, lambda x: (-x[1], x[0]), {}),
    ]:
        solution = msfem.solve(single(mesh, velocity=velocity, initial=1, boundary=boundary), 1, 2)
        np.testing.assert_allclose(solution["u"], 1)


def test_a_wall_within_the_domain_is_refused():
    mesh = msfem.box((4, 4)).with_boundaries({"mid": lambda x: x[0] == 0.5}, boundaries_only=False)
    with pytest.raises(msfem.InputError, match="within the domain"):
        msfem.solve(single(mesh, boundary={"mid": msfem.Closed()}), 1, 1)
