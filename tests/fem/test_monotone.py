"""The scheme that keeps bounds, against closed forms and the bounds themselves."""

import warnings

import numpy as np
import pytest
import skfem
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import erfc, erfcx
from support import orders

import msfem

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:the flow carries species")
KINDS = [skfem.MeshQuad, skfem.MeshTri, skfem.MeshHex, skfem.MeshTet]
EULER = ["exponential-euler", "imex-euler", "backward-euler"]
INLET = {"left": msfem.Dirichlet(1.0)}


def column(kind, cells):
    across = [np.linspace(0, 2 / cells, 3)] * (kind.elem.refdom.dim() - 1)
    ends = {"left": lambda x: x[0] == 0, "right": lambda x: x[0] == 1}
    return kind.init_tensor(np.linspace(0, 1, cells + 1), *across).with_boundaries(ends)


def monotone(mesh, reaction=None, **species):
    species = {"boundary": INLET} | species
    return msfem.Problem(mesh, [msfem.Species("u", **species)], reaction, monotone=True)


def along_x(mesh):
    return (1.0, 0.0, 0.0)[: len(mesh.p)]


def ogata_banks(x, t, diffusion):
    ahead, behind = ((x + s * t) / np.sqrt(4 * diffusion * t) for s in (-1, 1))
    return (erfc(ahead) + np.exp(-(ahead**2)) * erfcx(behind)) / 2


def extremes(solution, name="u"):
    values = np.array([solution.at(t)[name] for t in solution.times])
    return values.min(), values.max()


def assert_bounded(solution, name="u"):
    low, high = extremes(solution, name)
    assert low >= -1e-6 and high <= 1 + 1e-6


@pytest.mark.parametrize("kind", KINDS)
def test_ogata_banks_at_second_order(kind):
    errors = []
    for cells in (50, 100, 200):
        mesh = column(kind, cells)
        u = msfem.solve(monotone(mesh, diffusion=0.02, velocity=along_x(mesh)), 0.3, 2)["u"]
        errors.append(np.abs(u - ogata_banks(mesh.p[0], 0.3, 0.02)).max())
    assert (orders(errors) > 1.85).all() and errors[-1] < 1e-3


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("diffusion", [1e-3, 1e-7, 0])
def test_a_front_at_any_peclet_number(kind, diffusion):
    mesh = column(kind, 100)
    solution = msfem.solve(monotone(mesh, diffusion=diffusion, velocity=along_x(mesh)), 0.5, 4)
    assert_bounded(solution)
    # Upwinding spreads a front as a diffusion of |β|h/2 would.
    smeared = ogata_banks(mesh.p[0], 0.5, 0.005)
    assert np.abs(solution["u"] - smeared).max() < 0.04


def test_the_steady_boundary_layer_is_exact_at_the_nodes():
    mesh, walls = column(skfem.MeshQuad, 10), INLET | {"right": msfem.Dirichlet(0)}
    u = msfem.steady(monotone(mesh, diffusion=0.02, velocity=(1, 0), boundary=walls))["u"]
    np.testing.assert_allclose(u, np.expm1((mesh.p[0] - 1) / 0.02) / np.expm1(-50), atol=1e-9)


@pytest.mark.slow
def test_one_step_may_carry_a_front_through_many_cells():
    mesh = column(skfem.MeshQuad, 3000)
    solution = msfem.solve(monotone(mesh, diffusion=0, velocity=(1, 0)), 0.8, 1)
    assert_bounded(solution)
    assert solution["u"].mean() == pytest.approx(0.8, abs=1e-3)


@pytest.mark.parametrize("integrator", EULER)
def test_insulating_cracks(integrator):
    kappa = 1 / msfem.media.channels((48, 48), 1e6, width=0.04)
    kappa[:3, 20:23] = 1e-6
    problem = monotone(msfem.box((48, 48)), msfem.Fisher(2), diffusion=kappa)
    assert_bounded(msfem.solve(problem, 0.05, 20, integrator=integrator, accuracy=0.05))
    plain = msfem.Problem(problem.mesh, problem.species)
    with pytest.warns(UserWarning, match="reaches -0.*bound 0.*monotone=True"):
        msfem.solve(plain, 0.05, 20, integrator=integrator, accuracy=0.05)


@pytest.mark.parametrize(
    "reaction",
    [lambda u: -u, lambda u: -(u**2), lambda u: -u / (1 + u), lambda u: (1 - u) ** 2, "fisher"],
)
def test_exponential_steps_keep_the_bounds_of_a_reaction(reaction):
    mesh = column(skfem.MeshQuad, 200)
    blob = (np.abs(mesh.p[0] - 0.1) < 0.03) * 0.9
    problem = monotone(mesh, reaction, diffusion=0, velocity=(1, 0), initial=blob, boundary={})
    assert_bounded(msfem.solve(problem, 0.5, 10, accuracy=None))


def test_so_do_the_steps_that_msfem_chooses():
    problem = monotone(column(skfem.MeshQuad, 40), lambda u: -3 * u, diffusion=0, velocity=(1, 0))
    assert_bounded(msfem.solve(problem, 0.5, accuracy=0.1, frames=4))


def test_a_slow_decay_costs_exponential_steps_little_sharpness():
    mesh = column(skfem.MeshQuad, 200)
    given = {"diffusion": 0, "velocity": (1, 0), "initial": np.exp(-((20 * mesh.p[0] - 5) ** 2))}
    kept, decayed = (
        msfem.solve(monotone(mesh, reaction, **given, boundary={}), 0.5, 20)
        for reaction in (None, lambda u: -0.2 * u)
    )
    np.testing.assert_allclose(decayed["u"], kept["u"] * np.exp(-0.1), atol=1e-2)
    assert decayed.at(0.5).mass("u") == pytest.approx(kept.at(0).mass("u") * 0.995**20, rel=1e-3)


@pytest.mark.parametrize("integrator", EULER)
def test_a_flow_and_walls_that_change_in_time(integrator):
    walls = {
        "left": msfem.Dirichlet(lambda x, t: 1.0 * (t % 0.4 > 0.15)),
        "top": msfem.Robin(lambda x, t: 50 * t, ambient=1),
    }
    problem = monotone(
        msfem.box((16, 16)),
        diffusion=1e-4,
        velocity=lambda x, t: (np.cos(3 * t), t),
        boundary=walls,
    )
    assert_bounded(msfem.solve(problem, 1, 20, integrator=integrator, accuracy=None))


def test_a_turning_flow_takes_a_blob_where_it_should():
    mesh = msfem.box((30, 30))
    blob = np.exp(-200 * ((mesh.p - 0.3) ** 2).sum(axis=0))
    turning = monotone(
        mesh, diffusion=0, velocity=lambda x, t: (0.4 * t, 0.2 - 0.2 * t), initial=blob, boundary={}
    )
    u = msfem.solve(turning, 1, 50, accuracy=None)["u"]
    np.testing.assert_allclose(mesh.p @ u / u.sum(), [0.5, 0.4], atol=6e-3)


@pytest.mark.slow
@given(st.data())
def test_bounds_and_balance_in_random_media(data):
    kind, random = (
        data.draw(st.sampled_from(KINDS)),
        np.random.default_rng(data.draw(st.integers(0, 999))),
    )
    dim = kind.elem.refdom.dim()
    axes = [
        np.linspace(0, 1, random.integers(3, 14 - 2 * dim)) ** random.choice([1, 1.6])
        for _ in range(dim)
    ]
    lengths = 10 ** random.uniform(-1, 1, dim)
    sides = {"left": lambda x: x[0] == 0, "right": lambda x: x[0] > lengths[0] * (1 - 1e-9)}
    mesh = kind.init_tensor(*(a * b for a, b in zip(axes, lengths, strict=True))).with_boundaries(
        sides
    )
    kappa, spreading, porosity = 10 ** (
        random.uniform(-1, 0, (3, mesh.t.shape[1])) * [[7], [4], [2]]
    )
    wells, rates = lengths[:, None] * random.random((dim, 2)), data.draw(st.sampled_from([0, 1e-3]))
    outlet = data.draw(
        st.sampled_from([msfem.Dirichlet(0), msfem.Robin(1.0, 0), msfem.Neumann(-1e-3)])
    )
    pressure = msfem.Species(
        "p",
        diffusion=kappa,
        source=msfem.PointSources(wells, [rates, -rates / 2]),
        boundary=INLET | {"right": outlet},
    )
    with warnings.catch_warnings(action="ignore"):  # a plain pressure may overshoot
        steady = msfem.steady(
            msfem.Problem(mesh, [pressure], monotone=data.draw(st.booleans())), accuracy=None
        )
    problem = monotone(
        mesh,
        velocity=steady.darcy_velocity("p"),
        diffusion=spreading * data.draw(st.sampled_from([0, 1e-3])),
        capacity=porosity,
        source=msfem.PointSources(wells[:, 0], rates),
        initial=random.random(mesh.p.shape[1]),
    )
    t_end = lengths.prod() / 10 / abs(steady.flux("right")["p"])  # the pump may reverse it
    assert_bounded(
        msfem.solve(problem, t_end, 3, integrator=data.draw(st.sampled_from(EULER)), accuracy=None)
    )
    run = msfem.solve(problem, t_end, 1, integrator="backward-euler", accuracy=None)
    pumped = rates / 2 * run.probe(wells[:, 1])["u"][0]
    gain = rates - pumped - sum(run.flux(side)["u"] for side in sides)
    before, after = (run.at(t).mass("u") for t in run.times)
    assert after - before == pytest.approx(t_end * gain, abs=1e-7 * max(before, t_end * rates))


def test_what_rules_out_bounds_is_said():
    square = msfem.box((6, 6))
    with pytest.warns(UserWarning, match="cannot keep species 'u' within bounds.*tensor"):
        msfem.discretize(monotone(square, diffusion=msfem.Tensor([[2, 1], [1, 2]])))
    obtuse = skfem.MeshTri().refined(2)
    obtuse = skfem.MeshTri(np.array([[1, -2], [0, 1]]) @ obtuse.p, obtuse.t)
    with pytest.warns(UserWarning, match="obtuse"):
        msfem.discretize(monotone(obtuse, boundary={}))
    start = (obtuse.p[1] > 0.4) * 1.0
    carried = monotone(obtuse, diffusion=0, velocity=(1, 2), initial=start, boundary={})
    assert_bounded(msfem.solve(carried, 0.2, 4))
    front = monotone(msfem.box((32, 32)), diffusion=1e-3, velocity=(1, 0))
    with pytest.warns(UserWarning, match="only on the fine mesh"):
        msfem.solve(front, 0.3, 4, space=msfem.PolynomialSpace(4), accuracy=10)
    with pytest.warns(UserWarning, match="Péclet.*monotone=True$"):
        msfem.discretize(msfem.Problem(square, [msfem.Species("u", diffusion=0, velocity=(1, 0))]))


def test_stored_work_of_the_other_scheme_is_not_used(tmp_path):
    problem = monotone(msfem.box((6, 6)))
    plain = msfem.Problem(problem.mesh, problem.species)
    first = msfem.solve(plain, 0.1, 2, checkpoint=tmp_path / "run", cache=tmp_path)
    assert np.abs(msfem.solve(problem, 0.1, 2, cache=tmp_path)["u"] - first["u"]).max() > 1e-3
    with pytest.raises(msfem.InputError, match="another problem.*monotone"):
        msfem.solve(problem, 0.1, 2, checkpoint=tmp_path / "run")
