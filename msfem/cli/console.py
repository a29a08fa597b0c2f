"""Reading the words of a command line, and printing to any console."""

import ast
import re
import sys
from typing import Any

from msfem.writers.console import printable


def literal(text: str) -> Any:
    """A number, a shape such as 60x220, another Python literal, or else the text."""
    if re.fullmatch(r"\d+([x×]\d+)+", text):
        return tuple(map(int, re.split("[x×]", text)))
    try:
        return ast.literal_eval(text.capitalize() if text.isalpha() else text)
    except (ValueError, SyntaxError):
        return text


def by(counts: Any) -> str:
    """A shape in words."""
    return " × ".join(map(str, counts))


def complain(kind: str, message: object) -> None:
    """Print an error or a warning as one line."""
    print(f"msfem: {kind}:", " ".join(str(message).split()), file=sys.stderr)


def report(label: str, text: str) -> None:
    """Print one line of results."""
    print(printable(f"{label:<14}{text}"), flush=True)
