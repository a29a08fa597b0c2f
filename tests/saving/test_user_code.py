"""A cache entry is rebuilt after any edit to the code that a user's space can reach."""

import sys
from importlib import import_module, invalidate_caches

import numpy as np
import pytest
from support import single

import msfem
from msfem.saving.user_code import code_fingerprint

INNER = """
import functools, logging, threading
import numpy as np
from matplotlib.figure import Figure
from numba import njit

LOG = logging.getLogger(__name__)

@njit
def fast(): return 2 * 1

LOCKS = {"any": threading.Lock()}
TABLE = {"cells": 2}

def local(): return 2

@functools.cache
def remembered(): return 2 + 0

class Rule:
    @staticmethod
    def local(): return 0 + 2
"""
SPACE = """
import msfem
{imports}

class Mine(msfem.PolynomialSpace):
    def build(self, grid, workers):
        {use}
        return super().build(grid, workers)
"""


@pytest.fixture
def load(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (tmp_path / "my_tools").mkdir()

    def forget():
        for name in ("my_space", "my_helper", "my_tools", "my_tools.inner"):
            sys.modules.pop(name, None)

    def load(space, inner=INNER):
        """The space as a new process would import it."""
        (tmp_path / "my_space.py").write_text(space)
        (tmp_path / "my_helper.py").write_text("from my_tools import inner")
        (tmp_path / "my_tools" / "inner.py").write_text(inner)
        forget()
        invalidate_caches()
        return import_module("my_space").Mine(2)

    yield load
    forget()


@pytest.mark.parametrize(
    ("imports", "use", "old"),
    [
        ("from my_tools import inner", "inner.local()", "return 2\n"),
        ("import my_tools.inner", "my_tools.inner.local()", "return 2\n"),
        ("import my_helper", "my_helper.inner.Rule.local()", "0 + 2"),
        ("import my_helper", "getattr(my_helper.inner, 'TAB' + 'LE')", ": 2}"),
        ("from my_tools.inner import Rule", "Rule().local()", "0 + 2"),
        ("from my_tools.inner import remembered", "remembered()", "2 + 0"),
        ("from my_tools.inner import fast", "fast()", "2 * 1"),
        ("", "from my_tools import inner; inner.local()", "return 2\n"),
    ],
)
def test_the_key_follows_a_helper(imports, use, old, load):
    space, edited = SPACE.format(imports=imports, use=use), old.replace("2", "3")
    first = code_fingerprint(load(space))
    assert code_fingerprint(load(space, "# a comment\n" + INNER)) == first
    assert code_fingerprint(load(space, INNER.replace(old, edited))) != first


def test_an_edited_helper_gives_the_new_basis_and_no_refused_checkpoint(load, tmp_path):
    space = """
import msfem, my_helper

class Mine(msfem.CoarseSpace):
    def build(self, grid, workers):
        level = my_helper.inner.local() - 2
        return msfem.EdgeSpace(self.cells, level).build(grid, workers)
"""
    problem, edited = (
        single(msfem.box((12, 12)), source=1),
        INNER.replace("return 2\n", "return 3\n"),
    )

    def run(chosen, **options):
        return msfem.solve(problem, 0.1, 2, space=chosen, accuracy=None, **options)

    old = run(load(space), cache=tmp_path / "cache", checkpoint=tmp_path / "saved")
    run(load(space), cache=tmp_path / "cache")
    assert len(list((tmp_path / "cache").iterdir())) == 1
    new = run(load(space, edited), cache=tmp_path / "cache")
    assert old.dofs != new.dofs == run(msfem.EdgeSpace(2, 1)).dofs
    np.testing.assert_allclose(
        run(load(space, edited), checkpoint=tmp_path / "saved")["u"], old["u"]
    )
