"""The fields that go into files, and the choice of a writer."""

import csv
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from msfem.arguments import as_path
from msfem.arrays import Array
from msfem.exceptions import InputError
from msfem.fem.tensors import is_full
from msfem.fem.terms import Diffusion
from msfem.results.frame import Frame, coefficients_of
from msfem.threads import in_threads
from msfem.writers.atomic import replacing, writable_folder
from msfem.writers.series import PvdSeries, Series
from msfem.writers.vtk import Grid, three_components
from msfem.writers.xdmf import XdmfSeries

SERIES: dict[str, type[Series]] = {".pvd": PvdSeries, ".xdmf": XdmfSeries}


def output_path(value: Any, name: str, suffixes: Iterable[str]) -> Path:
    """Return a user's path for output, with a known suffix and in a folder that takes files."""
    path = as_path(value, name)
    if path.suffix.lower() not in suffixes or path.is_dir():
        raise InputError(f"{name} must be a file ending in {' or '.join(suffixes)}, not {value}")
    writable_folder(path.parent, name)
    return path


def write_csv(path: Any, rows: Iterable[Iterable[Any]]) -> None:
    """Write a table to a user's path."""
    with (
        replacing(output_path(path, "path", [".csv"])) as temporary,
        temporary.open("w", newline="", encoding="utf-8") as file,
    ):
        csv.writer(file).writerows(map(_as_text, row) for row in rows)


def _as_text(cell: Any) -> Any:
    """Return a cell with an apostrophe before any name that a spreadsheet would run."""
    is_formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if is_formula else cell


def open_series(path: Path, mesh: Any) -> Series:
    """Return the writer for the suffix of `path`."""
    return SERIES[path.suffix.lower()](path, Grid.of(mesh))


def cell_data(frame: Frame) -> dict[str, Array]:
    """Return each species' diffusion, velocity and flux per fine cell, and the coarse cells."""
    layout = frame.layout

    def per_cell(coefficient: Array) -> Array:
        means = np.broadcast_to(
            coefficient.mean(axis=2), (len(coefficient), layout.fine.cell_count)
        )
        if is_full(means):
            square = means.T.reshape(-1, layout.fine.dim, layout.fine.dim)
            return np.pad(square, [(0, 0), *[(0, 3 - layout.fine.dim)] * 2]).reshape(-1, 9)
        return means[0].copy() if len(means) == 1 else three_components(means.T)

    data = {"coarse_cell": layout.partition.owner}
    for name in frame:
        diffusion, velocity = coefficients_of(frame, name)
        data[f"diffusion_{name}"] = per_cell(diffusion)
        if velocity is not None:
            data[f"velocity_{name}"] = three_components(
                per_cell(velocity).reshape(layout.fine.cell_count, -1)
            )
        data[f"flux_{name}"] = three_components(_fluxes(frame, name, diffusion, velocity).T)
    return data


def _fluxes(frame: Frame, name: str, diffusion: Array, velocity: Array | None) -> Array:
    """Return the mean of −κ∇u + βu and of a form's flux over each cell, `(dim, cells)`."""
    layout, u = frame.layout, frame[name]
    terms = [Diffusion(diffusion), *layout.grids[name].equation.forms]
    regions, means = layout.partition.regions, np.empty((layout.fine.dim, layout.fine.cell_count))

    def fill(number: int) -> None:
        region, own = regions[number], u[regions[number].nodes]
        flux = np.sum([term.cut(region).flux(region, own) for term in terms], axis=0)
        if velocity is not None:
            flux += region.cut(velocity) * region.values(own)
        means[:, region.cells] = flux.mean(axis=2)

    in_threads(fill, len(regions), len(u))
    return means
