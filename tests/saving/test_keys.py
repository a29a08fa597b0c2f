"""A checkpoint's key changes with the problem, and with nothing else."""

import numpy as np
import pytest
from support import single

import msfem

MESH = msfem.box((6, 6))


def run(folder, reaction=None, space="fine", t_end=1.0, **species):
    problem = single(MESH, reaction, **{"initial": 290.0, "boundary": {}} | species)
    return msfem.solve(problem, t_end, 200, frames=4, space=space, checkpoint=folder, accuracy=None)


@pytest.mark.parametrize(
    "reaction",
    [
        lambda power: lambda u: -30 + power * np.maximum(280 - u, 0),
        lambda power: lambda u: -30 + power * (abs(u - 275) < 1e-3),
        lambda power: lambda u: -u / 10 + power * np.maximum(u - 1e5, 0),
    ],
    ids=["below", "at one frame", "far above"],
)
def test_a_reaction_that_differs_only_at_some_states_is_refused(reaction, tmp_path):
    run(tmp_path, reaction(10))
    run(tmp_path, reaction(10))
    with pytest.raises(msfem.InputError, match="another problem.*reaction"):
        run(tmp_path, reaction(100))


def test_a_source_that_differs_only_between_round_times_is_refused(tmp_path):
    def pump(rate):
        return lambda x, t: rate * (0.2 < t % 0.5 < 0.4)

    run(tmp_path, t_end=16, source=pump(1))
    with pytest.raises(msfem.InputError, match="source of species 'u'"):
        run(tmp_path, t_end=16, source=pump(2))


def test_a_moved_class_or_a_new_attribute_breaks_nothing(tmp_path, monkeypatch):
    def plugin(module, **attributes):
        members = {"__module__": module, "enriched": lambda self: None}
        space = type("Mine", (msfem.EdgeSpace,), members)(2, 0)
        vars(space).update(attributes)
        return space

    first = run(tmp_path, space=plugin("old", weight=1), source=1)
    monkeypatch.setattr(msfem.EdgeSpace, "__module__", "msfem.elsewhere")
    monkeypatch.setattr(msfem.EdgeSpace, "build", None)
    again = run(tmp_path, space=plugin("new", weight=1, added=True), source=1)
    np.testing.assert_allclose(again["u"], first["u"])
    with pytest.raises(msfem.InputError, match="space.weight"):
        run(tmp_path, space=plugin("new", weight=2), source=1)


def test_a_new_default_space_breaks_nothing(tmp_path, monkeypatch):
    first = run(tmp_path, space="auto", source=1)
    monkeypatch.setattr("msfem.model.spaces.first_space", lambda fine: msfem.MsFEMSpace(2))
    again = run(tmp_path, space="auto", source=1)
    assert again.space.name == "fine"
    np.testing.assert_allclose(again["u"], first["u"])
