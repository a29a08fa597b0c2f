"""Queries with another diffusion, capacity or velocity, on the basis that a model has."""

from dataclasses import replace

import numpy as np
import pytest
from support import bump, single, worst

import msfem
from msfem.reduction import galerkin
from msfem.reduction.reduced_model import ReducedModel

pytestmark = pytest.mark.filterwarnings("ignore:.*steps of:msfem.AccuracyWarning")
RUN = {"t_end": 0.03, "steps": 10, "integrator": "imex-euler"}
WALLS = {"left": msfem.Dirichlet(1.0), "right": msfem.Dirichlet(0.0), "top": msfem.Robin(2.0, 0.5)}


def medium(n, seed=0):
    return msfem.media.lognormal((n, n), 1.5, seed=seed)


def wave(n, seed):
    x, (a, b, c) = np.indices((n, n)) / n, np.random.default_rng(seed).uniform(3, 9, 3)
    return np.exp(1.5 * np.sin(a * x[0] + c) * np.cos(b * x[1]))


def restated(problem, **changes):
    return replace(problem, species=[replace(problem.species[0], **changes)])


CHANGES = {
    "diffusion": {"diffusion": medium(24) * wave(24, 1)},
    "capacity": {"capacity": wave(24, 2)},
    "all": {
        "diffusion": msfem.Diagonal(medium(24), 2 * medium(24)),
        "capacity": 2,
        "velocity": (3, 1),
    },
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("space", ["fine", msfem.AdaptedSpace(4), msfem.EdgeSpace(3)], ids=str)
def test_the_basis_stays_and_the_check_judges_it(space, change, monkeypatch):
    problem = single(msfem.box((24, 24)), msfem.Fisher(5), diffusion=medium(24), boundary=WALLS)
    other, given = restated(problem, **CHANGES[change]), CHANGES[change].items()
    truths = msfem.solve(other, **RUN), msfem.steady(other)
    model = msfem.discretize(problem, space)
    before, query = model.solve(**RUN, accuracy=None), {key: {"u": value} for key, value in given}
    monkeypatch.setattr(ReducedModel, "build", None)
    for found, truth in zip(
        [model.solve(**RUN, **query, accuracy=0.1), model.steady(**query, accuracy=0.1)],
        truths,
        strict=True,
    ):
        error = worst(found, truth)
        assert error < (1e-9 if space == "fine" else 0.1)
        assert space == "fine" or 0.5 < found.error["u"] / error < 3
        assert found.flux("right")["u"] == pytest.approx(
            truth.flux("right")["u"], rel=5 * error + 1e-9
        )
    np.testing.assert_array_equal(model.solve(**RUN, accuracy=None)["u"], before["u"])


def test_only_the_cells_that_change_are_projected_again(monkeypatch):
    kappa, calls, block = medium(32), [], galerkin._block
    problem = single(msfem.box(kappa.shape), diffusion=kappa, initial=bump)
    model, changed = msfem.discretize(problem, msfem.AdaptedSpace(4)), kappa.copy()
    changed[:8] *= 3
    changed[20, 20] *= 2
    model.solve(**RUN, diffusion={"u": changed}, accuracy=None)
    monkeypatch.setattr(galerkin, "_block", lambda *a, **k: calls.append(1) or block(*a, **k))
    solution = model.solve(
        0.03, 1, integrator="imex-euler", diffusion={"u": changed}, accuracy=None
    )
    assert len(calls) == 1
    basis = model.matrices("u").basis.toarray()
    fine = msfem.discretize(restated(problem, diffusion=changed), "fine").matrices("u")
    matrix = basis.T @ (fine.fine_mass + 0.03 * fine.fine_stiffness) @ basis
    expected = basis @ np.linalg.solve(matrix, basis.T @ fine.fine_mass @ bump(problem.mesh.p))
    np.testing.assert_allclose(solution["u"], expected, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("is_steady", [False, True])
def test_the_basis_learns_a_family_and_an_unrelated_field_leaves_it_alone(is_steady, monkeypatch):
    kappa, wells = medium(96), msfem.PointSources([0.4, 0.55], 1.0)
    problem = single(msfem.box(kappa.shape), diffusion=kappa, source=wells)
    model, built, build = msfem.discretize(problem), [], ReducedModel.build
    monkeypatch.setattr(ReducedModel, "build", lambda *a: built.append(a[1].name) or build(*a))

    def error(field, accuracy):
        query = {"diffusion": {"u": field}, "accuracy": accuracy}
        other = restated(problem, diffusion=field)
        if is_steady:
            return worst(model.steady(**query), msfem.steady(other))
        return worst(model.solve(**RUN, **query), msfem.solve(other, **RUN, space="fine"))

    unseen = [kappa * wave(96, seed) for seed in (20, 21)]
    before = np.mean([error(each, None) for each in unseen])
    assert all(error(kappa * wave(96, seed), 2e-3) < 4e-3 for seed in range(6))
    assert model.space.has_snapshots
    assert np.mean([error(each, None) for each in unseen]) < before / 2
    space, built[:] = model.space, []
    assert error(medium(96, seed=5), None) < 1e-2 and model.space is space
    assert built == ["fine", "fine"]


@pytest.mark.parametrize(
    ("query", "message"),
    [
        ({"diffusion": {"u": -medium(8)}}, "non-negative"),
        ({"diffusion": {"u": medium(8) * np.tri(8)}}, "must be positive wherever"),
        ({"diffusion": {"u": np.ones(7)}}, r"has shape \(7,\)"),
        ({"diffusion": medium(8)}, "dict by species name"),
        ({"capacity": {"h": 1.0}}, "unknown species in capacity"),
        ({"velocity": {"u": (1, 2, 3)}}, "3 components"),
    ],
)
def test_bad_coefficients_are_refused(query, message):
    with pytest.raises(msfem.InputError, match=message):
        msfem.discretize(single(msfem.box((8, 8)))).solve(1.0, 1, **query)


def test_a_species_that_becomes_mobile_gets_its_walls():
    problem = single(msfem.box((8, 8)), diffusion=0.0, initial=1.0)
    found = msfem.discretize(problem).solve(0.1, 1, diffusion={"u": 1.0})
    np.testing.assert_allclose(
        found["u"], msfem.solve(restated(problem, diffusion=1.0), 0.1, 1)["u"]
    )
