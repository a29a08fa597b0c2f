"""Many queries, and the cache."""

import pickle

import numpy as np
import pytest
from support import bump, single

import msfem
from msfem.reduction.reduced_model import ReducedModel
from msfem.writers import archive

MESH = msfem.box((48, 48))
KAPPA = msfem.media.lognormal((12, 12), 1.0)
SPACE = msfem.EdgeSpace(3)


@pytest.fixture
def builds(monkeypatch):
    calls, build = [], ReducedModel.build
    monkeypatch.setattr(
        ReducedModel, "build", lambda *arguments: calls.append(1) or build(*arguments)
    )
    return calls


def run(cache, space=SPACE, mesh=MESH, sampling=2e-4, **changes):
    data = {"diffusion": KAPPA, "initial": bump, "boundary": {"left": msfem.Dirichlet(0.1)}}
    problem = single(mesh, "allen-cahn", **data | changes)
    stage = {"space": space, "cache": cache, "sampling": sampling}
    return msfem.solve(problem, 0.01, 4, accuracy=None, **stage)["u"]  # the spaces are crude


@pytest.mark.filterwarnings("ignore::msfem.AccuracyWarning")
def test_a_query_rebuilds_nothing_and_leaves_no_trace(builds):
    model = msfem.discretize(single(MESH, "allen-cahn", diffusion=KAPPA, initial=bump), SPACE)
    first = model.solve(0.01, 8)["u"]
    other = model.solve(0.01, 8, initial={"u": 0.3}, reaction=lambda u: 90 * (u > 0.2))["u"]
    np.testing.assert_array_equal(model.solve(0.01, 8)["u"], first)
    copy = pickle.loads(pickle.dumps(model))
    np.testing.assert_allclose(copy.solve(0.01, 8)["u"], first, atol=1e-10)
    assert len(builds) == 1
    fresh = single(MESH, lambda u: 90 * (u > 0.2), diffusion=KAPPA, initial=0.3)
    np.testing.assert_allclose(msfem.solve(fresh, 0.01, 8, space=SPACE)["u"], other, atol=1e-10)


@pytest.mark.parametrize("space", [SPACE, "fine"])
def test_a_cached_stage_is_reused_for_other_initial_values(space, builds, tmp_path):
    first = run(tmp_path, space)
    np.testing.assert_allclose(run(tmp_path, space), first, atol=1e-12)
    run(tmp_path, space, initial=0.5)
    assert len(builds) == 1


@pytest.mark.slow
def test_the_key_covers_everything_that_the_stage_depends_on(builds, tmp_path):
    def edge_basis(power):
        class Powers(msfem.EdgeBasis):
            def functions(self, s, level):
                return s[:, None] ** np.array([0, power])

        return Powers()

    changes = [
        {},
        {"mesh": msfem.box((48, 48), upper=(1, 1.001))},
        {"capacity": 2},
        {"velocity": (1, 0)},
        {"source": 1},
        {"sampling": None},
        {"boundary": {"right": msfem.Dirichlet(0.1)}},
        {"boundary": {"left": msfem.Dirichlet(lambda x: x[1])}},
        {"boundary": {"left": msfem.Robin(1, 1)}},
        {"boundary": {"left": msfem.Robin(2, 1)}},
        {"boundary": {"left": msfem.Robin(2, lambda x: x[1])}},
        {"boundary": msfem.Periodic()},
        {"boundary": {}},
        {"space": msfem.EdgeSpace(4)},
        {"space": msfem.EdgeSpace(3, 1)},
        {"space": msfem.EdgeSpace(3, bubble_degree=0)},
        {"space": msfem.EdgeSpace(3, edge_basis="wavelet")},
        {"space": msfem.EdgeSpace(3, edge_basis=edge_basis(1))},
        {"space": msfem.EdgeSpace(3, edge_basis=edge_basis(2))},
        {"space": msfem.MsFEMSpace(3)},
    ]
    for change in changes:
        run(tmp_path, **change)
    run(tmp_path, space=msfem.EdgeSpace(3, edge_basis=edge_basis(2)))
    assert len(builds) == len(changes)
    # Only the shape of boundary data is stored, so its size may differ.
    hotter = {"boundary": {"left": msfem.Dirichlet(0.2)}}
    np.testing.assert_allclose(run(tmp_path, **hotter), run(None, **hotter), atol=1e-9)


@pytest.mark.parametrize("as_function", [False, True])
def test_an_array_changed_in_place_is_a_new_problem(as_function, tmp_path):
    kappa = KAPPA.copy()
    diffusion = (lambda x: kappa[tuple((12 * x).astype(int))]) if as_function else kappa
    before = run(tmp_path, diffusion=diffusion)
    kappa[5, 5] *= 50
    after = run(tmp_path, diffusion=diffusion)
    np.testing.assert_allclose(after, run(None, diffusion=diffusion), atol=1e-12)
    assert np.abs(after - before).max() > 1e-3


@pytest.mark.parametrize("damage", ["cut", "flip", "empty", "format"])
def test_a_damaged_entry_is_rebuilt(damage, builds, tmp_path, monkeypatch):
    expected = run(tmp_path)
    (entry,) = tmp_path.iterdir()
    data = bytearray(entry.read_bytes())
    data[len(data) // 2] ^= 1
    entry.write_bytes({"cut": data[:-99], "flip": data}.get(damage, b""))
    if damage == "format":
        archive.write_archive(entry, {"format": 99}, {})
    with pytest.warns(UserWarning, match="rebuilding"):
        np.testing.assert_allclose(run(tmp_path), expected, atol=1e-12)
    run(tmp_path)
    assert len(builds) == 2


def test_a_failed_write_costs_neither_the_run_nor_leaves_an_entry(tmp_path, monkeypatch):
    def full_disk(file, **arrays):
        file.write(b"half")
        raise OSError("no space left")

    monkeypatch.setattr(np, "savez", full_disk)
    with pytest.warns(UserWarning, match="could not be written"):
        np.testing.assert_allclose(run(tmp_path), run(None), atol=1e-12)
    assert not list(tmp_path.iterdir())
