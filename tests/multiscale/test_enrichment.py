"""Enrichment by snapshots, against the fine mesh."""

from functools import partial

import numpy as np
import pytest
from hypothesis import given, settings
from support import bump, coarse_grid, single, worst

import msfem
from msfem.fem.mesh import FineMesh
from msfem.testing import problems

T_END = 0.05
# Without the error estimate, a run stays on the space it names.
solve = partial(msfem.solve, t_end=T_END, steps=6, integrator="imex-euler", accuracy=None, frames=6)
KAPPA = msfem.media.channels((32, 32), width=0.05)
INLET = {"left": msfem.Dirichlet(lambda x, t: np.sin(3 * x[1] + 40 * t))}


class Bare(msfem.CoarseSpace):
    """A plugin with `build` alone, which never calls `super().__init__`."""

    def __init__(self):
        pass

    def build(self, grid, workers):
        return msfem.MsFEMSpace().build(grid, workers)


def snapshots(solution):
    return {name: np.array([solution.at(t)[name] for t in solution.times]) for name in ["u"]}


def plane(boundary=INLET, **data):
    data = {"diffusion": KAPPA, "initial": bump, "source": 3.0, "boundary": boundary} | data
    return single(msfem.box(KAPPA.shape), msfem.Fisher(10), **data)


def block():
    kappa = msfem.media.lognormal((10, 10, 10), sigma=2, correlation_length=0.1)
    return single(msfem.box(kappa.shape), diffusion=kappa, source=3.0, boundary=INLET)


SPACES = {
    "edge": lambda cells: msfem.EdgeSpace(cells, 0),
    "msfem": msfem.MsFEMSpace,
    "polynomial": msfem.PolynomialSpace,
    "adapted": lambda cells: msfem.AdaptedSpace(cells, 0.2),
    "gmsfem": lambda cells: pytest.importorskip("msfem_gmsfem").GMsFEMSpace(cells, modes=2),
    "bare": lambda cells: Bare().with_cells(cells),
}


@pytest.mark.slow
@pytest.mark.parametrize(("make", "cells"), [(plane, 4), (block, 2)])
@pytest.mark.parametrize("name", SPACES)
def test_the_error_falls_to_about_the_tolerance(name, make, cells):
    problem, space = make(), SPACES[name](cells)
    fine, plain = (solve(problem, space=each) for each in ("fine", space))
    assert worst(plain, fine) > 3e-3
    sizes = [plain.dofs]
    for tolerance in (1e-2, 1e-4):
        enriched = space.with_snapshots(snapshots(fine), T_END, tolerance)
        solution = solve(problem, space=enriched, sampling=None)
        assert worst(solution, fine) < 2 * tolerance
        sizes.append(solution.dofs)
    assert sizes[0] < sizes[1] < sizes[2] < fine.dofs / 2
    assert enriched.has_snapshots and not space.has_snapshots


@pytest.mark.parametrize("cells", [(4, 3), (1, 2)])
@pytest.mark.parametrize(
    "data",
    [
        {"boundary": msfem.Periodic(), "velocity": (9.0, -4.0)},
        {"boundary": msfem.Robin(30.0, lambda x: x[0]), "capacity": 1 + 9.0 * (KAPPA.T > 1)},
        {"diffusion": KAPPA - 1, "boundary": {}},
    ],
    ids=["periodic", "exchange", "partly immobile"],
)
def test_other_boundaries_and_coefficients(data, cells):
    problem = plane(**data)
    fine = solve(problem, space="fine")
    space = msfem.MsFEMSpace(cells).with_snapshots(snapshots(fine), T_END, 1e-3)
    # The tolerance is a root mean square over the seven frames, and one may have all the error.
    assert worst(solve(problem, space=space, sampling=None), fine) < np.sqrt(7) * 1e-3 * 1.1


@settings(max_examples=10)
@given(problems())
def test_any_fields_give_continuous_functions_that_vanish_at_dirichlet_nodes(case):
    problem, counts = case
    random = np.random.default_rng(0)
    fields = {"u": random.normal(size=(2, problem.mesh.p.shape[1]))}
    space = msfem.EdgeSpace(counts, 0).with_snapshots(fields, 1.0, 1e-3)
    grid = coarse_grid(problem, space.cell_counts(FineMesh(problem.mesh)))
    basis, boundary = space.build(grid, msfem.Workers()), grid.equation.boundary
    weights = random.normal(size=basis.width(grid)) * (np.arange(basis.width(grid)) < basis.size)
    whole = basis.expand(grid, weights)
    for cell, (values, columns) in zip(grid.cells, basis.blocks, strict=True):
        jumps = values @ weights[columns] - whole[cell.nodes.master]
        assert np.abs(jumps).max() < 1e-7 * np.abs(whole).max()
    assert not whole[boundary.fixed].any()


@pytest.mark.parametrize("name", ["msfem", "adapted"])
def test_repeated_enrichment_accumulates(name):
    cases, space = [plane(), plane(source=lambda x: 90 * np.sin(20 * x[0]))], SPACES[name](4)
    references = [solve(problem, space="fine") for problem in cases]
    for problem, fine in zip(cases, references, strict=True):
        assert worst(solve(problem, space=space), fine) > 1e-3
        space = space.with_snapshots(snapshots(fine), T_END, 1e-4)
    for problem, fine in zip(cases, references, strict=True):
        assert worst(solve(problem, space=space, sampling=None), fine) < 2e-4


def test_what_a_space_holds_already_adds_nothing():
    problem, space = plane(), msfem.MsFEMSpace(4)
    own = solve(problem, space=space)
    fields = {"u": snapshots(own)["u"][1:]}  # the first frame is the initial value as given
    assert solve(problem, space=space.with_snapshots(fields, T_END, 1e-4)).dofs == own.dofs
    for unused in ({"v": np.ones((1, 33 * 33))}, {"u": np.ones((1, 7))}):
        assert solve(problem, space=space.with_snapshots(unused, T_END, 1e-4)).dofs == own.dofs


def test_the_cache_tells_snapshots_apart_and_the_estimate_sees_them(tmp_path):
    problem = plane()
    fine = solve(problem, space="fine")
    errors = []
    for tolerance in (3e-2, 1e-4, 3e-2):
        space = Bare().with_snapshots(snapshots(fine), T_END, tolerance)
        errors.append(worst(solve(problem, space=space, cache=tmp_path), fine))
    assert len(list(tmp_path.glob("*.npz"))) == 2
    assert errors[2] == pytest.approx(errors[0]) and errors[1] < errors[0] / 10
    solution = solve(problem, space=space, estimate=True)
    true = msfem.errors(solution, fine)["u"].l2
    assert solution.estimated_error["u"] == pytest.approx(true, rel=0.3)


@pytest.mark.parametrize("name", ["msfem", "adapted"])
@pytest.mark.parametrize(
    ("given", "cause"),
    [
        (({"u": np.ones(9)}, 1.0, 1e-3), r"\(k, nodes\)"),
        ((np.ones((1, 9)), 1.0, 1e-3), "species names"),
        (({"u": np.ones((1, 9))}, 0.0, 1e-3), "time_scale"),
        (({"u": np.ones((1, 9))}, 1.0, -1.0), "tolerance"),
    ],
)
def test_bad_snapshots_are_named(name, given, cause):
    with pytest.raises(msfem.InputError, match=cause):
        SPACES[name](2).with_snapshots(*given)
