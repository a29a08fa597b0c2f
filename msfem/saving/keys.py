"""The key of a checkpoint: what the user said, as a hash for each named part.

Two keys match if they agree on the parts that both have. No part holds a module's path or a
default that msfem chose, so moving a class, adding an attribute or changing a default breaks none.
"""

from collections.abc import Iterator, Mapping
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any, NamedTuple

import numpy as np

from msfem.arrays import Array, scattered, scattered_indices
from msfem.exceptions import InputError
from msfem.fem.equation import Equation
from msfem.fem.query import Query
from msfem.problem.coefficients import depends_on_time
from msfem.problem.flow import DarcyVelocity
from msfem.problem.reactions.base import trial_rates
from msfem.registry import Strategy
from msfem.saving.fingerprint import contents, fingerprint, is_library

_TIMES = 32
_VISITED_NODES = 256
_NAMED_LATER = ("tr-bdf2", "multifrontal", "auto")

Key = dict[str, str]


def run_key(query: Query, choices: Mapping[str, Any]) -> Key:
    """Return the key of a query, and of the arguments by name that say how to run it.

    Functions enter by their values: at regular and irregular times, and R at states of any size.
    """
    mesh = query.equations[0].fine.mesh
    times = query.t_end * np.append(np.arange(_TIMES + 1) / _TIMES, scattered(2 * _TIMES))
    parts: dict[str, Any] = {
        "mesh": [mesh.p, mesh.t.astype(np.int64)],
        "species": [each.name for each in query.equations],
        "t_end": query.t_end,
        "reaction": query.reaction and [fingerprint(rates) for rates in _probed(query, times[::3])],
    }
    for equation, initial in zip(query.equations, query.initial, strict=True):
        walls, species = equation.boundary, equation.species
        own: dict[str, Any] = {
            "initial": initial,
            "diffusion": _compact(equation.diffusion),
            "capacity": _compact(equation.capacity),
            "boundary": [
                walls.fixed.astype(np.int64),
                walls.surface.nodes.astype(np.int64),
                walls.periodic,
            ],
        }
        own["boundary"] += [
            fingerprint([walls.dirichlet(t), walls.flux(t), walls.exchange(t)])
            for t in times.tolist()
        ]
        for name, read in {"source": equation.source_at, "velocity": equation.velocity_at}.items():
            value = getattr(species, name)
            when = [] if value is None else times.tolist() if depends_on_time(value) else [0.0]
            own[name] = [fingerprint(_compact(read(t))) for t in when]
        flow = flow_of(equation)
        own["source"] += flow["wells"]
        own["source"] += [equation.wells.amplitudes(t) for t in times] if equation.wells else []
        own["velocity"] += flow["darcy"]
        if form := equation.form_arrays():  # a key that lacks a part would match any value of it
            own["form"] = form
            parts["species"].append(species.label("form"))
        if equation.diffusion_varies:
            own["diffusion"] = [fingerprint(equation.coefficients_at(t)[0]) for t in times[::8]]
        parts |= {species.label(name): value for name, value in own.items()}
    if query.keeps_bounds:  # a key that lacks a part would match any value of it
        parts["species"].append("monotone")
    if query.laws:
        parts["species"].append("laws")
        parts["a Nonlinear law"] = list(_probed_laws(query, times[::3]))
    if query.equations[0].fine.axisymmetric:
        parts["mesh"].append("axisymmetric")
    series = [(each.times, each.values) for own in query.equations for _, each in own.series()]
    if series or query.breaks:
        parts["species"].append("breaks")
        parts["a Series or breaks"] = [series, query.breaks.times]
    parts["monotone"] = query.keeps_bounds
    for name, choice in choices.items():
        parts |= dict(_described(name, choice))
    return {name: fingerprint(value, _without_paths) for name, value in parts.items()}


def flow_of(equation: Equation) -> dict[str, list[Array]]:
    """Return the arrays of wells and of a Darcy velocity, which no coefficient's values show."""
    wells, flow = equation.wells, equation.species.velocity
    return {
        "wells": [*wells.shapes.tocoo().coords, wells.shapes.data] if wells else [],
        "darcy": [flow.fluxes, flow.dilution] if isinstance(flow, DarcyVelocity) else [],
    }


def differences(saved: Key, key: Key) -> list[str]:
    """Return the names of the parts on which two keys disagree."""
    return [name for name in saved if key.get(name, saved[name]) != saved[name]]


def refusal(folder: Path, changed: list[str]) -> InputError:
    """Return the error for the folder of another run, which may be known to differ in these."""
    detail = f" (it differs in: {', '.join(changed[:4])})" * bool(changed)
    return InputError(
        f"checkpoint {folder} belongs to another problem, space or choice of steps{detail}; "
        "give this run another folder, or delete that one"
    )


class Visited(NamedTuple):
    """Some values that a run has had at one time, and the hash of R there.

    Probes may miss the states at which two reactions differ. These are the ones that count.
    """

    t: float
    nodes: list[int]
    u: list[list[float]]
    rates: str

    @classmethod
    def of(cls, query: Query, t: float, u: Array) -> "Visited":
        """Return a sample of the nodal values `(species, nodes)`, with their extremes."""
        nodes = scattered_indices(u.shape[1], _VISITED_NODES, u.argmin(axis=1), u.argmax(axis=1))
        sample = cls(t, nodes.tolist(), u[:, nodes].tolist(), "")
        return sample._replace(rates=sample.hash_for(query))

    def hash_for(self, query: Query) -> str:
        """Return the hash of the query's R at these values."""
        x = query.equations[0].fine.mesh.p[:, self.nodes]
        return fingerprint(
            query.reaction and trial_rates(query.reaction, np.array(self.u), x, self.t)
        )


def _probed(query: Query, times: Array) -> Iterator[Array]:
    """Yield R above and below the initial values, by shares of their size and powers of two."""
    assert query.reaction is not None
    start, x = np.array(query.initial), query.equations[0].fine.mesh.p
    draws = scattered(start.size + len(times))
    for number, t in enumerate(times.tolist()):
        draw = draws[number : number + start.size].reshape(start.shape)
        if number % 2:
            change = np.ldexp(2 * draw - 1, (4096 * draw).astype(np.int32) % 64 - 32)
        else:
            change = np.abs(start).max(axis=1, keepdims=True) * (2 * draw - 1) * number / 12
        yield trial_rates(query.reaction, start + change, x.copy(), t)


def _probed_laws(query: Query, times: Array) -> Iterator[Any]:
    """Yield the hash of each term that has a law, within the range of the data and beyond."""
    start = np.array(query.initial)
    ranges, draws = query.laws.ranges(start)[:, None], scattered(start.size + len(times))
    for number, t in enumerate(times.tolist()):
        draw = draws[number : number + start.size].reshape(start.shape)
        u = start + (2 * draw - 1) * ranges * 2.0 ** (number // 2 - 6)
        with np.errstate(all="ignore"):
            yield [
                (term.law.label, fingerprint(term.vector(u[:, term.nodes], t)))
                for term in query.laws
            ]


def _compact(coefficient: Array) -> Array:
    """Return a coefficient without the axes along which it is constant, however it is stored."""
    for axis in range(coefficient.ndim):
        first = coefficient.take([0], axis)
        coefficient = first if (coefficient == first).all() else coefficient
    return coefficient


def _described(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """A strategy is its name, each attribute, and each member of a class that is not msfem's."""
    if not isinstance(value, Strategy):
        yield name, value
        return
    # These were released without a name, and so are in keys by their class.
    unnamed = is_library(type(value).__module__) and value.name in _NAMED_LATER
    yield name, type(value).__name__ if unnamed or not value.name else value.name
    members: dict[str, Any] = {}
    for kind in reversed(type(value).__mro__):
        if not is_library(kind.__module__):
            members |= {k: v for k, v in vars(kind).items() if not k.startswith(("__", "_abc"))}
    for attribute, own in (members | vars(value)).items():
        yield from _described(f"{name}.{attribute}", own)


def _without_paths(value: Any) -> Any:
    if isinstance(value, type) or (
        isinstance(value, FunctionType) and is_library(value.__module__)
    ):
        return value.__name__
    if isinstance(value, FunctionType):
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        code = value.__code__
        used = {
            name: value.__globals__[name] for name in code.co_names if name in value.__globals__
        }
        plain = {name: each for name, each in used.items() if not isinstance(each, ModuleType)}
        return code, value.__defaults__, cells, plain
    return contents(value)
