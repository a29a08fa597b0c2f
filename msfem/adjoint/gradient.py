"""The result of `Model.gradient`."""

from functools import partial
from os import PathLike
from typing import Any

import numpy as np

from msfem.adjoint import coefficients as of
from msfem.adjoint.sensitivities import Sensitivities
from msfem.adjoint.sweep import sensitivities
from msfem.arrays import Array
from msfem.exceptions import InputError
from msfem.fem.tensors import diagonal
from msfem.problem.coefficients import depends_on_time
from msfem.problem.flow import Dispersion
from msfem.problem.nonlinear import scale_of
from msfem.reduction.reconstruction import BySpecies
from msfem.results.export import output_path
from msfem.results.observations import Readings
from msfem.results.solution import Solution
from msfem.threads import one_blas_thread
from msfem.timestepping.integrate import FinishedRun
from msfem.writers.vtk import Grid
from msfem.writers.vtu import VtuWriter

_ARGUMENTS = "diffusion", "capacity", "source"


class _Derivatives(BySpecies[Any]):
    """A dict that raises the error which stands in the place of a derivative."""

    def __getitem__(self, name: str) -> Any:
        if isinstance(found := super().__getitem__(name), InputError):
            raise found
        return found


class Gradient:
    """The misfit of a run, and its derivatives by each species' coefficients.

    A derivative is shaped as its coefficient was given: a number, a raster, a flat array, a dict by
    subdomain, a `Diagonal`, a `Tensor` or a `Dispersion`. That by a function is by a constant added
    to it in each fine cell, or at each node for initial values. That by `PointSources` is by their
    rates, and a list of sources gives a list with the wells last. That by a `Nonlinear` is by
    its scale, and `capacity` holds that by a storage.

    Attributes:
        misfit: ½ Σ ((u − value) / noise)².
        diffusion: By species name, as are `capacity`, `source` and `initial`.
        solution: The run.

    Examples:
        >>> u = msfem.Species("u", source=2.0, boundary={})  # so u = 2 t
        >>> model = msfem.discretize(msfem.Problem(msfem.box((4, 4)), [u]))
        >>> found = model.gradient(msfem.Observations([0.5, 0.5], [3.0], {"u": [[5.0]]}))
        >>> [round(each["u"], 6) for each in (found.initial, found.source, found.capacity)]
        [1.0, 3.0, -6.0]
        >>> found.write("out/gradient.vtu")
    """

    def __init__(self, misfit: float, found: Sensitivities, solution: Solution) -> None:
        self.misfit, self.solution = misfit, solution
        self.diffusion, self.capacity, self.source, self.initial = (
            _Derivatives() for _ in range(4)
        )
        self._at_nodes, self._in_cells = dict[str, Array](), dict[str, Array]()
        for s in range(len(found.loads)):
            self._add(found, s)

    @classmethod
    def of(cls, run: FinishedRun, readings: Readings, solution: Solution) -> "Gradient":
        """Return the gradient of a finished run."""
        with one_blas_thread():
            return cls(*sensitivities(run, readings), solution)

    def __repr__(self) -> str:
        return f"<Gradient of a misfit of {self.misfit:.6g}>"

    def write(self, path: str | PathLike[str]) -> None:
        """Write a `.vtu` file with the derivatives by the value in each fine cell or node.

        `d_log_diffusion_u` is that by the logarithm of the diffusion of u, which is the map to look
        at where κ spans decades.
        """
        writer = VtuWriter(Grid.of(self.solution.mesh))
        writer.write(output_path(path, "path", [".vtu"]), self._at_nodes, self._in_cells)

    def _add(self, found: Sensitivities, s: int) -> None:
        galerkin, query, initial = (
            found.system.model.species[s],
            found.system.query,
            found.initial[s],
        )
        grid, equation, stated = galerkin.grid, query.equations[s], query.stated[s]
        name, species = equation.name, equation.species
        padded = np.pad(found.loads[s], (0, len(galerkin.loads) - galerkin.size))
        field = galerkin.basis.expand(grid, padded)
        of_mass = of.by_weight(grid, found.masses[s].entries())
        given = {argument: scale_of(getattr(species, argument)) for argument in _ARGUMENTS}
        if s in query.laws.storages:
            of_mass = partial(_by_storage, found, s, of_mass)
            given["capacity"] = species.storage.scale
        by_cell = {
            "diffusion": partial(found.scales.by_diffusion, s)
            if s in query.laws.diffusions
            else of.by_diffusion(grid, found.stiffnesses[s].entries()),
            "capacity": of.by_capacity(equation, of_mass, stated, initial),
            "source": of.by_source(grid, field),
        }
        # The term is then another function of the diffusion at each time.
        moves = depends_on_time(species.velocity)
        is_fitted = equation.fine.scheme.keeps_bounds and species.velocity is not None
        is_dispersed = moves and isinstance(given["diffusion"], Dispersion)
        if is_dispersed or (is_fitted and (moves or equation.diffusion_varies)):
            del by_cell["diffusion"]
            self.diffusion[name] = InputError(
                f"gradient has no derivative by the {species.label('diffusion')} if it is a "
                "Dispersion whose velocity varies in time, or if either varies under "
                "monotone=True; `fit` needs none"
            )
        wells = equation.wells.at_points(field) if equation.wells else None
        for argument, own in by_cell.items():
            derivative = of.shaped(equation, given[argument], own, wells)
            getattr(self, argument)[name] = derivative
            self._in_cells[f"d_{argument}_{name}"] = own(of.ONE)
        if "diffusion" in by_cell and not equation.diffusion_varies:
            self._in_cells[f"d_log_diffusion_{name}"] = by_cell["diffusion"](equation.diffusion)
        means = diagonal(equation.diffusion).mean(axis=(0, 2))
        self._in_cells[f"diffusion_{name}"] = np.broadcast_to(means, equation.fine.cell_count)
        self.initial[name] = of.shaped_initial(equation, stated, initial)
        self._at_nodes[f"d_initial_{name}"] = initial


def _by_storage(found: Sensitivities, s: int, of_mass: of.ByCell, change: Array) -> Array:
    """Return that of the amounts, and that of M, by which the initial values are projected."""
    return found.scales.by_storage(s, change) + found.system.query.laws.slopes[s] * of_mass(change)
