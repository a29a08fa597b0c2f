"""Loading kernels: in threads, after an upgrade, and from a damaged cache."""

import os
import subprocess
import sys

import numpy as np
import pytest
from numba.core.types import abstract
from support import ROOT

from msfem import compiled
from msfem.compiled import Floats, OutFloats, kernel

SOURCES = {
    "loop": """
from msfem.compiled import kernel
from middle import scaled
from sizes import OFFSET
from unrelated import describe

@kernel
def loop(x: float) -> float:
    return scaled(x) + OFFSET
""",
    "middle": """
import inner
from msfem.compiled import helper

@helper
def scaled(x):
    return 10 * inner.twice(x)
""",
    "inner": """
from msfem.compiled import helper

@helper
def twice(x):
    return 2 * x
""",
    "sizes": "OFFSET = 1",
    "unrelated": "def describe(): return 1",
}


class Project:
    """A tiny package with one kernel, which is imported afresh for each call."""

    def __init__(self, folder):
        self.folder = folder
        for name, source in SOURCES.items():
            (folder / f"{name}.py").write_text(source)

    def edit(self, name, old, new):
        file = self.folder / f"{name}.py"
        before = file.stat()
        file.write_text(file.read_text().replace(old, new))
        os.utime(file, ns=(before.st_atime_ns, before.st_mtime_ns))

    def run(self):
        """The kernel's value at 3, and whether it had to be compiled."""
        from numba.core import event

        try:
            with event.install_recorder("numba:compile") as compilations:
                return __import__("loop").loop(3.0), bool(compilations.buffer)
        finally:
            for name in SOURCES:
                sys.modules.pop(name, None)

    def cached(self, suffix):
        (file,) = self.folder.rglob(f"*{suffix}")
        return file


@pytest.fixture
def project(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr("numba.config.CACHE_DIR", "")
    monkeypatch.setattr(compiled, "LOADERS", {})
    project = Project(tmp_path)
    assert project.run() == (61, True)
    return project


def test_the_cache_follows_all_that_a_kernel_draws_on_and_nothing_else(project):
    project.edit("unrelated", "1", "2")
    assert project.run() == (61, False)
    project.edit("inner", "2 * x", "4 * x")
    assert project.run() == (121, True)
    project.edit("sizes", "1", "7")
    assert project.run() == (127, True)
    assert project.run() == (127, False)


def test_a_damaged_cache_costs_one_compilation(project):
    def flipped(data):
        at = data.index(b"ELF") + 200 if b"ELF" in data else len(data) - 20
        return data[:at] + bytes([data[at] ^ 0xFF]) + data[at + 1 :]

    for suffix in (".nbi", ".nbc"):
        for damage in (lambda _: b"", lambda data: data[: len(data) // 2], flipped):
            file = project.cached(suffix)
            file.write_bytes(damage(file.read_bytes()))
            assert project.run() == (61, True)
            assert project.run() == (61, False)


def test_old_code_does_not_survive_an_upgrade_on_a_full_disk(project):
    resource = pytest.importorskip("resource")
    project.edit("inner", "2 * x", "4 * x")
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2000, before[1]))  # room for the index alone
    try:
        outcome = project.run()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert outcome == project.run() == (121, True)


def test_a_cache_that_cannot_be_written(project):
    project.cached(".nbc").unlink()
    index = project.cached(".nbi")
    index.unlink()
    index.mkdir()
    assert project.run() == project.run() == (61, True)


def copy(source: Floats, target: OutFloats) -> None:
    for k in range(len(source)):
        target[k] = source[k]


def test_a_call_makes_no_numba_type_and_still_checks_its_arrays(monkeypatch):
    """Two threads that make one type at once give it two codes, which ruins numba's dispatch."""
    monkeypatch.setattr(compiled, "LOADERS", {})
    call, target = kernel(copy), np.zeros(3)
    compiled.LOADERS[__name__][0]()
    monkeypatch.setattr(abstract._TypeMetaclass, "_intern", None)
    call(np.arange(6)[::2], target)
    assert target.tolist() == [0, 2, 4]
    for wrong in (np.zeros(3, int), np.zeros(6)[::2], np.zeros((3, 1)), np.frombuffer(bytes(24))):
        with pytest.raises(TypeError, match="writable and contiguous array of float64"):
            call(target, wrong)
    with pytest.raises(TypeError, match="2 axes"):
        call(np.ones((3, 1)), target)


def test_a_disabled_compiler_is_named():
    code = "import msfem; print('imported'); msfem.box((2, 2))"
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    run = subprocess.run(
        [sys.executable, "-c", code], env=environment, cwd=ROOT, capture_output=True, text=True
    )
    assert run.stdout == "imported\n"
    assert "NUMBA_DISABLE_JIT is set; unset" in run.stderr.splitlines()[-1]


def test_each_process_finds_the_same_keys():
    """A global that differs by process, such as an address, would compile a kernel every time."""
    code = (
        "from msfem.compiled import LOADERS; from msfem.kernel_cache import source_key; "
        "keys = {name: source_key(name) for name in LOADERS}"
    )
    exec(code, here := {})
    there = subprocess.check_output([sys.executable, "-c", f"{code}; print(keys)"], cwd=ROOT)
    assert there.decode().strip() == str(here["keys"])
