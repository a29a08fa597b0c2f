"""`msfem effective`."""

import argparse
from math import prod

import numpy as np

from msfem.arguments import whole_number
from msfem.cli.console import report
from msfem.cli.field import describe, field_of
from msfem.effective.bounds import effective_diffusion, pixel_widths


def effective(arguments: argparse.Namespace) -> None:
    """Print both bounds for each axis; of two phases, also the porosity and the tortuosity."""
    refine = whole_number(1 if arguments.refine is None else arguments.refine, "--refine")
    describe(raster := field_of(arguments))
    field, cell_size = raster
    pores, volumes = field == field.max(), prod(np.ix_(*pixel_widths(cell_size, field.shape)))
    porosity = float(np.average(pores, weights=volumes))
    has_two_phases = field.any() and (pores | (field == field.min())).all() and not pores.all()
    if has_two_phases:
        report("porosity", f"{porosity:.4f}, the share of the phase with the value {field.max():g}")
    if has_two_phases and not (field.all() or arguments.values):
        report("", f"if the zeros are the pores, give --values 0=1,{field.max():g}=0")
    for axis, name in enumerate("xyz"[: field.ndim]):
        lower, upper = bounds = effective_diffusion(field, axis, refine=refine, cell_size=cell_size)
        text = f"{lower:.6g} to {upper:.6g}"
        if not upper:
            text += "; no path leads across"
        elif has_two_phases:
            least, most = porosity * field.max() / np.flip(bounds)
            text += f"; tortuosity {least:.4g} to {most:.4g}"
        report(f"along {name}", text)
