"""The code in the README and the manual runs."""

import re
import shlex
import subprocess
import sys

import pytest
from support import ROOT

import msfem

pytestmark = pytest.mark.slow

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def code(page):
    """The page's Python blocks and `msfem` commands, as one script."""
    lines = []
    for language, block in re.findall(
        r"^```(python|sh)\n(.*?)^```", page.read_text("utf-8"), re.M | re.S
    ):
        if language == "python":
            lines.append(block)
        for command in re.findall(r"^msfem (.*)", block, re.M) if language == "sh" else ():
            arguments = shlex.split(command, comments=True)
            lines.append(f"import msfem.cli; assert msfem.cli.main({arguments}) == 0")
    return "\n".join(lines)


@pytest.mark.parametrize("page", [page for page in PAGES if code(page)], ids=lambda page: page.name)
def test_page(page, tmp_path):
    (tmp_path / "page.py").write_text(code(page), "utf-8")
    result = subprocess.run(
        [sys.executable, "page.py"], cwd=tmp_path, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr


def test_the_reference_lists_every_public_name():
    listed = re.findall(r"^::: msfem\.(\w+)", (ROOT / "docs" / "api.md").read_text("utf-8"), re.M)
    assert sorted(listed) == sorted([*msfem.__all__, "testing"])
