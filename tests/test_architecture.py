"""Imports go one way, and plugins and examples use only public names."""

import ast
import subprocess
import sys

import pytest
from support import ROOT

import msfem

FLOW = (  # noqa: SIM905
    "exceptions machine limits kernel_cache compiled threads arrays lazy optional arguments axes "
    "registry media problem fem linalg multiscale readers writers reduction timestepping "
    "estimators results saving adjoint model studies aliases testing cli __main__"
).split()


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.Attribute) and getattr(node.value, "id", "") == "msfem":
            yield f"msfem.{node.attr}"


def test_imports_follow_the_flow():
    for path in (ROOT / "msfem").rglob("*.py"):
        layer = path.relative_to(ROOT / "msfem").parts[0].removesuffix(".py")
        if layer not in ("__init__", "cli"):  # these two stand above everything
            used = {name.split(".")[1] for name in imports(path) if name.startswith("msfem.")}
            assert used <= set(FLOW[: FLOW.index(layer) + 1]), path


@pytest.mark.parametrize("folder", ["plugins", "examples"])
def test_only_public_names_are_used(folder):
    for path in (ROOT / folder).rglob("*.py"):
        used = {name.split(".")[1] for name in imports(path) if name.startswith("msfem.")}
        assert used <= {*msfem.__all__, "testing"}, path


def test_heavy_libraries_wait_until_they_are_needed():
    heavy = {"matplotlib", "pyvista", "dask", "h5py"}
    code = f"import sys, msfem; print(*{heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == ""


@pytest.mark.slow
def test_compiling_ahead_reaches_every_kernel():
    sources = (path.read_text(encoding="utf-8") for path in (ROOT / "msfem").rglob("*.py"))
    count = sum(source.count("\n@kernel\n") for source in sources)
    printed = subprocess.check_output([sys.executable, "-m", "msfem.cli.precompile"], text=True)
    assert printed.startswith(f"compiled {count} loops")
