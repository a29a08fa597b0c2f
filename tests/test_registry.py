import copy
import subprocess
import sys

import numpy as np
import pytest
from support import single

import msfem
from msfem import registry


@pytest.fixture(autouse=True)
def scratch_registry(monkeypatch):
    msfem.available("space")
    monkeypatch.setattr(registry, "_registered", copy.deepcopy(registry._registered))


def test_a_named_subclass_is_usable_by_name():
    class Decay(msfem.Reaction, name="decay"):
        def __call__(self, u, x, t):
            return -u

    class Unnamed(Decay):
        pass

    assert "decay" in msfem.available("reaction")
    assert Unnamed.name is None
    problem = single(msfem.box((2, 2)), "decay", initial=1, boundary=msfem.Neumann())
    np.testing.assert_allclose(msfem.solve(problem, 1, 4, space="fine")["u"], 0.75**4)


def test_a_clash_of_names_is_an_error():
    with pytest.raises(msfem.InputError, match="'fisher' is claimed by both .*Fisher.*Rival"):

        class Rival(msfem.Fisher, name="fisher"):
            pass


def test_a_class_may_be_defined_again_as_in_a_notebook():
    for _ in range(2):

        class Again(msfem.Fisher, name="again"):
            pass

    assert type(msfem.Reaction.create("again")) is Again


def test_slips_in_a_new_strategy_are_named_or_harmless():
    class Unfinished(msfem.TimeIntegrator, name="unfinished"):
        pass

    class Rows(msfem.TimeIntegrator):
        def step(self, system, c, t, dt):
            return c + system.phi(system.load(c, t), dt)

    class InPlace(msfem.TimeIntegrator):
        def step(self, system, c, t, dt):
            c += system.solve(dt, dt * (system.load(c, t) - system.stiffness(c)))
            return c

    class Flat(msfem.EdgeBasis):
        def functions(self, s, level):
            return np.ones_like(s)

    problem = single(msfem.box((8, 8)), source=1)
    for arguments, cause in [
        ({"integrator": "unfinished"}, "does not define: step"),
        ({"integrator": Rows()}, "must return a state of shape"),
        ({"space": msfem.EdgeSpace(2, edge_basis=Flat())}, "functions must return shape"),
    ]:
        with pytest.raises(msfem.InputError, match=cause):
            msfem.solve(problem, 0.1, 2, **arguments)
    runs = [msfem.solve(problem, 0.1, 2, integrator=i, frames=3) for i in (InPlace(), "imex-euler")]
    np.testing.assert_allclose(*(run.at(run.times[1])["u"] for run in runs), atol=1e-12)


def with_plugins(folder, code, **modules):
    """Run code in a new interpreter that finds these modules as installed plugins."""
    (info := folder / "trial-1.dist-info").mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: trial\nVersion: 1\n")
    lines = (f"{name} = {name}\n" for name in modules)
    (info / "entry_points.txt").write_text("[msfem.plugins]\n" + "".join(lines))
    for name, source in modules.items():
        (folder / f"{name}.py").write_text(f"import msfem\n{source}")
    command = [sys.executable, "-c", f"import msfem\n{code}"]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True)


def test_a_broken_plugin_warns_by_name_and_the_rest_works(tmp_path):
    result = with_plugins(
        tmp_path,
        "print(msfem.available('reaction'))",
        broken="class Half(msfem.Fisher, name='half'): pass\nimport absent_library",
        sound="class Sound(msfem.Fisher, name='sound'): pass",
    )
    assert "plugin 'broken' failed to import" in result.stderr
    assert "'sound'" in result.stdout
    assert "'half'" not in result.stdout


def test_a_clash_between_plugins_is_an_error(tmp_path):
    same = "class Mine(msfem.Fisher, name='mine'): pass"
    result = with_plugins(tmp_path, "msfem.available('space')", one=same, two=same)
    assert result.returncode == 1
    assert "claimed by both one.Mine and two.Mine" in result.stderr
