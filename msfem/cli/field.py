"""The field that a command works on."""

import argparse
from typing import Any, NamedTuple

import numpy as np

from msfem.arguments import check_values
from msfem.arrays import Array
from msfem.cli.console import by, literal, report
from msfem.exceptions import InputError
from msfem.media import channels
from msfem.problem.coefficients import Diagonal
from msfem.readers.eclipse import DeckProperty
from msfem.readers.fields import read_raster
from msfem.readers.raster import Raster, Request
from msfem.readers.reading import reading
from msfem.studies.effective import open_pixels


class Field(NamedTuple):
    """The diffusion that a file gives.

    Attributes:
        entries: One raster, or one per axis if it is anisotropic. Where all are zero, it is solid.
        cell_size: As `read_cell_size` gives it.
        formulas: For the permeability of a deck, the arrays that make it along each axis.
        porosity_varies: Whether the file also gives a porosity, which is not uniform.
    """

    entries: Array
    cell_size: tuple[Any, ...] | None = None
    formulas: tuple[str, ...] = ()
    porosity_varies: bool = False


def as_diffusion(entries: Array) -> Any:
    """Return the coefficient that has these entries: one for all axes, or one for each."""
    return entries[0] if len(entries) == 1 else Diagonal(*entries)


def add_field_options(parser: argparse.ArgumentParser) -> None:
    """Add the options that say how to read the file."""
    add = parser.add_argument
    add("--shape", metavar="NXxNY[xNZ]", help="of a flat list or raw volume, as in 60x220")
    add("--dtype", metavar="TYPE", help="of a raw volume, as in uint16 (default: uint8)")
    add("--keyword", metavar="NAME", help="the array to take from a file that has several")
    add("--values", metavar="LABEL=VALUE,...", help="for an image's labels, as in 0=1,1=0")
    add("--refine", type=int, metavar="N", help="fine cells per pixel and axis")


def field_of(arguments: argparse.Namespace) -> Field:
    """Return the field that the options name. Without a keyword, a deck gives its permeability."""
    shape, keyword, dtype = (
        arguments.shape and literal(arguments.shape),
        arguments.keyword,
        arguments.dtype,
    )
    if arguments.field is None:
        if shape or keyword or dtype or arguments.values:
            raise InputError("--shape, --keyword, --dtype and --values need a FIELD")
        return Field(channels((256, 256))[None])
    read = read_raster(arguments.field, Request(shape, keyword, dtype, masks=True, sizes=True))
    raster = Raster.of(read.values, read.cell_size)
    field, cell_size = raster.values, raster.cell_size
    if field.ndim not in (2, 3):
        raise InputError(f"{arguments.field} has shape {field.shape}; it needs 2 or 3 axes")
    if isinstance(read, DeckProperty) and not (keyword or arguments.values):
        with reading(arguments.field):
            return _permeability(read)
    known = ~np.isnan(field)
    if arguments.values:
        field = field.copy()
        field[known] = _relabelled(field[known], arguments.values)
    field = np.where(np.isnan(field), 0.0, field)
    try:
        check_values(field, f"the diffusion in {arguments.field}", "non-negative")
    except InputError as error:
        raise InputError(f"{error}. If these are labels, use --values=-1=0,1=1") from None
    return Field(field[None], cell_size)


def describe(field: Field) -> None:
    """Print its shape, its range, its cell size, and how much of it is masked."""
    is_open = open_pixels(field.entries)
    values = field.entries[:, is_open] if is_open.any() else field.entries
    report("field", f"{by(is_open.shape)}, from {values.min():.3g} to {values.max():.3g}")
    if field.formulas:
        axes = zip(field.formulas, "xyz", strict=False)
        report("permeability", ", ".join(f"{formula} along {axis}" for formula, axis in axes))
    if cell_size := field.cell_size:
        sizes = (f"({w.min():g} to {w.max():g})" if np.ndim(w) else f"{w:g}" for w in cell_size)
        report("cell size", f"{by(sizes)}, from the file")
    if solid := np.count_nonzero(~is_open):
        report(
            "mask",
            f"{solid:,} of {is_open.size:,} pixels are zero, NaN or inactive, and count as solid",
        )


def _permeability(deck: DeckProperty) -> Field:
    formulas, entries = deck.permeability()
    for formula, entry in zip(formulas, entries, strict=True):
        check_values(entry, formula, "non-negative")
    entries = entries[:1] if (entries == entries[0]).all() else entries
    return Field(entries, deck.cell_size, tuple(formulas), deck.porosity_varies())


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
