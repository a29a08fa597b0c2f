"""Reading a checkpoint of format 3.

Its file names had no tag to tell them from a user's. And up to that format, a node between
materials took the plain mean of its cells, so that is what the key holds. `steady` had a file of
its own, with nodal values in place of a basis.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from msfem.arrays import Array
from msfem.exceptions import warn
from msfem.fem.corners import unweighted_means
from msfem.fem.initial import initial_at_nodes
from msfem.fem.query import Query
from msfem.multiscale.space import CoarseSpace
from msfem.problem.reactions.base import trial_rates
from msfem.saving.keys import differences, refusal, run_key
from msfem.writers.archive import read_archive

_RENAMED = {"check.speed": "check.radius", "check.slack": "check.stretch"}


class SteadyStage(NamedTuple):
    """A state on the way to a steady one: its space's name, its nodal values, and its control."""

    space: str
    v: Array
    control: dict[str, Any]


def steady_stage(folder: Path, query: Query, space: CoarseSpace | None) -> SteadyStage | None:
    """Return what `steady.npz` holds, if there is one; an error if it is of another problem."""
    if not (folder / "steady.npz").exists():
        return None
    header, arrays = read_archive(folder / "steady.npz")
    with as_released(query, folder) as released:
        if changed := differences(header["key"], run_key(released, {"space": space})):
            raise refusal(folder, changed)
    control = {"tick": 0, "steps": header["steps"], "dt": header["dt"]}
    return SteadyStage(header["space"], arrays["v"], control)


@contextmanager
def as_released(query: Query, folder: Path) -> Iterator[Query]:
    """Give the query as formats 2 and 3 saw it, and warn afterwards if that was another one."""
    pairs = zip(query.equations, query.stated, strict=True)
    u, x = np.array(query.initial), query.equations[0].fine.mesh.p
    # Off the initial values, which may be an equilibrium in every material.
    u, t = u + 0.37 * (np.ptp(u) or 1.0), 0.37 * query.t_end
    with unweighted_means():
        initial = [
            initial_at_nodes(e.fine, v, e.species.label("initial"), e.capacity) for e, v in pairs
        ]
        yield replace(query, initial=initial)
        before = [*initial, *(trial_rates(query.reaction, u, x, t) if query.reaction else ())]
    now = [*query.initial, *(trial_rates(query.reaction, u, x, t) if query.reaction else ())]
    if any(
        np.nanmax(abs(a - b), initial=0) > 1e-6 * np.ptp(a) + 1e-12 * abs(a).max()
        for a, b in zip(before, now, strict=True)
    ):
        warn(
            f"checkpoint {folder} is of a release that did not weigh the initial values and the "
            "reaction by cell where materials meet. The run continues from it, and keeps the error "
            "that this has made so far. For a result without it, give the run a new folder"
        )


def upgraded(
    header: dict[str, Any], arrays: dict[str, Array], folder: Path
) -> tuple[dict[str, Any], dict[str, Array]]:
    """Return the contents of `run.npz` in format 4. The files that it lists get their new names.

    The tag follows from the header, so a run that is killed meanwhile can do the rest next time.
    """
    tag, notes = header["basis"][:12], header.get("notes", {})
    frames = [f"frame-{number:06d}.npz" for number in range(len(header["times"]))]
    backlog = notes.get("backlog", [])
    names = {name: name.replace("-", f"-{tag}-") for name in frames + backlog}
    for old, new in (names | {"offline.npz": f"offline-{tag}.npz"}).items():
        if (folder / old).exists() and not (folder / new).exists():
            (folder / old).rename(folder / new)
    histories = list(map(_described, notes.get("recorders", [])))
    notes = notes | {"backlog": [names[name] for name in backlog], "recorders": histories}
    if "moment" in header:
        header = header | {"moment": header["moment"] | {"ends": notes["ends"]}}
    arrays = {_RENAMED.get(name, name): array for name, array in arrays.items()}
    return header | {"tag": tag, "notes": notes}, arrays


def _described(history: Any) -> dict[str, Any]:
    """Return what can be told of a recorder from its history alone."""
    match history:
        case [str(label), int(steps), list(times), _]:
            every = -(-steps // len(times)) if times else 1
            return {"label": label, "steps": steps, "every": every, "history": history}
    return {"history": history}  # a subclass has written it in a form of its own
