import csv

import numpy as np
import pytest
from support import bump, single

import msfem

PROBLEM = single(msfem.box((48, 48)), msfem.Fisher(5), initial=bump)


def test_a_study_in_h_prints_saves_and_plots(tmp_path):
    study = msfem.convergence_study(PROBLEM, 0.05, 5, cells=[3, 6, 12], space="polynomial")
    assert [row.unknowns for row in study.rows] == [4, 25, 121]
    assert study.rows[0].l2_rate is None
    assert (study.rows[2].l2_rate, study.rows[2].energy_rate) == pytest.approx((2, 1), abs=0.1)
    assert f"{study.rows[2].l2:.2e}" in str(study).splitlines()[3]
    study.write(tmp_path / "study.csv")
    with (tmp_path / "study.csv").open() as file:
        assert [float(row["l2"]) for row in csv.DictReader(file)] == [r.l2 for r in study.rows]
    (line,) = study.plot(tmp_path / "study.png").axes[1].lines
    np.testing.assert_allclose(line.get_ydata(), [row.energy for row in study.rows])


@pytest.mark.parametrize("integrator", ["exponential-euler", "backward-euler"])
def test_a_study_in_time_finds_order_one(integrator):
    space = msfem.EdgeSpace(3)
    study = msfem.convergence_study(PROBLEM, 0.05, [4, 8, 16], space=space, integrator=integrator)
    assert [row.l2_rate for row in study.rows[1:]] == pytest.approx([1, 1], abs=0.12)


def test_a_study_in_the_level():
    study = msfem.convergence_study(PROBLEM, 0.05, 5, levels=[0, 1, 2], space=msfem.EdgeSpace(4))
    assert [(row.cells, row.level) for row in study.rows] == [(4, 0), (4, 1), (4, 2)]
    assert study.rows[2].l2 < study.rows[0].l2 / 2


@pytest.mark.parametrize(
    "arguments", [{}, {"cells": 4}, {"cells": [0]}, {"levels": [1], "space": "msfem"}]
)
def test_bad_studies(arguments):
    with pytest.raises(msfem.InputError, match="cells|levels"):
        msfem.convergence_study(PROBLEM, 0.05, 5, **arguments)
