"""The field that a command works on."""

import argparse

import numpy as np

from msfem.arguments import check_values
from msfem.arrays import Array
from msfem.cli.console import by, literal, report
from msfem.exceptions import InputError
from msfem.media import channels
from msfem.readers.fields import read_raster
from msfem.readers.raster import Raster, Request


def add_field_options(parser: argparse.ArgumentParser) -> None:
    """Those that say how to read the file."""
    add = parser.add_argument
    add("--shape", metavar="NXxNY[xNZ]", help="of a flat list or raw volume, as in 60x220")
    add("--dtype", metavar="TYPE", help="of a raw volume, as in uint16 (default: uint8)")
    add("--keyword", metavar="NAME", help="the array to take from a file that has several")
    add("--values", metavar="LABEL=VALUE,...", help="for an image's labels, as in 0=1,1=0")
    add("--refine", type=int, metavar="N", help="fine cells per pixel and axis")


def field_of(arguments: argparse.Namespace) -> Raster:
    """The diffusion and its cell size; zeros are the pixels that are no part of the domain."""
    shape, keyword, dtype = (
        arguments.shape and literal(arguments.shape),
        arguments.keyword,
        arguments.dtype,
    )
    if arguments.field is None:
        if shape or keyword or dtype or arguments.values:
            raise InputError("--shape, --keyword, --dtype and --values need a FIELD")
        return Raster(channels((256, 256)))
    request = Request(shape, keyword, dtype, masks=True, sizes=True)
    field, cell_size = Raster.of(*read_raster(arguments.field, request))
    if field.ndim not in (2, 3):
        raise InputError(f"{arguments.field} has shape {field.shape}; it needs 2 or 3 axes")
    known = ~np.isnan(field)
    if arguments.values:
        field = field.copy()
        field[known] = _relabelled(field[known], arguments.values)
    field = np.where(np.isnan(field), 0.0, field)
    try:
        check_values(field, f"the diffusion in {arguments.field}", "non-negative")
    except InputError as error:
        raise InputError(f"{error}. If these are labels, use --values=-1=0,1=1") from None
    return Raster(field, cell_size)


def describe(raster: Raster) -> None:
    """Print its shape, its range, its cell size, and how much of it is masked."""
    field, cell_size = raster
    values = field[field > 0] if field.any() else field
    report("field", f"{by(field.shape)}, from {values.min():.3g} to {values.max():.3g}")
    if cell_size:
        sizes = (f"({w.min():g} to {w.max():g})" if np.ndim(w) else f"{w:g}" for w in cell_size)
        report("cell size", f"{by(sizes)}, from the file")
    if solid := field.size - np.count_nonzero(field):
        report(
            "mask",
            f"{solid:,} of {field.size:,} pixels are zero, NaN or inactive, and count as solid",
        )


def _relabelled(values: Array, text: str) -> Array:
    try:
        table = {float(a): float(b) for a, b in (pair.split("=") for pair in text.split(","))}
    except ValueError:
        raise InputError(f"--values is written like 0=0.001,1=1, not {text!r}") from None
    labels, places = np.unique(values, return_inverse=True)
    if missing := [f"{label:g}" for label in labels if label not in table]:
        raise InputError(
            f"--values gives no value for {len(missing)} labels: {', '.join(missing[:8])}"
        )
    return np.array([table[label] for label in labels])[places]
