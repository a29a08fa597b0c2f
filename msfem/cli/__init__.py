"""The `msfem` command."""

from msfem.cli.commands import main

__all__ = ["main"]
