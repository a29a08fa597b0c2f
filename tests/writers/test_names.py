"""A user's names stay text, in tables and in pictures."""

import csv

import numpy as np

import msfem

NAMES = ["=1+1", "@SUM(A1)", "+x", "-x", r"$\inlet$", "_u"]


def table(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.reader(file))


def test_no_name_is_a_formula_or_mathtext(tmp_path):
    mesh = msfem.box((4, 4)).with_boundaries({r"$\in;let$": lambda x: x[0] == 0})
    problem = msfem.Problem(mesh, [msfem.Species(name, source=-1, boundary={}) for name in NAMES])
    mass, flux = msfem.Mass(), msfem.Flux(r"$\in;let$")
    msfem.solve(problem, 1, 2, space="fine", observers=[mass, flux])
    study = msfem.convergence_study(problem, 1, [1, 2], space="fine")
    mass.write(tmp_path / "mass.csv")
    study.write(tmp_path / "study.csv")
    header, *rows = table(tmp_path / "mass.csv")
    assert header == ["t", "'=1+1", "'@SUM(A1)", "'+x", "'-x", r"$\inlet$", "_u"]
    np.testing.assert_allclose(np.array(rows[-1], float), [1, *[-1] * 6], atol=1e-6)
    assert [row[0] for row in table(tmp_path / "study.csv")[1::2]] == header[1:]

    pictures = flux.plot(tmp_path / "flux.png"), study.plot(tmp_path / "study.png")
    assert pictures[0].axes[0].get_ylabel() == r"Flux through $\in;let$"
    for picture in pictures:
        assert [text.get_text() for text in picture.axes[0].get_legend().get_texts()] == NAMES
