"""Budgets against the change in mass, flux vectors, and the estimate of the mesh's own error."""

import numpy as np
import pytest
from support import bump, single

import msfem
from msfem import Dirichlet, Neumann, Nonlinear, Robin

pytestmark = pytest.mark.filterwarnings("error", "ignore:the cell Péclet")
MESH, KAPPA = msfem.box((24, 24), 1, 2), msfem.media.lognormal((24, 24))
WALLS = {"left": Dirichlet(lambda x, t: 1 + 5 * t), "right": Robin(2.0, 0.3), "top": Neumann(0.4)}
ENDS = {"left": Dirichlet(1.0), "right": Dirichlet(0.0)}
WELLS = msfem.PointSources([[1.3, 1.7], [1.4, 1.6]], [1.0, -0.6])


def flow():
    return msfem.steady(single(MESH, source=WELLS, boundary=ENDS)).darcy_velocity("u")


CASES = {
    "plain": lambda: {"capacity": 1 + KAPPA},
    "offset": lambda: {
        "initial": 300.0,
        "boundary": {"left": Dirichlet(301.0)},
        "velocity": (1, 0),
    },
    "spreading": lambda: {"velocity": lambda x, t: [x[0] * (1 + t), -(x[1] ** 2)]},
    "darcy": lambda: {"velocity": flow()},
    "form": lambda: {"form": lambda u, v, w: (2 * u + u.grad[0]) * v},
    "varying": lambda: {"diffusion": lambda x, t: x[0] + 3 * t},
    "periodic": lambda: {"boundary": ENDS | dict.fromkeys(["top", "bottom"], msfem.Periodic())},
    "storage": lambda: {"storage": Nonlinear(lambda u: u + u**3, 1 + KAPPA)},
    "laws": lambda: {
        "diffusion": Nonlinear(np.exp, KAPPA),
        "boundary": WALLS | {"bottom": Robin(Nonlinear(lambda u: u**2), 0.5)},
    },
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(
    ("space", "axisymmetric"), [("fine", True), (msfem.AdaptedSpace(3), False)]
)
def test_the_storage_is_the_change_in_mass_and_the_budget_closes(case, space, axisymmetric):
    data = {"diffusion": KAPPA, "source": [WELLS, 0.7], "boundary": WALLS} | CASES[case]()
    problem = msfem.Problem(
        MESH,
        [msfem.Species("u", **data)],
        lambda u: np.sin(u),
        axisymmetric=axisymmetric and case != "darcy",
    )
    run = {
        "integrator": "tr-bdf2",
        "accuracy": None,
        "space": "fine" if case == "storage" else space,
        "frames": 20,
    }
    solution = msfem.solve(problem, 0.1, 20, **run)
    before, now, after = (solution.at(t) for t in solution.times[-3:])
    storage, source, reaction, *outflows = (budget := now.budget()["u"]).values()
    assert storage == pytest.approx((after.mass("u") - before.mass("u")) / 0.01, rel=3e-3)
    assert storage == pytest.approx(source + reaction - sum(outflows), rel=1e-7)
    assert [budget[side] for side in MESH.boundaries] == pytest.approx(
        [now.flux(side)["u"] for side in MESH.boundaries]
    )


def test_each_facet_counts_once():
    parts = {"all": lambda x: x[0] < 1.5, "inner": lambda x: np.isclose(x[0], 1.5) & (x[1] > 1.2)}
    mesh = type(MESH)(MESH.p, MESH.t).with_boundaries({"all": parts["all"]})
    mesh = mesh.with_boundaries({"left": lambda x: x[0] == 1})
    mesh = mesh.with_boundaries({"inner": parts["inner"]}, boundaries_only=False)
    one_side = msfem.steady(single(mesh, source=2.0, boundary={"left": Dirichlet()})).budget()["u"]
    expected = {"storage": 0, "source": 2, "reaction": 0, "all": 0, "left": 2, "unnamed": 0}
    assert one_side == pytest.approx(expected)
    around = msfem.steady(single(mesh, source=2.0)).budget()["u"]
    assert [around["all"], around["unnamed"]] == pytest.approx([1, 1])


def test_flux_vectors_hold_diffusion_and_convection():
    kappa, ramp = msfem.Tensor([[2, 1], [1, 3]]), Dirichlet(lambda x: -x[0])
    solution = msfem.steady(single(MESH, diffusion=kappa, velocity=(0, 1), boundary=ramp))
    grid = solution.to_pyvista()
    x = grid.cell_centers().points[:, 0]
    assert grid.cell_data["flux_u"] == pytest.approx(np.transpose([2 + 0 * x, 1 - x, 0 * x]))


@pytest.mark.parametrize("is_steady", [True, False])
@pytest.mark.parametrize("medium", ["smooth", "lognormal", "channels", "checkers", "law"])
def test_the_estimate_of_the_meshs_error(medium, is_steady):
    kappa = {
        "smooth": lambda x: 1 + bump(x),
        "lognormal": np.exp(2 * np.random.default_rng(0).normal(size=(16, 16))),
        "channels": msfem.media.channels((16, 16), 1e3, width=0.05, count=3),
        "checkers": 1 + 9 * (np.indices((4, 4)).sum(axis=0) % 2),
        "law": Nonlinear(np.exp),
    }[medium]

    def run(mesh, **options):
        problem = single(mesh, diffusion=kappa, source=5.0, boundary=ENDS)
        if is_steady:
            return msfem.steady(problem, **options)
        return msfem.solve(problem, 0.05, 3, accuracy=None, space="fine", **options)

    solution = run(mesh := msfem.box((16, 16)), estimate="mesh")
    true = msfem.errors(solution, run(msfem.refine(mesh, 2 if medium == "law" else 4)))["u"].l2
    assert 1 / 2.5 < solution.estimated_error["u"] / true < 2.5


def test_the_estimate_is_the_same_for_any_form_of_the_data_and_any_space():
    mesh, rate = msfem.box((24, 24)), 1 + KAPPA
    cells = tuple((24 * mesh.p[:, mesh.t].mean(axis=1)).astype(int))
    rasters = single(
        mesh, msfem.Fisher(rate), diffusion=KAPPA, source=[rate, 1.0], initial=lambda x: x[0]
    )
    flat = single(
        mesh,
        msfem.Fisher(rate[cells]),
        diffusion=KAPPA[cells],
        source=[rate[cells], 1.0],
        initial=mesh.p[0],
    )
    one = msfem.solve(rasters, 0.1, estimate="mesh").estimated_error["u"]
    other = msfem.solve(
        flat, 0.1, estimate="mesh", space=msfem.EdgeSpace(3), accuracy=0.1
    ).estimated_error["u"]
    assert other == pytest.approx(one, rel=0.02)


def test_what_cannot_be_estimated_is_refused():
    with pytest.raises(msfem.InputError, match="True, False or 'mesh'"):
        msfem.steady(single(MESH), estimate="grid")
    with pytest.raises(msfem.InputError, match="Darcy velocity"):
        msfem.solve(single(MESH, velocity=flow()), 1.0, estimate="mesh")
