"""`Species(form=...)` against plain scikit-fem and closed forms."""

import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
import skfem
from skfem.helpers import dot, grad
from support import bump, l2_error, plain_matrices, single, worst

import msfem
from msfem import Dirichlet, Neumann, Robin

MESHES = {
    "quad": lambda: msfem.box((9, 7), upper=(2, 1)),
    "graded": lambda: skfem.MeshQuad.init_tensor(np.linspace(0, 1, 7) ** 2, np.linspace(0, 1, 8)),
    "triangle": lambda: skfem.MeshTri.init_circle(2),
    "hex": lambda: msfem.box((4, 3, 5)),
    "tet": lambda: skfem.MeshTet().refined(2),
}
SIDES = ("left", "right", "bottom", "top")
KAPPA = msfem.media.lognormal((48, 48), correlation_length=0.1)


@skfem.BilinearForm
def everything(u, v, w):
    """An oblique and unsymmetric tensor, both kinds of convection, and a decay."""
    along_u, along_v = (each.grad[0] + w.x[0] * each.grad[1] for each in (u, v))
    second = w.h * along_u * along_v + 0.3 * w.x[1] * u.grad[0] * v.grad[1]
    return second + 2 * u.grad[1] * v - w.x[0] * u * v.grad[0] + (3 + w.x[1]) * u * v


def only_diffusion(u, v, w):
    return (1 + w.x[0] ** 2) * dot(grad(u), grad(v))


def decay(u, v, w):
    return 5 * u * v


def assembled(form, mesh):
    return skfem.BilinearForm(form).assemble(skfem.Basis(mesh, mesh.elem(), intorder=2))


@pytest.mark.parametrize("kind", MESHES)
@pytest.mark.parametrize(("form", "kappa"), [(everything, 1.0), (only_diffusion, 0.0)])
def test_agrees_with_a_plain_script(kind, form, kappa):
    def start(x):
        return 100 + x[0] * x[1]  # so near a constant that a run would subtract it if it could

    mesh = MESHES[kind]()
    mass, stiffness = plain_matrices(mesh, kappa)
    u, matrix = start(mesh.p), mass + 0.01 * (stiffness + assembled(form, mesh))
    for _ in range(3):
        u = skfem.solve(*skfem.condense(matrix, mass @ (u + 0.02), x=u, D=mesh.boundary_nodes()))
    data = {"source": 2, "initial": start, "boundary": Dirichlet(start)}
    problem = single(mesh, diffusion=kappa, form=form, **data)
    solution = msfem.solve(problem, 0.03, 3, space="fine", integrator="imex-euler", accuracy=None)
    np.testing.assert_allclose(solution["u"], u, rtol=1e-11)


@pytest.mark.parametrize("diffusion", [0.0, 1.0])
@pytest.mark.parametrize("space", ["fine", "adapted", "edge"])
def test_a_decay_between_closed_walls(space, diffusion):
    problem = single(msfem.box((16, 16)), diffusion=diffusion, initial=7, boundary={}, form=decay)
    np.testing.assert_allclose(msfem.solve(problem, 0.2, 2, space=space)["u"], 7 / np.e, rtol=1e-4)


def test_conservative_convection_keeps_the_mass_and_piles_it_up():
    mesh = msfem.box((64, 2))
    problem = single(mesh, initial=1, boundary={}, form=lambda u, v, w: -2 * u * v.grad[0])
    expected = 2 * np.exp(2 * mesh.p[0]) / np.expm1(2)
    np.testing.assert_allclose(msfem.solve(problem, 10, 2)["u"], expected, rtol=1e-3)


@pytest.mark.parametrize("space", ["adapted", "edge", "msfem"])
def test_local_problems_see_a_form_that_is_the_only_diffusion(space):
    mesh = msfem.box((32, 32))
    kappa = 10 ** np.random.default_rng(0).uniform(0, 4, mesh.t.shape[1])
    form = skfem.BilinearForm(lambda u, v, w: kappa[:, None] * dot(grad(u), grad(v)))
    ours, usual = (
        msfem.solve(single(mesh, source=1, **data), 0.01, 2, space=space, accuracy=None)
        for data in ({"diffusion": 0, "form": form}, {"diffusion": kappa})
    )
    assert ours.dofs == usual.dofs < 31**2
    assert l2_error(ours, usual) < 1e-9


@pytest.mark.filterwarnings("ignore::msfem.AccuracyWarning")
@pytest.mark.parametrize(
    ("space", "bound"),
    [(msfem.AdaptedSpace(4), 3e-3), (msfem.EdgeSpace(4), 1e-2), (msfem.MsFEMSpace(6), 0.5)],
    ids=repr,
)
def test_the_estimate_is_near_the_true_error(space, bound):
    def form(u, v, w):
        return everything.form(u, v, w) + 300 * (w.x[0] > 0.6) * u * v

    data = {"source": 20, "initial": bump, "boundary": {"left": Dirichlet(), "top": Robin(2, 1)}}
    problem = single(msfem.box((48, 48)), diffusion=KAPPA + 0.2, form=form, **data)
    coarse, fine = (msfem.solve(problem, 0.2, 10, space=each) for each in (space, "fine"))
    assert coarse.dofs < fine.dofs / 2
    assert worst(coarse, fine) < bound
    assert 0.5 < coarse.error["u"] / worst(coarse, fine) < 2.5


@pytest.mark.parametrize("space", ["fine", msfem.AdaptedSpace(3), msfem.EdgeSpace(3)], ids=repr)
def test_fluxes_balance_what_the_form_takes_up(space):
    mesh, mass = msfem.box((24, 24)), msfem.Mass()
    walls = dict(zip(SIDES, [Dirichlet(1), Robin(2, 0.3), Dirichlet(1), Neumann(0.4)], strict=True))
    problem = single(mesh, source=2, boundary=walls, form=everything)
    run = {"integrator": "backward-euler", "observers": [mass], "accuracy": None}
    solution = msfem.solve(problem, 0.06, 3, space=space, **run)
    taken = (assembled(everything, mesh) @ solution["u"]).sum()
    gain = 2 - taken - sum(solution.flux(side)["u"] for side in SIDES)
    assert np.diff(mass["u"])[-1] / 0.02 == pytest.approx(gain, abs=1e-4)


def test_the_flux_across_a_section_includes_conservative_convection():
    cut = {"cut": lambda x: np.isclose(x[0], 0.5)}
    mesh = msfem.box((64, 4)).with_boundaries(cut, boundaries_only=False)

    def exact(x):
        return 1 + np.exp(2 * x[0])  # its flux 2u − u′ is 2

    walls = dict.fromkeys(SIDES, Dirichlet(exact))
    solution = msfem.steady(single(mesh, boundary=walls, form=lambda u, v, w: -2 * u * v.grad[0]))
    assert solution.flux("cut")["u"] == pytest.approx(2, rel=1e-2)


def test_a_darcy_velocity_follows_a_diffusion_and_refuses_more():
    mesh, walls = msfem.box((8, 8)), {"left": Dirichlet(1), "right": Dirichlet(0)}
    ours, usual = (
        msfem.steady(single(mesh, boundary=walls, **data)).darcy_velocity("u")
        for data in ({"form": only_diffusion}, {"diffusion": lambda x: 2 + x[0] ** 2})
    )
    np.testing.assert_allclose(ours.values, usual.values, atol=1e-12)
    with pytest.raises(msfem.InputError, match="form of species 'u' is more than"):
        msfem.steady(single(mesh, boundary=walls, form=decay)).darcy_velocity("u")


def test_a_form_beside_a_dispersion_that_varies_in_time():
    def run(molecular, form):
        dispersion = msfem.Dispersion(0.1, 0.02, molecular)
        data = {"velocity": lambda x, t: (1 + 9 * t, 0.5), "initial": bump, "form": form}
        problem = single(msfem.box((8, 8)), diffusion=dispersion, **data)
        return msfem.solve(problem, 0.1, 3, accuracy=None)["u"]

    np.testing.assert_allclose(run(0, only_diffusion), run(lambda x: 1 + x[0] ** 2, None), 1e-7)


def test_the_monotone_scheme_lumps_a_decay_and_warns_of_lost_bounds():
    def solve(form):
        species = msfem.Species("u", boundary={"left": Dirichlet(1)}, form=form)
        problem = msfem.Problem(msfem.box((10, 10)), [species], monotone=True)
        return msfem.solve(problem, 1, 2, accuracy=None)["u"]

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert solve(lambda u, v, w: 1e4 * u * v).min() > -1e-12
    with pytest.warns(UserWarning, match="its form puts positive entries"):
        solve(lambda u, v, w: 100 * u.grad[0] * v)


def test_the_peclet_warning_sees_a_form():
    def streamline(u, v, w):
        return w.h / 2 * u.grad[0] * v.grad[0]

    mesh = msfem.box((10, 10))
    with pytest.warns(UserWarning, match="Péclet.*reaches 50"):
        msfem.discretize(single(mesh, diffusion=1e-3, form=lambda u, v, w: u.grad[0] * v))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        msfem.discretize(single(mesh, diffusion=1e-3, velocity=(1, 0), form=streamline))


def test_cache_and_checkpoint_tell_forms_apart(tmp_path):
    def solve(form, **options):
        problem = single(msfem.box((16, 16)), source=1, form=form)
        return msfem.solve(problem, 0.1, 2, space=msfem.EdgeSpace(2), accuracy=None, **options)["u"]

    forms = [None, decay, lambda u, v, w: 6 * u * v, lambda u, v, w: 5 * u.grad[0] * v]
    for form in [*forms, decay]:
        np.testing.assert_allclose(solve(form, cache=tmp_path), solve(form), atol=1e-12)
    for number, (first, second) in enumerate([(None, decay), (decay, None), forms[1:3]]):
        solve(first, checkpoint=tmp_path / str(number))
        solve(first, checkpoint=tmp_path / str(number))
        with pytest.raises(msfem.InputError, match="species"):
            solve(second, checkpoint=tmp_path / str(number))


@pytest.mark.slow
def test_a_lambda_works_on_processes():
    problem = single(msfem.box((24, 24)), source=1, form=lambda u, v, w: 9 * w.x[0] * u * v)
    run = {"space": msfem.AdaptedSpace(3), "accuracy": None}
    with ProcessPoolExecutor(1, get_context("spawn")) as executor:
        remote = msfem.solve(problem, 0.1, 2, executor=executor, **run)
    assert l2_error(remote, msfem.solve(problem, 0.1, 2, **run)) < 1e-9


@pytest.mark.parametrize(
    ("form", "message"),
    [
        (skfem.LinearForm(lambda v, w: v), "not a LinearForm; state a load as `source`"),
        (skfem.Functional(lambda w: w.x[0]), "not a Functional"),
        (skfem.BilinearForm, "must be a skfem.BilinearForm"),
        (skfem.BilinearForm(), "must be a skfem.BilinearForm"),
        (3.0, "not 3.0"),
        (lambda u, v: u * v, "three arguments"),
        (lambda u, v, w: 1j * u * v, "not complex"),
        (lambda u, v, w: None, "real numbers, not None"),
        (lambda u, v, w: np.log(w.x[0] - 0.5) * u * v, r"must be finite.*at x = "),
        (lambda u, v, w: w.t * u * v, "reads w.t, but"),
        (lambda u, v, w: w["previous"] * u * v, "reads w.previous, but"),
        (lambda u, v, w: u.grad * v.grad, r"returned shape \(2, 12, 4\)"),
        (lambda u, v, w: np.ones((12, 9)) * u * v, r"\(cells, points\) = \(12, 4\)"),
        (lambda u, v, w: u**2 * v, "linear in u and in v"),
        (lambda u, v, w: abs(u) * v, "linear in u and in v"),
        (lambda u, v, w: (u - 1) * v, "linear in u and in v"),
        (lambda u, v, w: np.mean(u, axis=1, keepdims=True) * v, "at one point"),
        (lambda u, v, w: -2 * dot(grad(u), grad(v)), "diffusion negative, down to -1"),
        (lambda u, v, w: 4 * u.grad[0] * v.grad[1], "diffusion negative, down to -1"),
    ],
)
def test_bad_forms_are_refused(form, message):
    with pytest.raises(msfem.InputError, match=f"form of species 'u'.*{message}"):
        msfem.discretize(single(msfem.box((4, 3)), form=form))
