"""The basis functions on the skeleton, which is the union of the coarse cells' interfaces.

The entities are taken from vertices up to faces. On each, the samples are regressed on their
coefficients on the entities that bound it. The fit continues the functions of those into this one.
The entity's own functions are the leading singular vectors of the residual, in the energy of the
harmonic extension.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from msfem.arrays import Array, add_block
from msfem.multiscale.adapted.entities import LIFT, EntityNodes, InterfaceEntities
from msfem.multiscale.adapted.range_finder import ByCell
from msfem.multiscale.adapted.samples import Samples
from msfem.multiscale.workers import Workers

# Weak regressors would get huge coefficients, and the functions would cancel to rounding noise at a
# contrast of 1e9. This costs 1% more functions at a tight tolerance, and so does not fall with it.
_DAMPING = 3e-3


class EntityFunctions(NamedTuple):
    """The functions that do not vanish on one entity, at its nodes."""

    continued: Array  # the functions of its bounds in their order, (nodes, m)
    own: Array  # each of energy 1, (nodes, k)
    duals: Array  # from a field less its continued part to the coefficients of `own`, (k, nodes)


class Skeleton:
    """The functions of the entities so far. Each entity takes the samples of its first cell.

    Args:
        further: More samples on the interface of each cell: the space's snapshots.
        earlier: The functions for fewer of those. An entity keeps its own if they hold these too.

    Attributes:
        snapshots: The local snapshots of the cells so far, with the further samples.
        functions: Those of the entities so far, by number.
    """

    def __init__(
        self,
        entities: InterfaceEntities,
        further: Sequence[Samples],
        tolerance: float,
        workers: Workers,
        earlier: Mapping[int, EntityFunctions],
    ) -> None:
        self._entities, self._further, self._earlier = entities, further, earlier
        self._tolerance, self._workers = tolerance, workers
        self.snapshots: ByCell = {}
        self.functions: dict[int, EntityFunctions] = {}
        # By cell and entity, the coefficients of that cell's samples.
        self._coefficients: dict[int, dict[int, Array]] = {}

    def grow(self, snapshots: ByCell) -> list[int]:
        """Add the snapshots of more cells, and return the cells that this makes complete.

        A cell is complete once it and all its neighbours have snapshots. The functions on its
        interface are then known.
        """
        entities, new, known = self._entities, list(snapshots), self.snapshots
        for cell, own in snapshots.items():
            known[cell] = own._replace(interface=own.interface.beside(self._further[cell]))
            self._coefficients[cell] = {LIFT: known[cell].interface.amplitudes}
        nearby = (cell for cell in new + entities.around(new) if cell in known)
        complete = [cell for cell in nearby if known.keys() >= {*entities.around([cell])}]
        due = {entity.number for cell in complete for entity in entities.of_cell[cell]}
        tasks = defaultdict[int, dict[int, set[int]]](lambda: defaultdict(set))
        for number in sorted(due - self.functions.keys()):
            tasks[entities.ranks[number]][entities.holders[number][0]].add(number)
        for _, by_cell in sorted(tasks.items()):
            for made in self._workers.map(self._make, by_cell, by_cell.values(), label=None):
                self.functions |= made
        return complete

    def has_changed(self, cell: int) -> bool:
        """Return whether any function on a complete cell's interface is not an `earlier` one."""
        numbers = [each.number for each in self._entities.of_cell[cell]]
        return not (self._earlier and all(map(self._is_kept, numbers)))

    def on_interface(self, cell: int) -> Array:
        """Return the functions on a complete cell's interface, entity by entity, then the lifts."""
        entities, interface = self._entities.of_cell[cell], self.snapshots[cell].interface
        counts = {each.number: self.functions[each.number].own.shape[1] for each in entities}
        counts[LIFT] = len(interface.amplitudes)
        columns = dict(zip(counts, _ranges(list(counts.values())), strict=True))
        values = np.zeros((len(interface.values), sum(counts.values())))
        for number, rows, members in entities:
            functions, bounds = self.functions[number], self._entities.bounds[number]
            at = np.concatenate([columns[each] for each in (*bounds, number)])
            values[np.ix_(rows, at)] = np.hstack([functions.continued, functions.own])[members]
        return values

    def numbers(self) -> list[Array]:
        """Return the numbers of the functions on each cell's interface, once all are complete."""
        own = _ranges([self.functions[number].own.shape[1] for number in sorted(self.functions)])
        return [
            np.concatenate([np.arange(0), *(own[entity.number] for entity in entities)])
            for entities in self._entities.of_cell
        ]

    def _is_kept(self, number: int) -> bool:
        return number == LIFT or self.functions[number] is self._earlier.get(number)

    def _make(self, cell: int, numbers: set[int]) -> dict[int, EntityFunctions]:
        """Return the functions of some entities of a cell, whose bounds have theirs."""
        entities, known = self._entities, self._coefficients[cell]
        in_order = sorted(entities.of_cell[cell], key=lambda each: entities.ranks[each.number])
        needed = {bound for number in numbers for bound in entities.bounds[number]}
        for entity in in_order:
            if entity.number in needed and entity.number not in known:
                continued, _, duals = self.functions[entity.number]
                values, bounding = self._samples(cell, entity)
                known[entity.number] = duals @ (values - continued @ bounding)
        return {each.number: self._fit(cell, each) for each in in_order if each.number in numbers}

    def _samples(self, cell: int, entity: EntityNodes) -> tuple[Array, Array]:
        """Return a cell's samples on an entity, and their coefficients on its bounds."""
        interface, known = self.snapshots[cell].interface.values, self._coefficients[cell]
        values = np.empty((self._entities.sizes[entity.number], interface.shape[1]))
        values[entity.members] = interface[entity.rows]
        bounding = [known[number] for number in self._entities.bounds[entity.number]]
        return values, np.vstack([values[:0], *bounding])

    def _fit(self, cell: int, entity: EntityNodes) -> EntityFunctions:
        values, bounding = self._samples(cell, entity)
        bounds, root = self._entities.bounds[entity.number], _root(self._energy(entity.number))
        if (old := self._earlier.get(entity.number)) and all(map(self._is_kept, bounds)):
            first = values.shape[1] - self._further[cell].values.shape[1]
            rest = (values - old.continued @ bounding)[:, first:]
            missed = root @ (rest - old.own @ (old.duals @ rest))
            if not (np.linalg.svd(missed, compute_uv=False) > self._tolerance).any():
                return old
        modes = len(self._coefficients[cell][LIFT]) * (LIFT in bounds)
        continued = _regression(values, bounding, modes)
        rest = values - continued @ bounding
        left, sizes, right = np.linalg.svd(root @ rest, full_matrices=False)
        kept = sizes > max(self._tolerance, 1e-13 * sizes[0])  # and above the rounding
        own = rest @ (right[kept].T / sizes[kept])
        return EntityFunctions(continued, own, left[:, kept].T @ root)

    def _energy(self, number: int) -> Array:
        """Return the energy matrix of the harmonic extension of values on one entity alone."""
        total = np.zeros((self._entities.sizes[number],) * 2)
        for cell in self._entities.holders[number]:
            pairs = zip(self._entities.of_cell[cell], self.snapshots[cell].energies, strict=True)
            members, energy = next((own.members, e) for own, e in pairs if own.number == number)
            add_block(energy, members, total)
        return (total + total.T) / 2


def _ranges(counts: Sequence[int]) -> list[Array]:
    """Return successive numbers from zero, in parts of these lengths."""
    return [np.arange(*span) for span in pairwise(np.cumsum([0, *counts]))]


def _regression(values: Array, regressors: Array, exact: int) -> Array:
    """Return F that minimises ‖F · regressors − values‖² + ‖damping · F‖² (ridge regression).

    The last `exact` regressors are amplitudes of Dirichlet data. They have another unit, and are
    hardly damped.
    """
    count = len(regressors)
    damping = np.full(count, _DAMPING)
    norms = np.linalg.norm(regressors[count - exact :], axis=1)
    damping[count - exact :] = np.where(norms > 0, 1e-9 * norms, 1.0)
    q, r = np.linalg.qr(np.vstack([regressors.T, np.diag(damping)]))
    return np.linalg.solve(r, (values @ q[: values.shape[1]]).T).T


def _root(energy: Array) -> Array:
    """Return R with RᵀR = `energy`; or = |`energy`|, if convection has made that indefinite."""
    try:
        return np.linalg.cholesky(energy).T
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(energy)
        return (vectors * np.sqrt(np.maximum(np.abs(values), 1e-16 * np.abs(values).max()))).T
