"""The adapted space, against the fine mesh, the edge space and closed forms."""

from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from multiprocessing import get_context
from weakref import WeakSet

import numpy as np
import pytest
from hypothesis import given
from lean import lean_case
from support import bump, coarse_grid, dense_basis, l2_error, real_data, single, thorough

import msfem
from msfem.linalg import multifrontal
from msfem.multiscale import workers
from msfem.multiscale.adapted import oversampling, range_finder
from msfem.multiscale.adapted.entities import LIFT, InterfaceEntities
from msfem.testing import problems

# These tests bring their own truth. Without the error estimate, a run stays on the space it names.
solve = partial(msfem.solve, accuracy=None)
KAPPA = msfem.media.channels((48, 48), width=0.04)


def error(problem, space, t_end=0.05, steps=8):
    runs = [solve(problem, t_end, steps, space=s, integrator="imex-euler") for s in (space, "fine")]
    return max(each.l2 for each in msfem.errors(*runs).values())


@pytest.mark.parametrize(("counts", "by_rank"), [((4, 3), [6, 17]), ((3, 2, 2), [2, 11, 20])])
def test_the_entities_of_a_box_are_its_vertices_edges_and_faces(counts, by_rank):
    mesh = msfem.box([4 * n for n in counts])
    entities = InterfaceEntities(coarse_grid(single(mesh, boundary={}), counts).cells)
    assert np.bincount(entities.ranks).tolist() == by_rank
    assert all(
        len(cells) == 2 ** (len(counts) - rank)
        for cells, rank in zip(entities.holders, entities.ranks, strict=True)
    )
    assert not any(LIFT in bounds for bounds in entities.bounds)


@given(problems(boundaries=(msfem.Dirichlet(3), msfem.Neumann(), msfem.Robin(2, 3))))
def test_a_constant_stays_constant(case):
    problem, counts = case
    with pytest.MonkeyPatch.context() as patch:  # else the run would step u − 3, which is zero
        patch.setattr("msfem.fem.offsets._NEAR", -1)
        u = solve(problem, 0.1, 5, space=msfem.AdaptedSpace(counts), initial={"u": 3})["u"]
    np.testing.assert_allclose(u, 3, rtol=1e-4)


@given(problems())
def test_the_functions_are_independent(case):
    basis = dense_basis(case[0], msfem.AdaptedSpace(case[1]))
    assert np.linalg.matrix_rank(basis / np.linalg.norm(basis, axis=0)) == basis.shape[1]


WALLS = {
    "inlet": {"left": msfem.Dirichlet(1.0), "right": msfem.Dirichlet(lambda x: x[1])},
    "flux": {"top": msfem.Neumann(lambda x: 3 * np.sin(9 * x[0]))},
    "exchange": msfem.Robin(30.0, lambda x: x[0]),
    "periodic": msfem.Periodic(),
    "half periodic": {
        "left": msfem.Periodic(),
        "right": msfem.Periodic(),
        "top": msfem.Dirichlet(1),
    },
    "moving": {"left": msfem.Dirichlet(lambda x, t: np.sin(3 * x[1] + 40 * t))},
}


@pytest.mark.parametrize("cells", [(6, 4), pytest.param((1, 2), marks=pytest.mark.slow)])
@pytest.mark.parametrize("walls", WALLS)
def test_every_kind_of_wall(walls, cells):
    data = {"diffusion": KAPPA, "velocity": (3.0, -2.0), "initial": bump, "boundary": WALLS[walls]}
    problem = single(msfem.box(KAPPA.shape), msfem.Fisher(10), **data)
    limit = 2e-3 if cells == (6, 4) else 2e-2
    assert error(problem, msfem.AdaptedSpace(cells, 1e-3, time_scale=0.05)) < limit


@pytest.mark.parametrize("contrast", [1e2, 1e8])
def test_the_error_falls_with_the_tolerance_at_any_contrast(contrast):
    data = {"diffusion": KAPPA ** (np.log10(contrast) / 4), "capacity": 1 + 3 * (KAPPA.T > 1)}
    problem = single(msfem.box(KAPPA.shape), msfem.Fisher(10), source=bump, **data)
    errors = [error(problem, msfem.AdaptedSpace(4, each), 0.2) for each in (3e-2, 3e-3, 3e-4)]
    assert errors[0] > 3 * errors[1] > 9 * errors[2] and errors[2] < 1e-4


def test_units_do_not_matter():
    def run(length, time):
        mesh, walls = msfem.box(KAPPA.shape, upper=length), {"left": msfem.Dirichlet(1.0)}
        problem = single(mesh, diffusion=KAPPA * length**2 / time, source=2 / time, boundary=walls)
        return solve(problem, 0.05 * time, 2, space=msfem.AdaptedSpace(4))["u"]

    np.testing.assert_allclose(run(1e-6, 1e9), run(1.0, 1.0), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("velocity", [None, (4.0, 0.0, -3.0)])
def test_domains_solved_by_multigrid_and_small_domains_do_as_well(velocity, monkeypatch):
    kappa = msfem.media.lognormal((20, 12, 12), sigma=2, correlation_length=0.1)
    walls = {"left": msfem.Dirichlet(1.0)}
    problem = single(
        msfem.box(kappa.shape), diffusion=kappa, velocity=velocity, source=3.0, boundary=walls
    )
    space = msfem.AdaptedSpace((4, 2, 2))
    direct = error(problem, space, 0.2, 2)
    monkeypatch.setattr(oversampling, "_LARGEST_DIRECT_3D", 0)
    monkeypatch.setattr(range_finder, "_LARGEST_DOMAIN", 1200)
    monkeypatch.setitem(range_finder._MOST_FACTORISED, 3, 0)
    assert error(problem, space, 0.2, 2) < 2 * direct < 1e-2


@pytest.mark.slow
@pytest.mark.parametrize("walls", ["half periodic", "moving"])
def test_many_domains_factorise_a_cell_once_and_hold_few_factors(walls, monkeypatch):
    class Counted(multifrontal.Factors):
        def __init__(self, *given):
            super().__init__(*given)
            if self.schur.size:  # of a cell, and not of a domain's interface
                alive.add(self)
                held.append(len(alive))

    alive, held, space = WeakSet(), [], msfem.AdaptedSpace((24, 3))
    problem = single(msfem.box((120, 15)), diffusion=KAPPA, source=1.0, boundary=WALLS[walls])
    monkeypatch.setattr(range_finder, "_LARGEST_DOMAIN", 250)
    monkeypatch.setattr(multifrontal, "Factors", Counted)
    monkeypatch.setattr(workers, "cores", lambda: 1)
    once = dense_basis(problem, space)
    assert len(held) == 72 and max(held) <= 36
    monkeypatch.setitem(range_finder._MOST_FACTORISED, 2, 0)
    again = dense_basis(problem, space)
    assert len(held) > 2 * 72
    np.testing.assert_allclose(again, once, atol=1e-9 * np.abs(once).max())


class Recording(msfem.LocalSolver):
    """A plugin with `factorize` alone."""

    def __init__(self):
        self.sizes = []

    def factorize(self, matrix):
        self.sizes.append(matrix.shape[0])
        return partial(np.linalg.solve, matrix.toarray())


@pytest.mark.parametrize(
    ("shape", "cells", "whole"), [((16, 12), (4, 2), False), ((8, 5, 5), (4, 1, 1), True)]
)
def test_a_named_solver_gets_every_local_problem(shape, cells, whole, monkeypatch):
    kappa = msfem.media.lognormal(shape, sigma=2, correlation_length=0.2)
    data = {"velocity": (3.0, -2.0, 1.0)[: len(shape)], "boundary": WALLS["moving"]}
    problem = single(msfem.box(shape), diffusion=kappa, source=1.0, **data)
    built_in, solver = dense_basis(problem, msfem.AdaptedSpace(cells)), Recording()
    monkeypatch.setattr(oversampling, "_LARGEST_DIRECT_3D", 0)
    monkeypatch.setattr(oversampling, "Iteration", None)
    monkeypatch.setattr(multifrontal, "Factors", None)
    named = dense_basis(problem, msfem.AdaptedSpace(cells, local_solver=solver))
    assert len(solver.sizes) >= np.prod(cells) + 2 and (max(solver.sizes) > 200) == whole
    np.testing.assert_allclose(abs(named), abs(built_in), atol=1e-6 * abs(built_in).max())


def test_a_named_solver_gets_the_local_problems_of_the_edge_space_and_its_enrichment(monkeypatch):
    problem, solver = single(msfem.box((12, 12)), diffusion=KAPPA), Recording()
    space = msfem.EdgeSpace(2, 0, local_solver=solver)
    monkeypatch.setattr(multifrontal.Multifrontal, "eliminate", None)
    dense_basis(problem, space.with_snapshots({"u": bump(problem.mesh.p)[None]}, 1.0, 1e-3))
    assert len(solver.sizes) == 9 + 2 * 4  # the neighbourhoods, and χ in each cell twice


@pytest.mark.parametrize("name", ["superlu", "banded", "amg", "multifrontal", "auto"])
def test_every_built_in_solver_gives_the_same_run(name):
    problem = single(msfem.box((12, 12)), diffusion=KAPPA, source=1.0, boundary=WALLS["flux"])
    spaces = (msfem.AdaptedSpace(2, local_solver=each) for each in (name, None))
    assert l2_error(*(solve(problem, 0.1, 2, space=space) for space in spaces)) < 1e-6


def test_builds_with_the_same_workers_share_their_samples_and_no_others_do(monkeypatch):
    draws, draw = [], range_finder.draw
    monkeypatch.setattr(range_finder, "draw", lambda *given: draws.append(1) or draw(*given))
    problem, same = single(msfem.box((16, 16))), msfem.Workers()
    grid, space = coarse_grid(problem, (2, 2)), msfem.AdaptedSpace(2)
    fields, default = {"u": bump(problem.mesh.p)[None]}, 2.5 / 4
    for each, count in [
        (space, 1),
        (space.with_snapshots(fields, 1.5 * default, 1e-3), 1),  # a time scale that is near
        (space.with_snapshots(fields, 3 * default, 1e-3), 2),
    ]:
        each.build(grid, same)
        assert len(draws) == count
    each.build(grid, msfem.Workers())
    assert len(draws) == 3


@pytest.mark.slow
def test_one_input_gives_one_result_on_any_executor():
    problem = single(msfem.box(KAPPA.shape), diffusion=KAPPA, source=1.0)
    with ThreadPoolExecutor(1) as thread, ProcessPoolExecutor(2, get_context("spawn")) as processes:
        first, *others = (
            solve(problem, 0.1, 1, space="adapted", executor=each)["u"]
            for each in (None, thread, processes)
        )
    for other in others:
        np.testing.assert_allclose(other, first, atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Example 2", thorough("layer")])
def test_it_is_far_leaner_than_the_edge_space_at_the_same_error(name):
    field = msfem.read_field(real_data("spe10_layer60.txt")) if name == "layer" else None
    problem, t_end, steps, edge, tolerance = lean_case(name, field)
    fine, theirs, ours = (
        solve(problem, t_end, steps, space=space, integrator="imex-euler")
        for space in ("fine", edge, msfem.AdaptedSpace(edge.cells, tolerance))
    )
    assert l2_error(ours, fine) <= l2_error(theirs, fine)
    assert ours.dofs <= 0.6 * theirs.dofs


@pytest.mark.parametrize(
    "options", [{"tolerance": 0}, {"tolerance": 2}, {"time_scale": -1}, {"local_solver": "lu"}]
)
def test_bad_options_are_named(options):
    with pytest.raises(msfem.InputError, match=next(iter(options))):
        msfem.AdaptedSpace(**options)
