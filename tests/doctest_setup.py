"""A pytest plugin for the examples in docstrings, which lie outside the reach of conftest.py."""

import importlib

import numpy as np
import pytest

import msfem


@pytest.fixture(autouse=True)
def _doctest_surroundings(request):
    """Give an example `msfem`, `np` and a temporary folder to write in."""
    if isinstance(request.node, pytest.DoctestItem):
        request.getfixturevalue("doctest_namespace").update(msfem=msfem, np=np)
        request.getfixturevalue("monkeypatch").chdir(request.getfixturevalue("tmp_path"))


def pytest_collectstart(collector):
    """Import a plugin by its own name, as under a second one its strategies would clash."""
    if isinstance(collector, pytest.Module) and collector.path.match("plugins/*/msfem_*.py"):
        with pytest.MonkeyPatch.context() as patch:
            patch.syspath_prepend(collector.path.parent)
            collector.obj = importlib.import_module(collector.path.stem)
