"""Imports of the libraries that only some features need."""

import importlib
from typing import Any

from msfem.exceptions import InputError


def require(module: str, purpose: str) -> Any:
    """Import an optional library, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs {module}: run `pip install {module}`, or install msfem's extra `all`"
        ) from error
