from functools import partial

import numpy as np
import pytest
from msfem_gmsfem import GMsFEMSpace

import msfem
from msfem import testing

solve = partial(msfem.solve, accuracy=None)  # these tests bring their own reference


def problem(kappa):
    u = msfem.Species("u", diffusion=kappa, source=1.0, boundary={"left": msfem.Dirichlet(0)})
    return msfem.Problem(msfem.box((60, 60)), [u])


@pytest.mark.slow
def test_contract():
    testing.check_space(GMsFEMSpace(weight="diffusion", modes=6))


@pytest.mark.slow
@pytest.mark.parametrize("weight", ["diffusion", "capacity"])
def test_the_error_falls_with_the_modes(weight):
    case = problem(msfem.media.channels((60, 60), 1e3, width=0.03))
    fine = solve(case, 0.05, 1, space="fine")
    runs = (solve(case, 0.05, 1, space=GMsFEMSpace(5, n, weight)) for n in (2, 6, 18))
    errors = np.array([msfem.errors(run, fine)["u"].l2 for run in runs])
    assert (errors[1:] < errors[:-1] / 2).all()
    assert errors[-1] < 3e-3


def test_one_mode_between_no_flux_walls_is_the_classical_multiscale_space():
    u = msfem.Species(
        "u", diffusion=msfem.media.lognormal((30, 30)), initial=lambda x: x[0], boundary={}
    )
    case = msfem.Problem(msfem.box((30, 30)), [u])
    ours, classical = (
        solve(case, 0.01, 1, space=s) for s in (GMsFEMSpace(3, 1), msfem.MsFEMSpace(3))
    )
    np.testing.assert_allclose(ours["u"], classical["u"], atol=1e-6)
