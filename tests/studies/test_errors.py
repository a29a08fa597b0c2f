"""`errors` against functions and against solutions on other meshes."""

import numpy as np
import pytest
import skfem
from support import bump, orders, single

import msfem

KINDS = [skfem.MeshQuad, skfem.MeshTri, skfem.MeshHex, skfem.MeshTet]


def graded(kind, n=4):
    dim = 2 if kind in KINDS[:2] else 3
    mesh = kind.init_tensor(*[np.linspace(0, 1, n + 1) ** 1.3] * dim)
    return kind(mesh.p + 0.2 * mesh.p[::-1] * mesh.p[0], mesh.t)  # no cell is a parallelogram


def kappa(x):
    return 1 + 3 * x[0]


def start_of(mesh, initial, **species):
    problem = single(mesh, initial=initial, boundary={}, **species)
    return msfem.solve(problem, 1e-3, 1, space="fine", accuracy=None).at(0)


def decay(x, t):
    return np.exp(-2 * np.pi**2 * t) * bump(x)


@pytest.mark.parametrize("kind", KINDS)
def test_the_integrals_are_those_of_scikit_fem(kind):
    def exact(x):
        return np.exp(x[0] + 2 * x[1])

    def slope(x):
        return np.array([1, 2, 0])[: len(x), None, None] * exact(x)

    mesh = graded(kind)
    basis = skfem.Basis(mesh, mesh.elem(), intorder=8)
    forms = [
        skfem.Functional(lambda w: (w.u - exact(w.x)) ** 2),
        skfem.Functional(lambda w: kappa(w.x) * ((w.u.grad - slope(w.x)) ** 2).sum(axis=0)),
    ]
    expected = [
        np.sqrt(form.assemble(basis, u=exact(mesh.p)) / form.assemble(basis, u=basis.zeros()))
        for form in forms
    ]
    found = msfem.errors(start_of(mesh, exact, diffusion=kappa), exact)["u"]
    assert tuple(found) == pytest.approx(expected, rel=2e-3 if len(mesh.p) == 3 else 1e-5)


def test_a_tensor_weighs_the_energy():
    tensor = msfem.Tensor([[2.0, 1.0], [1.0, 3.0]])
    frame = start_of(msfem.box((3, 3)), lambda x: x[0], diffusion=tensor)
    assert msfem.errors(frame, lambda x: x[1])["u"].energy == pytest.approx(1.0)


def test_the_orders_against_a_closed_form_are_two_and_one():
    problems = [single(msfem.box((n, n)), initial=bump) for n in (8, 16, 32)]
    table = np.array([msfem.errors(msfem.solve(p, 0.05, 1), decay)["u"] for p in problems])
    np.testing.assert_allclose(orders(table), [[2, 1]] * 2, atol=0.07)


def test_a_steady_state_with_a_kink_between_cells_has_no_error():
    ends = {"left": msfem.Dirichlet(1e3), "right": msfem.Dirichlet(1e3 + 1)}
    problem = single(msfem.box((8, 8)), diffusion=np.array([[1.0], [3.0]]), boundary=ends)
    for space in ("fine", msfem.MsFEMSpace(2)):
        solution = msfem.steady(problem, space=space)
        found = msfem.errors(solution, lambda x: 1e3 + np.interp(x[0], [0, 0.5, 1], [0, 0.75, 1]))
        assert max(*found["u"], found["u"].worst) < 1e-6


def test_worst_covers_the_frames():
    ramp = single(msfem.box((4, 4)), initial=lambda x: x[0], boundary={}, diffusion=1e-12)
    solution = msfem.solve(ramp, 1, 4, frames=4)
    found = msfem.errors(solution, lambda x, t: x[0] * (2 if t == 0.5 else 1))["u"]
    # The mean of r over the frames is 5/8, and ∫ (2x − 5/8)² = 91/192.
    assert found.l2 < 1e-9 and found.worst == pytest.approx((192 / 91 / 3) ** 0.5)
    assert msfem.errors(solution.at(0.5), lambda x, t: x[0] / t)["u"].l2 == pytest.approx(0.5)


@pytest.mark.parametrize(
    "reference",
    [
        lambda x: (x[0], 4),
        lambda x, t: np.array([x[0], 4 + 0 * x[0]]),
        lambda x: {"v": 4, "u": x[0]},
        {"v": lambda x, t: 4, "u": lambda x: x[0]},
    ],
)
def test_the_forms_of_a_function_for_two_species(reference):
    species = [msfem.Species("u", initial=lambda x: x[0], boundary={})]
    species.append(msfem.Species("v", initial=3, boundary={}))
    frame = msfem.solve(msfem.Problem(msfem.box((3, 3)), species), 1, 1).at(0)
    found = msfem.errors(frame, reference)
    assert (found["u"].l2, found["v"].l2) == pytest.approx((0, 0.25))
    assert list(msfem.errors(frame, {"v": lambda x: 3})) == ["v"]
    with pytest.raises(msfem.InputError, match="a row for each of the 2 species"):
        msfem.errors(frame, bump)


@pytest.mark.parametrize(
    ("reference", "message"),
    [
        (np.zeros(16), "reference must be a Solution"),
        (lambda x, y: x, r"f\(x, t\)"),
        (lambda x: x[0].T, "returned shape"),
        (lambda x: np.where(x[0] > 0.9, np.nan, 1), "finite"),
        ({"w": bump}, "species 'w'"),
        ({"u": 1.0}, "a function for each"),
    ],
)
def test_bad_references(reference, message):
    with pytest.raises(msfem.InputError, match=message):
        msfem.errors(start_of(msfem.box((3, 3)), 0.0), reference)


@pytest.mark.parametrize("kind", KINDS)
def test_a_refinement_holds_the_coarser_functions(kind):
    mesh = graded(kind, 3)
    values, finer = np.random.default_rng(0).random(mesh.p.shape[1]), msfem.refine(mesh)
    # scikit-fem puts the new nodes at the means of old ones, so any field refines as a coordinate.
    lifted = kind(np.vstack([values, mesh.p[1:]]), mesh.t, validate=False)
    if kind is skfem.MeshTet:  # but its tetrahedra are split by their shape
        doubled = 2 * skfem.Basis(mesh, mesh.elem()).interpolator(values)(
            finer.p + 1e-11 * (mesh.p.mean(axis=1, keepdims=True) - finer.p)
        )
    else:
        doubled = 2 * lifted.refined().p[0]
    coarse, fine = start_of(mesh, values), start_of(finer, doubled)
    assert tuple(msfem.errors(coarse, fine)["u"]) == pytest.approx((0.5, 0.5))
    assert tuple(msfem.errors(fine, coarse)["u"]) == pytest.approx((1.0, 1.0))


def test_a_much_finer_box_stands_for_the_closed_form():
    runs = [single(msfem.box(shape), initial=bump) for shape in [(4, 6), (48, 48)]]
    coarse, fine = (msfem.solve(problem, 0.1, 4, frames=4) for problem in runs)
    found, expected = (msfem.errors(coarse, each)["u"] for each in (fine, decay))
    assert (*found, found.worst) == pytest.approx((*expected, expected.worst), rel=0.02)


@pytest.mark.parametrize(
    ("mesh", "reason"),
    [
        (msfem.box((6, 6)), "not nested"),
        (skfem.MeshTri().refined(3), "not nested"),
        (msfem.box((8, 8), upper=2), "different domains"),
        (msfem.box((8, 8), upper=0.5), "different domains"),
        (msfem.box((4, 4, 4)), "2 and 3 axes"),
    ],
)
def test_other_meshes_are_refused(mesh, reason):
    with pytest.raises(msfem.InputError, match=f"refinement.*{reason}"):
        msfem.errors(start_of(msfem.box((4, 4)), 0.0), start_of(mesh, 0.0))
