"""The offline stage as an archive."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from scipy import sparse

from msfem.arrays import Array, Matrix
from msfem.fem.equation import Equation
from msfem.multiscale.basis import Basis, Block
from msfem.multiscale.grid import coarse_grids
from msfem.multiscale.space import CoarseSpace
from msfem.multiscale.workers import Workers
from msfem.reduction.deim import DEIM
from msfem.reduction.fine_matrices import FineMatrices
from msfem.reduction.galerkin import Galerkin
from msfem.reduction.reduced_model import ReducedModel
from msfem.writers.archive import UnreadableArchiveError, read_archive, write_archive

_BY_SPECIES = ("columns", "values", "weights")
_MODES = ("dirichlet_modes", "flux_modes")


def save_offline(path: Path, key: str, offline: ReducedModel) -> None:
    """Write the bases with the modes of their lifts, the Galerkin matrices and the samples."""
    matrices: dict[str, Matrix] = {}
    for s, galerkin in enumerate(offline.species):
        matrices |= {f"{s}.{k}": getattr(galerkin, k) for k in ("mass", "stiffness", "loads")}
        matrices |= {f"{s}.{k}": getattr(galerkin.grid.equation, k) for k in _MODES}
        for cell, block in enumerate(galerkin.basis.blocks):
            matrices |= {f"{s}.{cell}.values": block.values, f"{s}.{cell}.columns": block.columns}
    if (sampling := offline.deim) is not None:
        matrices |= {"x": sampling.x, "prediction": sampling.prediction}
        for name in _BY_SPECIES:
            matrices |= {f"{name}.{s}": own for s, own in enumerate(getattr(sampling, name))}
    arrays: dict[str, Any] = {}
    for name, matrix in matrices.items():
        if sparse.issparse(matrix):
            arrays |= {
                f"{name}.{k}": getattr(matrix, k) for k in ("data", "indices", "indptr", "shape")
            }
        else:
            arrays[name] = matrix
    sizes = [galerkin.size for galerkin in offline.species]
    header = {"key": key, "sizes": sizes, "cells": offline.species[0].grid.partition.counts}
    limits = {name: sampling and getattr(sampling, name) for name in ("tolerance", "space_error")}
    write_archive(path, header | limits, arrays)


def load_offline(
    path: Path,
    key: str,
    equations: Sequence[Equation],
    space: CoarseSpace,
    workers: Workers,
    scanned: Callable[[], Sequence[Equation]] | None = None,
) -> ReducedModel:
    """Read what `save_offline` wrote under the same key.

    Format 2 holds neither the coarse grid nor the modes; `space` and `scanned` must then give them.
    """
    header, arrays = read_archive(path)
    if header.get("key") != key:
        raise UnreadableArchiveError(f"{path} belongs to another problem")
    if "cells" in header:
        equations = [
            each.with_modes(*(arrays[f"{s}.{k}"] for k in _MODES))
            for s, each in enumerate(equations)
        ]
    elif scanned:
        equations = scanned()
    grids = coarse_grids(
        equations, header.get("cells") or space.cell_counts(equations[0].fine), workers
    )
    species = []
    for s, (grid, size) in enumerate(zip(grids, header["sizes"], strict=True)):
        blocks = [
            Block(_matrix(arrays, f"{s}.{cell}.values"), arrays[f"{s}.{cell}.columns"])
            for cell in range(len(grid.cells))
        ]
        matrices = (_matrix(arrays, f"{s}.{k}") for k in ("mass", "stiffness", "loads"))
        species.append(Galerkin(grid, Basis(blocks, size), space.coarse_solver(), *matrices))
    fine = list(map(FineMatrices, grids))
    if header["tolerance"] is None:
        return ReducedModel(species, None, fine)
    columns, values, weights = (
        [arrays[f"{k}.{s}"] for s in range(len(grids))] for k in _BY_SPECIES
    )
    tables = arrays["x"], arrays["prediction"], columns, values, weights
    sampling = DEIM(header["tolerance"], *tables, header.get("space_error", 0.0))
    return ReducedModel(species, sampling, fine)


def _matrix(arrays: dict[str, Array], name: str) -> Matrix:
    if name in arrays:
        return arrays[name]
    parts = tuple(arrays[f"{name}.{k}"] for k in ("data", "indices", "indptr"))
    return sparse.csr_array(parts, shape=tuple(arrays[f"{name}.shape"]))
