"""ReducedModel stages kept on disk."""

from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path

from msfem.exceptions import warn
from msfem.fem.equation import Equation
from msfem.multiscale.space import CoarseSpace
from msfem.multiscale.workers import Workers
from msfem.reduction.reduced_model import ReducedModel
from msfem.saving.fingerprint import fingerprint
from msfem.saving.keys import flow_of
from msfem.saving.offline_file import load_offline, save_offline
from msfem.saving.user_code import code_fingerprint
from msfem.writers.archive import FORMAT, UnreadableArchiveError


def cached(
    folder: Path,
    equations: Sequence[Equation],
    space: CoarseSpace,
    sampling: float | None,
    workers: Workers,
    build: Callable[[], ReducedModel],
) -> ReducedModel:
    """The stage for this input; it is built and saved if its entry is missing or damaged."""
    key = _key(equations, space, sampling)
    path = folder / f"offline-v{FORMAT}-{key[:32]}.npz"
    if path.exists():
        try:
            return load_offline(path, key, equations, space, workers)
        except UnreadableArchiveError as error:
            warn(f"the cache entry {error}; rebuilding it")
    offline = build()
    try:
        save_offline(path, key, offline)
    except OSError as error:  # a full disk must not cost the work just done
        warn(f"the cache entry {path} could not be written: {error}")
    return offline


def _key(equations: Sequence[Equation], space: CoarseSpace, sampling: float | None) -> str:
    """The hash of the offline stage's input. Coefficients enter by their values on the mesh."""
    fine = equations[0].fine
    data = [
        (
            (each.diffusion, each.capacity, each.velocity, each.source, each.exchange),
            (each.boundary.fixed, each.boundary.surface.nodes, each.boundary.periodic),
            (each.dirichlet_modes, each.flux_modes),
            flow_of(each),
            each.form_arrays(),
        )
        for each in equations
    ]
    return fingerprint(
        [
            fine.mesh.p,
            fine.mesh.t,
            type(fine.scheme).__name__,
            fine.axisymmetric,
            data,
            code_fingerprint(space),
            space.cell_counts(fine),
            sampling,
            _own_code(),
        ]
    )


@cache
def _own_code() -> str:
    """A hash of msfem's source, so that no entry outlives a change to the method."""
    return fingerprint(
        [file.read_bytes() for file in sorted(Path(__file__).parents[1].rglob("*.py"))]
    )
