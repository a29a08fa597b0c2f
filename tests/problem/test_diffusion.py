"""Tensors, zero diffusion, and coefficients within reactions."""

import numpy as np
import pytest
import skfem
from scipy.spatial.transform import Rotation
from support import bump, distance_to, orders, single, worst

import msfem

MESH = msfem.box((24, 24)).with_subdomains(
    {"west": lambda x: x[0] < 0.5, "east": lambda x: x[0] > 0.5}
)
SPACES = ["fine", msfem.AdaptedSpace(3), msfem.EdgeSpace(3), msfem.MsFEMSpace(3)]


@pytest.mark.parametrize(
    ("dim", "sizes", "space", "bound"),
    [
        (2, (24, 48), "fine", 8e-3),
        (2, (24, 48), msfem.AdaptedSpace(6, 1e-4), 8e-3),
        (2, (24, 48), msfem.EdgeSpace(6), 8e-3),
        pytest.param(3, (12, 24), "fine", 4e-2, marks=pytest.mark.slow),
    ],
)
def test_a_gaussian_spreads_under_a_rotated_tensor(dim, sizes, space, bound):
    turn = Rotation.from_rotvec([0.4 * (dim - 2), 0.7 * (dim - 2), 0.6]).as_matrix()[:dim, :dim]
    kappa = turn @ np.diag([1.0, 0.1, 0.4][:dim]) @ turn.T

    def exact(x, t=0.5):
        width = np.eye(dim) + 2 * t * kappa
        squares = np.einsum("i...,ij,j...->...", x, np.linalg.inv(width), x)
        return np.exp(-squares / 2) / np.linalg.det(width) ** 0.5

    errors = []
    for n in sizes:
        mesh = msfem.box((n,) * dim, -5.5, 5.5)
        problem = single(mesh, diffusion=msfem.Tensor(kappa), initial=lambda x: exact(x, 0))
        errors.append(distance_to(msfem.solve(problem, 0.5, 1, space=space, accuracy=None), exact))
    assert errors[-1] < bound and orders(errors) == pytest.approx(2, abs=0.25)


def test_a_tensor_that_varies_matches_plain_scikit_fem(tmp_path):
    mesh = (
        skfem.MeshTri()
        .refined(3)
        .with_subdomains({"a": lambda x: x[0] < 0.5, "b": lambda x: x[0] > 0.5})
    )
    mesh.p[:] **= 1.2

    def skew(x):
        return -0.8 * x[1]

    diffusion = {"a": msfem.Tensor([[2, skew], [skew, 1]]), "b": msfem.Diagonal(2, 1)}
    solution = msfem.steady(single(mesh, diffusion=diffusion, source=1))
    in_a = np.isin(np.arange(mesh.nelements), mesh.subdomains["a"])[:, None]

    @skfem.BilinearForm
    def form(u, v, w):
        (ux, uy), (vx, vy) = u.grad, v.grad
        return 2 * ux * vx + uy * vy + in_a * skew(w.x) * (ux * vy + uy * vx)

    matrix, load = (
        form.assemble(solution.basis),
        skfem.LinearForm(lambda v, _: v).assemble(solution.basis),
    )
    expected = skfem.solve(*skfem.condense(matrix, load, D=mesh.boundary_nodes()))
    np.testing.assert_allclose(solution["u"], expected, atol=1e-12)
    energy = msfem.FreeEnergy().measure(solution.at(0))
    assert energy == pytest.approx(expected @ matrix @ expected / 2)
    assert solution.to_pyvista()["diffusion_u"][mesh.subdomains["b"][0]].tolist() == [
        2,
        0,
        0,
        0,
        1,
        0,
        0,
        0,
        0,
    ]
    solution.write(tmp_path / "u.xdmf")


def test_a_bare_matrix_is_a_raster_with_a_warning():
    with pytest.warns(UserWarning, match="Tensor"):
        species = msfem.Species("u", diffusion=[[2, 0.5], [0.5, 1]])
    assert species.diffusion.shape == (2, 2)


@pytest.mark.parametrize("space", SPACES[:3], ids=repr)
def test_an_immobile_species_follows_its_reaction_up_to_the_walls(space):
    problem = single(MESH, lambda u: -u, diffusion=0, initial=lambda x: 1 + x[0])
    solution = msfem.solve(problem, 1, 10, space=space, integrator="etdrk4")
    np.testing.assert_allclose(
        solution["u"], (1 + MESH.p[0]) / np.e, atol=5e-3 * (space != "fine") + 1e-5
    )


def test_dirichlet_values_of_an_immobile_species_are_warned_of():
    with pytest.warns(UserWarning, match="ignored"):
        msfem.solve(single(MESH, diffusion=0, boundary=msfem.Dirichlet(1)), 1, 1)


@pytest.mark.filterwarnings("ignore::msfem.AccuracyWarning")
@pytest.mark.parametrize("space", SPACES, ids=repr)
def test_an_immobile_part_is_the_limit_of_a_slow_one(space):
    def run(slow, space):
        problem = single(MESH, diffusion={"west": 1, "east": slow}, initial=bump, boundary={})
        return msfem.solve(problem, 0.1, 4, space=space)

    solution = run(0, space)
    error = worst(solution, run(1e-12, "fine"))
    assert error < (0.5 if space is SPACES[-1] else 0.1)
    assert solution.error["u"] == pytest.approx(error, rel=0.6, abs=1e-8)


@pytest.mark.parametrize(
    "rate",
    [
        np.array([[1.0], [3.0]]),
        {"west": 1, "east": lambda x: 3 + 0 * x[0]},
        np.where(MESH.p[0, MESH.t].mean(axis=0) < 0.5, 1.0, 3.0),
        lambda x: 2 + np.sign(x[0] - 0.5),
    ],
    ids=["raster", "subdomains", "cells", "function"],
)
def test_any_coefficient_serves_in_a_reaction(rate):
    at = msfem.lookup(MESH, rate)
    np.testing.assert_allclose(at([[[0.1, 0.51, 0.5]], [[0.3, 0.9, 0.5]]]), [[1, 3, 2]])
    exact = 1 / (1 + 9 * np.exp(-2 - np.sign(MESH.p[0] - 0.5)))
    for reaction in (msfem.Fisher(rate), lambda u, x: at(x) * u * (1 - u)):
        problem = single(MESH, reaction, diffusion=0, initial=0.1)
        solution = msfem.solve(problem, 1, 10, integrator="etdrk4", accuracy=None)
        np.testing.assert_allclose(solution["u"], exact, atol=2e-5)


def test_lookup_never_reads_a_solid_pixel_at_a_node_and_stacks_components():
    field = np.array([[2.0, 0.0], [2.0, 0.0]])
    mesh = msfem.box((4, 4), mask=field)
    assert (msfem.lookup(mesh, field)(mesh.p) == 2).all()
    assert msfem.lookup(mesh, msfem.Tensor([[field, 1], [1, 3]]))([0.3, 0.2]).tolist() == [
        [2, 1],
        [1, 3],
    ]
