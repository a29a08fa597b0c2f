import csv
import pickle
from functools import cached_property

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


SMALL = single(msfem.box((18, 18)), initial=bump)


def study_of(space, **arguments):
    return msfem.convergence_study(SMALL, 0.05, 1, space=space, **arguments)


def unknowns(study):
    return [row.unknowns for row in study.rows]


def dofs(*spaces):
    return [msfem.discretize(SMALL, space).dofs for space in spaces]


def exact(x, t):
    return np.exp(-2 * np.pi**2 * t) * bump(x)


def test_the_released_table_and_rows_stay(tmp_path):
    study = study_of("edge", cells=[2, 3], levels=[0, 1])
    fields = "species cells level steps unknowns seconds l2 energy l2_rate energy_rate"
    assert study.rows[0]._fields == tuple(fields.split()) and len(study.rows[0]) == 10
    assert str(study).split()[:10] == [*fields.split()[:6], "ε₀", "rate", "ε₁", "rate"]
    assert [row[1:3] for row in study.rows] == [(2, 0), (3, 0), (2, 1), (3, 1)]
    assert [row.l2_rate is None for row in study.rows] == [True, False, True, False]
    study.write(tmp_path / "a.csv")
    assert (tmp_path / "a.csv").read_text().splitlines()[0] == fields.replace(" ", ",")


def test_a_list_of_spaces_against_a_closed_form(tmp_path):
    spaces = ["polynomial", msfem.EdgeSpace(level=0), msfem.EdgeSpace(level=1)]
    study = study_of(spaces, cells=[3, 6], reference=exact)
    labels = ["polynomial", "edge(level=0)", "edge(level=1)"]
    assert [row.space for row in study.rows] == list(np.repeat(labels, 2))
    assert [row.l2_rate is None for row in study.rows] == [True, False] * 3
    assert study.rows[1].l2_rate == pytest.approx(2, abs=0.2)
    alone = msfem.solve(SMALL, 0.05, 1, space=msfem.EdgeSpace(6, 1))
    assert study.rows[5].l2 == pytest.approx(msfem.errors(alone, exact)["u"].l2)
    assert str(study).splitlines()[3].split()[:3] == ["u", labels[1], "3"]
    study.write(tmp_path / "a.csv")
    with (tmp_path / "a.csv").open() as file:
        assert [row["space"] for row in csv.DictReader(file)][::2] == labels
    lines = study.plot().axes[0].lines
    assert all(label in line.get_label() for label, line in zip(labels, lines, strict=True))
    assert pickle.loads(pickle.dumps(study)).rows[2].space == labels[1]


def test_spaces_alone_and_in_time():
    spaces = [msfem.MsFEMSpace(3), msfem.FineSpace()]
    study = study_of(spaces)
    assert [(row.space, row.l2_rate) for row in study.rows] == [("msfem", None), ("fine", None)]
    assert [each.get_text() for each in study.plot().axes[0].get_xticklabels()] == ["msfem", "fine"]
    study = msfem.convergence_study(SMALL, 0.05, [4, 8], space=spaces, integrator="imex-euler")
    assert [row.l2_rate for row in study.rows[1::2]] == pytest.approx([1, 1], abs=0.12)


def test_the_rate_of_a_real_option_is_an_order_in_its_value():
    study = study_of(msfem.AdaptedSpace(2), vary={"tolerance": [1e-1, 1e-3]})
    first, second = study.rows
    assert (study.over, second.options, second.cells) == ("tolerance", {"tolerance": 1e-3}, 2)
    assert second.l2_rate == pytest.approx(np.log10(first.l2 / second.l2) / 2)
    assert second.l2_rate > 0


def test_the_rate_of_a_count_is_an_order_in_its_inverse():
    vary = {"bubble_degree": [None, 0, 1, 2], "edge_basis": ["hierarchical", "wavelet"]}
    study = study_of(msfem.EdgeSpace(2, 0), vary=vary)
    assert study.over == "bubble_degree" and len(study.plot().axes[0].lines) == 2
    assert [row.l2_rate is None for row in study.rows] == [True, True, True, False] * 2
    assert study.rows[3].l2_rate == pytest.approx(np.log2(study.rows[2].l2 / study.rows[3].l2))
    assert [study.rows[7].unknowns] == dofs(
        msfem.EdgeSpace(2, 0, edge_basis="wavelet", bubble_degree=2)
    )


def test_an_option_that_is_no_number_has_no_rates():
    study = study_of(msfem.EdgeSpace(2, 1), vary={"edge_basis": ["hierarchical", "wavelet"]})
    assert [row.l2_rate for row in study.rows] == [None, None]
    assert study.rows[0].l2 != study.rows[1].l2 and "wavelet" in str(study)


class Wrapping(msfem.CoarseSpace):
    def __init__(self, cells=None, level=1, bubbles=None):
        super().__init__(cells)
        self.level, self.bubbles = level, level if bubbles is None else bubbles
        self.inner = msfem.EdgeSpace(cells, level, bubble_degree=self.bubbles)

    def cell_counts(self, fine):
        return self.inner.cell_counts(fine)

    def build(self, grid, workers):
        return self.inner.build(grid, workers)


class Forwarding(msfem.EdgeSpace):
    def __init__(self, wavelets=False, **options):
        super().__init__(edge_basis="wavelet" if wavelets else "hierarchical", **options)
        self._wavelets = wavelets


class Fixed(msfem.EdgeSpace):
    def __init__(self):
        super().__init__(2, 1, bubble_degree=None)


class Forgetful(msfem.EdgeSpace):
    def __init__(self, cells=None, level=1, plain=False):
        super().__init__(cells, level, bubble_degree=None if plain else 1)


@pytest.mark.parametrize(
    ("template", "expected"),
    [
        (Wrapping(), lambda level: {"bubble_degree": level}),
        (Wrapping(bubbles=2), lambda level: {"bubble_degree": 2}),
        (
            Forwarding(True, bubble_degree=0),
            lambda level: {"edge_basis": "wavelet", "bubble_degree": 0},
        ),
        (Fixed(), lambda level: {"bubble_degree": None}),
        (Forgetful(), lambda level: {}),
    ],
)
@pytest.mark.filterwarnings("error")
def test_a_subclass_is_made_anew_with_its_other_options(template, expected):
    study = study_of(template, cells=[3], levels=[0, 1])
    assert unknowns(study) == dofs(*(msfem.EdgeSpace(3, n, **expected(n)) for n in (0, 1)))


def test_an_option_that_cannot_be_recovered_is_never_dropped():
    template = Forgetful(2, plain=True)
    with pytest.warns(UserWarning, match="no attribute 'plain'"):
        study = study_of(template, levels=[0])
    assert unknowns(study) == dofs(msfem.EdgeSpace(2, 0, bubble_degree=None))
    assert unknowns(study_of(template, vary={"plain": [False]})) == dofs(Forgetful(2))

    class Doubling(msfem.EdgeSpace):
        def __init__(self, cells=1, bubble_degree=0):
            super().__init__(2 * cells, bubble_degree=bubble_degree)

    with pytest.raises(msfem.InputError, match="'cells' is not what it was given"):
        study_of(Doubling(2), vary={"bubble_degree": [0, 1]})


def test_snapshots_are_kept_and_cached_properties_are_not():
    class Caching(msfem.AdaptedSpace):
        @cached_property
        def noted(self):
            return self.tolerance

        def build(self, grid, workers):
            seen.append((self.noted, self.has_snapshots, self.time_scale))
            return super().build(grid, workers)

    seen, template = [], Caching(2).with_snapshots({"u": bump(SMALL.mesh.p)[None]}, 0.5, 1e-2)
    assert template.noted != 0.1
    study_of(template, vary={"tolerance": [0.1]})
    assert seen == [(0.1, True, 0.5)]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"vary": {"modes": [1]}}, "no modes. Its options are: cells, level"),
        ({"vary": {"edge_basis": "wavelet"}}, "must be a list"),
        ({"vary": ["level"]}, "vary must be a dict"),
        ({"vary": {"bubble_degree": [1, -1]}}, "bubble_degree"),
        ({"vary": {"cells": [2]}, "cells": [3]}, "not both"),
        ({"space": [], "cells": [2]}, "space must be a list"),
        ({"cells": [2], "reference": 3}, "reference must be"),
        ({"cells": [2], "reference": lambda x: x}, "a row for each"),
    ],
)
def test_bad_arguments_are_refused_before_any_run(arguments, message, monkeypatch):
    monkeypatch.setattr("msfem.studies.convergence.solve", None)
    with pytest.raises(msfem.InputError, match=message):
        msfem.convergence_study(SMALL, 0.05, 1, **arguments)
