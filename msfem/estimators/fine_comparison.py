"""The error of a multiscale space under a law, from the same steps on the fine mesh."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from msfem.arrays import Array, relative
from msfem.estimators.estimator import ErrorEstimate, Estimator
from msfem.estimators.measure import lumped_moments, reference_norm
from msfem.estimators.time_error import TimeError
from msfem.fem.breaks import Breaks
from msfem.fem.query import Query
from msfem.multiscale.fine_space import FineSpace
from msfem.multiscale.grid import coarse_grids
from msfem.multiscale.workers import Workers
from msfem.reduction.fine_matrices import FineMatrices
from msfem.reduction.quasilinear import system_of
from msfem.reduction.reconstruction import Reconstruction
from msfem.reduction.reduced_model import ReducedModel
from msfem.reduction.reduced_system import ReducedSystem
from msfem.timestepping.controller import State, StepController
from msfem.timestepping.fixed import TimeSteps
from msfem.timestepping.integrate import frames_of

_SNAPSHOTS = 8


def on_fine_mesh(
    query: Query, controller: StepController, breaks: Breaks
) -> tuple[Reconstruction, Iterator[Array]]:
    """Return the frames after t = 0 of a run on the fine mesh, and the map to their values."""
    space, workers = FineSpace(), Workers(progress=False)
    times = np.union1d(controller.scan_times(), breaks.samples(query.t_end))
    pairs = zip(query.equations, query.offsets, strict=True)
    equations = [each.scanned(times, offset) for each, offset in pairs]
    grids = coarse_grids(equations, space.cell_counts(equations[0].fine), workers)
    model = ReducedModel.build(grids, space, None, workers, list(map(FineMatrices, grids)))
    if controller.is_steady:
        system = controller.system(model, query)
    else:
        system = system_of(model, query, controller.accuracy, breaks)
    return system.reconstruction, frames_of(system, controller, system.projected(query.start))


class FineComparison(Estimator):
    """Measures the error itself, where no linearisation about the run would hold.

    That is so for a storage law, which may be flat or steep, and on the way to a steady state.
    """

    def __init__(self, system: ReducedSystem, controller: StepController, accuracy: float) -> None:
        self._system, self._controller, self._accuracy = system, controller, accuracy
        self._states = list[Array]()

    def estimate(self, frames: Sequence[Array], last: State) -> ErrorEstimate:
        system, controller, ours = self._system, self._controller, self._system.reconstruction
        fields, exact = on_fine_mesh(system.query, controller.repeated(last), system.breaks)
        first, sizes, misses = int(not controller.is_steady), [], []
        for number, coefficients in enumerate(exact, first):
            v = fields.expand(coefficients)
            sizes.append(lumped_moments(ours.partition, v))
            misses.append(lumped_moments(ours.partition, v - ours.expand(frames[number]))[:, 1])
            if (len(frames) - 1 - number) % -(-len(frames) // _SNAPSHOTS) == 0:
                self._states.append(v)
        initial = lumped_moments(ours.partition, system.query.start)[..., None]
        spread = reference_norm(initial, np.stack(sizes, axis=2))
        in_space = relative(np.sqrt(np.max(misses, axis=0)), spread)
        if not isinstance(controller, TimeSteps):
            return ErrorEstimate(in_space, 0 * in_space)
        in_time = TimeError(system, controller, frames).estimate(last, self._accuracy)
        return ErrorEstimate(in_space, *in_time)

    def corrected_states(self) -> Iterable[Array]:
        return self._states
