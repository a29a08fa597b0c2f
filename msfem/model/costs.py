"""What a run is expected to cost on the fine mesh and on the adapted space.

Costs are counts of operations, never times, so that one input gives one result on any machine. The
unit is the work on one entry of a sparse LU in a solve, about a nanosecond. The constants were
fitted to `examples/benchmarks/ordinary_problems.py`, and are right to a factor of two.
"""

from typing import NamedTuple

import numpy as np

from msfem.arrays import Array
from msfem.fem.kinetics import Kinetics
from msfem.fem.query import Query
from msfem.multiscale.adapted.space import crossing_time
from msfem.timestepping.adaptive import AdaptiveSteps
from msfem.timestepping.fixed import TimeSteps


class _Rates(NamedTuple):
    """The costs for one species, of which the first three are per fine node."""

    assembly: float  # of the fine matrices
    offline: float
    check: float  # of the error in space
    idle_nodes: float  # that the interpreter's work on 64 coarse cells is worth
    coarse_solve: float  # with its products and its load
    first_error: float  # times the time to cross a coarse cell over the run's shortest time scale


_RATES = {
    2: _Rates(3e3, 2.7e3, 1.8e3, 1e5, 2.5e5, 4e-4),
    3: _Rates(1e4, 2.5e4, 7e3, 3e4, 2e6, 1.5e-3),
}
_PRODUCTS, _CALLS = 35, 1.5e5  # that go with a fine solve: per node, and in the interpreter
_PROJECTION = 0.12  # of the offline stage, for new coefficients on its basis
_MULTIGRID = 1000  # per node; a solve never costs more
_FACTORISATION = 25  # solves
_CHOSEN_STEPS = 40  # a usual number
_KRYLOV_SOLVES = 100, 10  # for a linear problem, and for each break in its data
_UNDER_LAWS = 7, 5  # times the cost of a linear run: on the fine mesh, and on the adapted space
_LEAST_ERROR = 1.5e-3  # of the adapted space with its defaults, in most runs
_CHANCE = 0.7  # that an attempt on it stands when it is expected to


class Costs(NamedTuple):
    """The costs of one query.

    Attributes:
        fine: A run on the fine mesh.
        coarse: A run on the adapted space with its check, and its share of the offline stage.
        first_error: The error to expect of that space before any enrichment.
    """

    fine: float
    coarse: float
    first_error: float

    @classmethod
    def of(cls, query: Query, steps: TimeSteps, is_checked: bool, queries: float) -> "Costs":
        """Return the costs of one among some `queries` that share their offline stage."""
        fine, species = query.equations[0].fine, len(query.equations)
        nodes, rates = fine.node_count, _RATES[fine.dim]
        capacity = np.broadcast_to(
            [[e.capacity.mean()] for e in query.equations], query.start.shape
        )
        kinetics = Kinetics(query.reaction_of_v, fine.mesh.p, capacity)
        with np.errstate(all="ignore"):
            radius = np.nan_to_num(kinetics.spectrum(query.start, 0.0).radius)
        solves, factorisations = _solves(query, steps, radius)
        entries = min(_fill(nodes, fine.cells_across) * (1 + query.has_flow / 2), _MULTIGRID)
        on_mesh = (rates.assembly + factorisations * _FACTORISATION * entries) * nodes
        on_mesh += solves * ((entries + _PRODUCTS) * nodes + _CALLS)
        per_node = rates.offline * max(1 / queries, _PROJECTION) + is_checked * rates.check
        coarse = (nodes + rates.idle_nodes) * per_node + solves * rates.coarse_solve
        if query.laws:
            on_mesh, coarse = _UNDER_LAWS[0] * on_mesh, _UNDER_LAWS[1] * coarse
        shortest = min(steps.times[0], 1 / radius if radius else np.inf) / query.laws.slowness
        error = rates.first_error * max(map(crossing_time, query.equations)) / shortest
        return cls(species * on_mesh, species * coarse, max(error, _LEAST_ERROR))

    def repays(self, attempts: float = 1) -> bool:
        """Return whether that many attempts on a coarse space are likely to save work."""
        return attempts * self.coarse < _CHANCE * self.fine


def _fill(nodes: int, across: Array) -> float:
    """Return the entries per node of a symmetric LU in a nested-dissection order (George, 1973)."""
    in_a_plane = 2.6 * np.log2(nodes)
    return float(in_a_plane + 7 * np.sort(across)[:-1].prod() ** 0.5 * (len(across) == 3))


def _solves(query: Query, steps: TimeSteps, radius: float) -> tuple[float, int]:
    """Return the solves and the factorisations that a run is expected to take."""
    breaks = len(steps.breaks(query).within(0.0, query.t_end))
    if not isinstance(steps, AdaptiveSteps):
        return (steps.ticks + breaks) * steps.solves, 1
    if steps.may_be_exact(query) and query.forcing.is_piecewise_linear() and not query.has_flow:
        return _KRYLOV_SOLVES[0] + breaks * _KRYLOV_SOLVES[1], 1
    needed = 2 * breaks + 4 * query.forcing.fewest_steps(steps.breaks(query))
    # Beyond the former, a stiff run goes on with implicit steps.
    count = max(min(radius * query.t_end, 10 * _CHOSEN_STEPS), _CHOSEN_STEPS, needed)
    return count * steps.solves, 4
