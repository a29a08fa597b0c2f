import numpy as np
import pytest
from support import bump, l2_error, real_data, single, thorough

import msfem

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("coarse_first")]


def layer(name):
    mesh, inlet = msfem.box((60, 220), upper=(1200, 2200)), {"bottom": msfem.Dirichlet(1.0)}
    kappa = msfem.read_field(real_data(name))
    return single(mesh, msfem.Fisher(2e-4), diffusion=kappa, boundary=inlet), 2e4, (4, 14)


def channelled():
    kappa = msfem.media.channels((128, 128))
    problem = single(
        msfem.box((128, 128)),
        msfem.AllenCahn(0.05),
        diffusion=kappa,
        initial=lambda x: bump(x) / 10,
    )
    return problem, 0.016, 8


def schnakenberg():
    u1 = msfem.Species(
        "u", velocity=(-1, -1), initial=lambda x: 1 - np.exp(-((x - 7) ** 2).sum(axis=0))
    )
    u2 = msfem.Species("v", velocity=(-1, -1), diffusion=10, initial=0.9)
    return (
        msfem.Problem(msfem.box((72, 72), upper=15), [u1, u2], msfem.Schnakenberg(gamma=3)),
        1.5,
        6,
    )


CASES = {
    "layer 10": lambda: layer("spe10_layer10.txt"),
    "layer 60": lambda: layer("spe10_layer60.txt"),
    "channelled": channelled,
    "schnakenberg": schnakenberg,
}


@pytest.mark.parametrize("case", [*map(thorough, list(CASES)[:-1]), "schnakenberg"])
def test_the_estimate_is_within_a_factor_of_two(case):
    problem, t_end, cells = CASES[case]()
    run = {"t_end": t_end, "steps": 40, "integrator": "imex-euler", "accuracy": None}
    fine = msfem.solve(problem, space="fine", **run)
    for level in range(3):
        solution = msfem.solve(problem, space=msfem.EdgeSpace(cells, level), estimate=True, **run)
        for name in problem.names:
            assert 0.5 < solution.estimated_error[name] / l2_error(solution, fine, name) < 2


def test_other_spaces_have_an_estimate_too():
    problem = single(msfem.box((40, 40)), diffusion=msfem.media.inclusions((40, 40)), source=1)
    coarse, fine = (
        msfem.solve(problem, 0.1, 1, space=s, estimate=True, accuracy=None)
        for s in ("msfem", "fine")
    )
    assert coarse.estimated_error["u"] == pytest.approx(l2_error(coarse, fine), rel=0.05)
    assert fine.estimated_error["u"] < 1e-12
    with pytest.raises(msfem.InputError, match="estimate=True"):
        msfem.solve(problem, 0.1, 1).estimated_error  # noqa: B018
