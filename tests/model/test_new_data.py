"""Queries with another source or other boundary data."""

import numpy as np
import pytest
from support import bump, single, worst

import msfem
from msfem.reduction.reduced_model import ReducedModel

MESH, KAPPA = msfem.box((36, 36)), msfem.media.lognormal((36, 36), 1.0)
WALLS = {
    "left": msfem.Dirichlet(1.0),
    "right": msfem.Dirichlet(0.0),
    "top": msfem.Robin(1.0, 0.0),
    "bottom": msfem.Neumann(),
}
CHANGES = {
    "source": (lambda x: 9 * bump(x), {}),
    "source in time": (lambda x, t: 40 * t * x[0], {}),
    "scaled": (0, {"left": msfem.Dirichlet(3.0)}),
    "new shape": (0, {"right": msfem.Dirichlet(lambda x, t: 5 * t * x[1])}),
    "fluxes": (0, {"bottom": msfem.Neumann(0.5), "top": msfem.Robin(1.0, 1.0)}),
    "exchange": (0, {"top": msfem.Robin(5.0, 0.2)}),
}


def problem(source=0, walls=None, mesh=MESH):
    data = {"diffusion": KAPPA, "source": source, "boundary": WALLS | (walls or {})}
    return single(mesh, lambda u: -u * u, **data)


@pytest.fixture(
    scope="module", params=["fine", msfem.AdaptedSpace(3), msfem.EdgeSpace(3)], ids=repr
)
def model(request):
    return msfem.discretize(problem(), request.param)


@pytest.mark.filterwarnings("ignore::msfem.AccuracyWarning")
@pytest.mark.parametrize("change", CHANGES)
def test_new_data_need_no_new_basis_and_leave_no_trace(model, change, monkeypatch):
    source, walls = CHANGES[change]
    run = {"t_end": 0.2, "steps": 4, "integrator": "imex-euler"}
    fine = msfem.solve(problem(source, walls), space="fine", accuracy=None, **run)
    before = model.solve(accuracy=None, **run)["u"]
    monkeypatch.setattr(ReducedModel, "build", None)
    query = {"source": {"u": source}, "boundary": {"u": walls}, **run}
    if model.space.name == "fine" and change != "exchange":
        with monkeypatch.context() as patch:  # unchecked, as the check takes steps of its own
            patch.setattr("msfem.linalg.multifrontal.Factors", None)
            model.solve(accuracy=None, **query)
    solution = model.solve(**query)
    error = worst(solution, fine)
    assert error < (1e-9 if model.space.name == "fine" else 0.05)
    assert error / 2 - 1e-9 <= solution.error["u"] <= 3 * error
    assert solution.flux("right")["u"] == pytest.approx(fine.flux("right")["u"], rel=0.03, abs=0.03)
    np.testing.assert_array_equal(model.solve(accuracy=None, **run)["u"], before)


@pytest.mark.slow
def test_auto_learns_a_narrow_source_and_then_serves_the_problem_again(tmp_path):
    def well(x):
        return 3000 * np.exp(-2000 * ((x[0] - 0.4) ** 2 + (x[1] - 0.6) ** 2))

    mesh = msfem.box((72, 72))  # large enough for `auto` to start on a multiscale space
    model = msfem.discretize(problem(mesh=mesh), cache=tmp_path)
    for source in (well, 0):
        run = {"t_end": 0.2, "steps": 20, "accuracy": 3e-3}
        query = {"source": {"u": source}, "checkpoint": tmp_path / "saved"} if source else {}
        fine = msfem.solve(problem(source, mesh=mesh), space="fine", **run)
        assert worst(model.solve(**run, **query), fine) < 3e-3 and model.space.has_snapshots
    steady = model.steady(source={"u": well})
    assert worst(steady, msfem.steady(problem(well, mesh=mesh))) < 1e-2
