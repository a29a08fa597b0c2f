"""`msfem effective`."""

import argparse

import numpy as np

from msfem.arguments import whole_number
from msfem.cli.console import report
from msfem.cli.field import describe, field_of
from msfem.effective.bounds import effective_diffusion


def effective(arguments: argparse.Namespace) -> None:
    """Print both bounds for each axis; of two phases, also the porosity and the tortuosity."""
    refine = whole_number(1 if arguments.refine is None else arguments.refine, "--refine")
    describe(field := field_of(arguments))
    pores = field == field.max()
    has_two_phases = field.any() and (pores | (field == field.min())).all() and not pores.all()
    if has_two_phases:
        report(
            "porosity", f"{pores.mean():.4f}, the share of the phase with the value {field.max():g}"
        )
    if has_two_phases and not (field.all() or arguments.values):
        report("", f"if the zeros are the pores, give --values 0=1,{field.max():g}=0")
    for axis, name in enumerate("xyz"[: field.ndim]):
        lower, upper = bounds = effective_diffusion(field, axis, refine=refine)
        text = f"{lower:.6g} to {upper:.6g}"
        if not upper:
            text += "; no path leads across"
        elif has_two_phases:
            least, most = pores.mean() * field.max() / np.flip(bounds)
            text += f"; tortuosity {least:.4g} to {most:.4g}"
        report(f"along {name}", text)
