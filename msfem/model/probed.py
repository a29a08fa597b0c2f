"""Runs that are compared with readings: their frames, and a space that is right at the points."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, cast

import numpy as np

from msfem.arguments import refuse_unknown
from msfem.arrays import Array
from msfem.exceptions import InputError
from msfem.fem.locator import Located
from msfem.lazy import DropsCachesWhenPickled, lazy
from msfem.model.adapt import Outcome
from msfem.model.costs import Costs
from msfem.model.goal import time_scale_of
from msfem.model.keywords import Keywords, Request
from msfem.model.request import span_of
from msfem.model.spaces import MANY, Spaces, scan_times
from msfem.multiscale.workers import Workers
from msfem.reduction.reduced_model import ReducedModel
from msfem.results.observations import Observations, frame_times
from msfem.timestepping.fixed import TimeSteps

TOLERANCE = 1e-3  # for the snapshots; a derivative is a product of two gradients of fields
_GROUPS = 16  # of points; one response serves many, as each cell sees only those nearby
_STEPS, _LATER = 8, 4  # in the time scale, and after which a response has spread


def at_readings(
    observations: Any, run: Mapping[str, Any], steady: Callable[..., Any], solve: Callable[..., Any]
) -> Keywords:
    """Return the keywords of one of these two functions, with a frame at each reading's time."""
    if not isinstance(observations, Observations):
        raise InputError(f"observations must be msfem.Observations, not {observations!r}")
    refuse_unknown(run, steady if observations.times is None else solve)
    keywords = Keywords(**run, is_steady=observations.times is None)
    if observations.times is None:
        return keywords
    times, t_end = observations.times, keywords.t_end
    if keywords.times is not None or keywords.frames is not None:
        last = times.max() if t_end is None and keywords.times is None else t_end
        end, own = span_of(last, keywords.frames, keywords.times)
        times = np.append(times, own if np.ndim(own) else end * np.arange(1, own + 1) / own)
    if not (times.any() or t_end):
        raise InputError("all readings are at t = 0; for a steady state, give times=None")
    return replace(keywords, times=np.unique(frame_times(times)), frames=None)


def responses(fine: ReducedModel, located: Located, time_scale: float) -> dict[str, Array]:
    """Return, by species, snapshots of what sources at the points cause in the adjoint equation.

    They are the first and a later one of some backward Euler steps on the fine mesh.
    """
    shift, found = time_scale / _STEPS, {}
    for galerkin in fine.species:
        grid, operator = galerkin.grid, galerkin.operator
        if grid.equation.species.velocity is not None or grid.equation.has_form:
            operator = operator.transposed()
        points = galerkin.basis.at(grid, located)[:, : galerkin.size]
        # So that the responses in one group are alike in size, whatever κ is at each point.
        sizes = points @ (operator.mass.diagonal() + shift * operator.stiffness.diagonal())
        groups = np.arange(len(sizes)) % _GROUPS == np.arange(min(len(sizes), _GROUPS))[:, None]
        solve = operator.shifted(shift)
        first = later = [solve(load) for load in groups * np.sqrt(sizes) @ points]
        for _ in range(_LATER - 1):
            later = [solve(operator.apply_mass(each)) for each in later]
        lifts = (0, len(galerkin.loads) - galerkin.size)
        fields = [galerkin.basis.expand(grid, np.pad(each, lifts)) for each in (*first, *later)]
        norms = np.linalg.norm(fields, axis=1, keepdims=True)
        found[grid.equation.name] = fields / np.where(norms > 0, norms, 1.0)
    return found


class ProbedSpaces(DropsCachesWhenPickled):
    """A model's spaces with the responses to its latest points. Its own stay as they are."""

    @lazy
    def _kept(self) -> dict[tuple[Any, bytes], Spaces]:
        return {}

    def answer(self, spaces: Spaces, request: Request, located: Located, executor: Any) -> Outcome:
        """Run a request on a space that also suits its adjoint."""
        query, controller = request[:2]
        if spaces.is_fine:
            return spaces.answer(request, executor)
        may_choose = spaces.may_change and isinstance(controller, TimeSteps)
        if may_choose and not Costs.of(query, cast(TimeSteps, controller), False, MANY).repays():
            return spaces.answer(request, executor, spaces.fine)
        key = spaces.builder, located.nodes.tobytes() + located.weights.tobytes()
        if key not in self._kept:
            workers, scale = (
                Workers(executor, request.keywords.progress),
                time_scale_of(*request[:2]),
            )
            fine = spaces.model(query, scan_times(request), workers, spaces.fine)
            probed = spaces.with_snapshots(responses(fine, located, scale), scale, TOLERANCE)
            probed.builder.model(workers)
            self._kept.clear()
            self._kept[key] = probed
        return self._kept[key].answer(request, executor)
