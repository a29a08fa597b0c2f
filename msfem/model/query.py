"""The arguments of a run, checked before any long work starts."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from msfem.arguments import unknown_name
from msfem.arrays import Array
from msfem.exceptions import InputError
from msfem.fine.mesh import FineMesh
from msfem.integrators.base import TimeIntegrator
from msfem.problem.coefficients import check_fits, freeze
from msfem.problem.problem import Problem
from msfem.reactions.base import Reaction, as_reaction, rates
from msfem.results.export import SERIES, output_path
from msfem.results.frame import Frame
from msfem.stepping.adaptive import AdaptiveSteps
from msfem.stepping.clock import Clock, FixedSteps


@dataclass(frozen=True, eq=False)
class Query:
    """What one run is asked to do. `initial` holds nodal values."""

    clock: Clock
    initial: list[Array]
    reaction: Reaction | None
    observers: Sequence[Callable[[Frame], object]]
    output: Path | None
    progress: bool | None

    @classmethod
    def of(
        cls,
        problem: Problem,
        fine: FineMesh,
        clock: Clock,
        initial: Mapping[str, Any] | None,
        reaction: Any,
        observers: Iterable[Callable[[Frame], object]],
        output: Any,
        progress: bool | None,
    ) -> "Query":
        """Check the arguments of `Model.solve`."""
        watchers = list(observers) if isinstance(observers, Iterable) else [observers]
        if not all(callable(each) and not isinstance(each, type) for each in watchers):
            raise InputError("observers must be a list of functions of a frame, such as [Mass()]")
        values = _initial_values(problem, fine, {} if initial is None else initial)
        chosen = problem.reaction if reaction is None else as_reaction(reaction, len(values))
        if chosen is not None:
            _try_reaction(chosen, values, fine)
        path = None if output is None else output_path(output, "output", SERIES)
        if path is not None:
            SERIES[path.suffix.lower()].check_libraries()
        return cls(clock, values, chosen, watchers, path, progress)


def choose_clock(t_end: Any, steps: Any, tolerance: Any, integrator: Any, frames: Any) -> Clock:
    """Fixed or adaptive steps, whichever was asked for."""
    if (steps is None) == (tolerance is None):
        raise InputError("give either steps or tolerance")
    if steps is None:
        return AdaptiveSteps(t_end, TimeIntegrator.create(integrator), tolerance, frames)
    return FixedSteps(t_end, TimeIntegrator.create(integrator), steps, frames)


def _initial_values(problem: Problem, fine: FineMesh, given: Mapping[str, Any]) -> list[Array]:
    if not isinstance(given, Mapping):
        raise InputError(
            f"initial must be a dict by species name, as in {{{problem.names[0]!r}: 0}}"
        )
    for name in given:
        if name not in problem.names:
            raise unknown_name("species in initial:", name, problem.names)
    values = []
    for species in problem.species:
        label = species.label("initial")
        value = freeze(given[species.name], label) if species.name in given else species.initial
        check_fits(value, label, problem.mesh, nodal=True)
        values.append(fine.interpolate(value, label))
    return values


def _try_reaction(reaction: Reaction, initial: list[Array], fine: FineMesh) -> None:
    """Call the reaction at a few nodes, so that a mistake in it shows at once."""
    nodes = np.linspace(0, fine.node_count - 1, len(initial) + 6).astype(int)
    try:
        with np.errstate(all="ignore"):
            rates(
                reaction, np.array([values[nodes] for values in initial]), fine.mesh.p[:, nodes], 0
            )
    except InputError:
        raise
    except (IndexError, TypeError, ValueError) as error:
        raise InputError(
            f"reaction failed for u of shape ({len(initial)}, {len(nodes)}); it must work point "
            f"by point on {len(initial)} species, at any points: {error!r}"
        ) from error
