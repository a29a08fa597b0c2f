"""Text that any console can print."""

import sys

_PLAIN = {"ε₀": "e0", "ε₁": "e1", "≈": "~", "×": "x", "–": "-", "−": "-", "κ": "kappa", "é": "e"}


def printable(text: str) -> str:
    """The text, with plain stand-ins for what the encoding of standard output lacks."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    for symbol, plain in _PLAIN.items():
        if symbol.encode(encoding, "replace").decode(encoding) != symbol:
            text = text.replace(symbol, plain)
    return text.encode(encoding, "replace").decode(encoding)
