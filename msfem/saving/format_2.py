"""Reading a checkpoint of format 2.

Its key hashed the paths of msfem's classes and their instances' attributes, so both are frozen here
as they were then.
"""

import copyreg
from collections.abc import Sequence
from typing import Any

import numpy as np

from msfem.arrays import Array
from msfem.estimators.estimator import Attempt
from msfem.fem.equation import Equation
from msfem.fem.query import Query
from msfem.multiscale.edge.space import EdgeSpace
from msfem.multiscale.space import CoarseSpace
from msfem.problem.coefficients import depends_on_time
from msfem.problem.reactions.base import Reaction, rates
from msfem.saving.fingerprint import contents, fingerprint
from msfem.timestepping.adaptive import AdaptiveSteps
from msfem.timestepping.controller import StepController
from msfem.timestepping.fixed import TimeSteps

_MODULES = {
    "spaces.base": "CoarseSpace",
    "spaces.basis": "Basis Block",
    "spaces.edge": "EdgeSpace",
    "spaces.fine": "FineSpace",
    "spaces.nodal": "MsFEMSpace PolynomialSpace dirichlet_lift",
    "patches.cell": "CoarseCell",
    "patches.grid": "CoarseGrid",
    "patches.patch": "Patch",
    "patches.unity": "partition_of_unity",
    "patches.workers": "Workers",
    "edge_bases.base": "EdgeBasis",
    "edge_bases.hierarchical": "Hierarchical",
    "edge_bases.wavelet": "Wavelet",
    "local_solvers.amg": "AMG",
    "local_solvers.banded": "Banded",
    "local_solvers.base": "LocalSolver",
    "local_solvers.superlu": "SuperLU",
    "integrators.base": "TimeIntegrator",
    "integrators.etdrk": "ETDRK2 ETDRK4",
    "integrators.euler": "BackwardEuler ExponentialEuler ImexEuler",
    "integrators.imex_rk": "ImexRK3",
    "model.adaptive": "AdaptiveSteps",
    "model.clock": "FixedSteps",
}
_MODULE_OF = {name: f"msfem.{at}" for at, names in _MODULES.items() for name in names.split()}
_ATTRIBUTES = {
    "AMG": "tolerance",
    "AdaptiveSteps": "accuracy frames integrator t_end ticks tolerance",
    "EdgeSpace": "bubble_degree cells edge_basis level local_solver",
    "FineSpace": "cells solver",
    "FixedSteps": "frames integrator t_end ticks",
    "MsFEMSpace": "cells",
    "PolynomialSpace": "cells",
}


def upgraded(
    header: dict[str, Any], query: Query, choices: dict[str, Any], attempt: Attempt
) -> dict[str, Any] | None:
    """Return the header of `run.npz` in format 3; None if it belongs to another run."""
    named, controller, notes = choices["space"], attempt.controller, header["notes"]
    space = named or EdgeSpace(None, 2)  # the default of the time
    sampling, initial = choices["sampling"], list(query.initial)
    is_newer = query.keeps_bounds or any(each.wells or each.has_form for each in query.equations)
    if (
        is_newer
        or not isinstance(controller, TimeSteps)
        or controller.listed is not None
        or header["key"]
        != _key(scanned(query, controller), space, sampling, controller, initial, query.reaction)
    ):
        return None
    return header | {
        "key": {},
        "basis": header["key"],
        "chosen": {} if named else {"space": ["edge", None], "pinned": True},
        "visited": [],
        "levels": [0.0] * len(initial),
        "verdict": None,
        "notes": {
            "stepper": notes["stretches"] | {"latest_shift": 0.0},
            "recorders": notes["recorders"],
            "backlog": [],
            "ends": _ends(controller, header["moment"]["tick"], header["moment"]["steps"]),
        },
    }


def scanned(query: Query, controller: StepController) -> list[Equation]:
    """Return the equations with the modes that a lift of format 2 stands for."""
    return [equation.scanned(controller.scan_times(), 0.0) for equation in query.equations]


def _ends(controller: TimeSteps, tick: int, steps: int) -> list[int]:
    """The ends of adaptive steps were not kept, so about as many equal ones stand in."""
    if not (tick and isinstance(controller, AdaptiveSteps)):
        return []
    per_frame = controller.ticks // controller.frames
    stride = per_frame >> (steps * per_frame // tick).bit_length()
    return [*range(stride, tick, stride), tick]


def _key(
    equations: Sequence[Equation],
    space: CoarseSpace,
    sampling: float | None,
    controller: TimeSteps,
    initial: Sequence[Array],
    reaction: Reaction | None,
) -> str:
    """Return the hash of a run. Functions enter by their values, at many states and times."""
    fine = equations[0].fine
    data = [
        (
            (each.diffusion, each.capacity, each.velocity, each.source, each.exchange),
            (each.boundary.fixed, each.boundary.surface.nodes, each.boundary.periodic),
            (each.dirichlet_modes, each.flux_modes),
        )
        for each in equations
    ]
    offline = [fine.mesh.p, fine.mesh.t, data, space, space.cell_counts(fine), sampling]
    parts = [
        fingerprint(offline, _as_released),
        [each.name for each in equations],
        initial,
        controller,
    ]
    random, start = np.random.default_rng(0), np.array(initial)
    sizes = np.where(random.random(start.shape) < 0.5, np.abs(start).max(axis=1)[:, None], 1.0)
    sizes = sizes * 10 ** random.normal(size=start.shape)
    for number, t in enumerate(np.linspace(0, controller.t_end, 33).tolist()):
        values: list[Any] = []
        for each in equations:
            values += [each.boundary.dirichlet(t), each.boundary.flux(t), each.boundary.exchange(t)]
            values += [each.source_at(t)] if depends_on_time(each.species.source) else []
            values += [each.velocity_at(t)] if depends_on_time(each.species.velocity) else []
        if reaction is not None:
            u = start + number * sizes * random.random(start.shape) / 16
            with np.errstate(all="ignore"):
                values.append(rates(reaction, u, fine.mesh.p.copy(), t))
        parts.append(fingerprint(values))
    return fingerprint(parts, _as_released)


def _as_released(value: Any) -> Any:
    if _is_frozen(value):
        return _MODULE_OF[_released_name(value)], _released_name(value)
    if not _is_frozen(type(value)):
        return contents(value)
    kept = _ATTRIBUTES.get(_released_name(type(value)), "").split()
    state = {name: vars(value)[name] for name in kept if name in vars(value)}
    return vars(copyreg)["__newobj__"], (type(value),), state or None


def _is_frozen(definition: Any) -> bool:
    ours = str(getattr(definition, "__module__", "")).partition(".")[0] == "msfem"
    return ours and _released_name(definition) in _MODULE_OF


def _released_name(definition: Any) -> str:
    name = str(getattr(definition, "__qualname__", ""))
    return "AdaptiveSteps" if name == "StepDoubling" else name
