"""`msfem effective`."""

import argparse
from math import prod

import numpy as np

from msfem.arguments import whole_number
from msfem.cli.console import report
from msfem.cli.field import Field, as_diffusion, describe, field_of
from msfem.studies.effective import check_refinement, effective_diffusion, pixel_widths


def effective(arguments: argparse.Namespace) -> None:
    """Print both bounds for each axis; of two phases, also the porosity and the tortuosity."""
    refine = whole_number(1 if arguments.refine is None else arguments.refine, "--refine")
    field = field_of(arguments)
    values, diffusion = field.entries[0], as_diffusion(field.entries)
    check_refinement(values.shape, refine, "--refine")
    describe(field)
    mean = None
    if _has_two_phases(field):
        volumes = prod(np.ix_(*pixel_widths(field.cell_size, values.shape)))
        mean, high = np.average(values, weights=volumes), values.max()
        porosity = np.average(values == high, weights=volumes)
        report("porosity", f"{porosity:.4f}, the share of the phase with the value {high:g}")
        if not (values.all() or arguments.values):
            report("", f"if the zeros are the pores, give --values 0=1,{high:g}=0")
    for axis, name in enumerate("xyz"[: values.ndim]):
        lower, upper = effective_diffusion(
            diffusion, axis, refine=refine, cell_size=field.cell_size
        )
        text = f"{lower:.6g} to {upper:.6g}"
        if not upper:
            text += "; no path leads across"
        elif mean is not None:
            text += f"; tortuosity {mean / upper:.4g} to {mean / lower:.4g}"
        report(f"along {name}", text)


def _has_two_phases(field: Field) -> bool:
    """Return whether it is an image with two values. The cells of a deck are no phases."""
    low, high = (field.entries == end for end in (field.entries.min(), field.entries.max()))
    return not field.formulas and bool((low ^ high).all())
