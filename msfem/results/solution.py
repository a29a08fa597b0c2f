"""The result of a run."""

from collections.abc import Iterator
from os import PathLike
from typing import Any

import numpy as np
import skfem

from msfem.arguments import finite_number, real_array
from msfem.arrays import Array
from msfem.exceptions import InputError
from msfem.fem.quadrature import rule
from msfem.lazy import DropsCachesWhenPickled, lazy
from msfem.multiscale.space import CoarseSpace
from msfem.optional import require
from msfem.reduction.reconstruction import BySpecies, Probes, Reconstruction
from msfem.results import plots
from msfem.results.export import SERIES, cell_data, open_series, output_path
from msfem.results.frame import Frame
from msfem.results.inputs import RecordedInputs
from msfem.results.saved_frames import SavedFrames
from msfem.writers.vtk import Grid
from msfem.writers.vtu import VtuWriter


class Solution(DropsCachesWhenPickled):
    """The saved frames of a run. `solution["u"]` is the nodal values at the last one.

    A solution does not change after its run, even if the variables that the problem's functions
    read do.

    Attributes:
        names: The names of the species.
        mesh: The fine mesh.
        dofs: The number of unknowns, all species together.
        steps: The number of steps that were taken.
        space: The `CoarseSpace` that gave the result.
        seconds: The time after the first offline stage, without the writing of frames.

    Examples:
        >>> u = msfem.Species("u", source=2.0, boundary=msfem.Neumann())
        >>> solution = msfem.solve(msfem.Problem(msfem.box((4, 4)), [u]), 1.0, 2, frames=2)
        >>> solution.times
        array([0. , 0.5, 1. ])
        >>> solution["u"].shape, solution.at(0.5).probe([0.3, 0.3])["u"].round(4)
        ((25,), array([1.]))
        >>> solution.write("out/run.pvd")
    """

    def __init__(
        self,
        layout: Reconstruction,
        frames: SavedFrames,
        reaction: Any,
        space: CoarseSpace,
        steps: int,
        seconds: float,
        error: Array | None = None,
        time_error: Array | None = None,
        estimated_error: Array | None = None,
    ) -> None:
        self._layout, self._frames, self._reaction = layout, frames, reaction
        self._inputs = RecordedInputs(layout, reaction, frames)
        self.names = tuple(layout.grids)
        self.mesh, self.dofs, self.steps = layout.fine.mesh, layout.dofs, steps
        self.space, self.seconds = space, seconds
        self._error, self._time_error, self._estimated_error = error, time_error, estimated_error

    def __getitem__(self, name: str) -> Array:
        return self._last[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __repr__(self) -> str:
        frames = f"{len(self.times)} frames to t = {self.times[-1]:g}"
        frames = "steady" if self._layout.is_steady else frames
        return f"<Solution of {', '.join(self.names)}: {self.dofs} unknowns, {frames}>"

    @property
    def times(self) -> Array:
        """The times of the saved frames, t = 0 included. A steady state has only that one."""
        return np.array(self._frames.times)

    def at(self, t: float) -> Frame:
        """Return the frame saved at time `t`."""
        times = self.times
        index = int(np.abs(times - finite_number(t, "t")).argmin())
        if abs(times[index] - t) > 1e-9 * times[-1]:
            raise InputError(
                f"no frame was saved at t = {t:g}; the nearest is {float(times[index])!r}. "
                "Choose from solution.times, or list it in the run's `times`"
            )
        saved = float(times[index]), self._frames[index]
        return Frame(self._layout, *saved, self._reaction, self._inputs)

    @lazy
    def basis(self) -> Any:
        """The scikit-fem basis of the nodal values. Its integrals lack any factor 2πr."""
        return skfem.Basis(self.mesh, self.mesh.elem(), quadrature=rule(self.mesh.elem)[:2])

    @property
    def error(self) -> BySpecies[float]:
        """The estimated error of the run by species, which `accuracy` is held against.

        It is the largest ‖u − u_fine‖ over the frames after t = 0, over the largest ‖u_fine − ū‖.
        """
        return self._by_species(self._error, "error needs a finished run, and not accuracy=None")

    @property
    def time_error(self) -> BySpecies[float]:
        """The estimated error in time by species, in the measure of `error`.

        With `steps` it is no part of `error`, and above twice `accuracy` it gives a warning.
        """
        message = "time_error needs a finished run, and not accuracy=None"
        return self._by_species(self._time_error, message)

    @property
    def estimated_error(self) -> BySpecies[float]:
        """The relative L² distance to a richer space at the end; or `error`, if that misses.

        With `estimate="mesh"`, it is the estimated relative L² error of the fine mesh itself.
        """
        return self._by_species(
            self._estimated_error,
            "estimated_error needs msfem.solve(..., estimate=True), or 'mesh'",
        )

    def probe(self, points: Any, times: Any = None) -> BySpecies[Array]:
        """Return the values of each species at points of shape `(dim, n)`.

        Args:
            times: Those of saved frames, for values of shape `(times, n)`. None gives the last
                frame's, `(n,)`. A run saves the frames that its own `times` list.
        """
        if times is None:
            return self._last.probe(points)
        if (listed := real_array(times, "times")).ndim != 1:
            raise InputError(f"times must be a list of times, not {times!r}")
        layout, frames = self._layout, map(self.at, listed.tolist())
        probes = Probes(layout, layout.locator.locate_all(points))
        values = np.array([probes.values(layout, each.time, each.coefficients) for each in frames])
        return BySpecies(zip(self.names, values.swapaxes(0, 1), strict=True))

    def flux(self, part: str) -> BySpecies[float]:
        """Return the amount per time of each species that leaves through a named part at the end.

        A part within the domain that has no condition gives what crosses it: along its orientation
        if it has one, outwards if it is closed, and else along the axis nearest to its normal.
        """
        return self._last.flux(part)

    def budget(self) -> BySpecies[dict[str, float]]:
        """Return each species' amounts per time at the end: storage = source + reaction − outflows.

        `"storage"` is the rate of change of `mass`. `"source"` includes what a flow brings or
        takes within the domain, as through wells, and `"reaction"` what a `form` does. Each part of
        the boundary has its outflow under its name, and what has no name is `"unnamed"`. Where
        parts overlap, a facet counts for the one whose condition holds there, or else the first.

        Examples:
            >>> u = msfem.Species("u", source=3.0, boundary={"left": msfem.Dirichlet(0.0)})
            >>> budget = msfem.steady(msfem.Problem(msfem.box((8,)), [u])).budget()["u"]
            >>> {term: round(rate, 6) + 0 for term, rate in budget.items()}
            {'storage': 0.0, 'source': 3.0, 'reaction': 0.0, 'left': 3.0, 'right': 0.0}
        """
        return self._last.budget()

    def darcy_velocity(self, name: str) -> Any:
        """Return −κ∇p of the species `name` at the end, as a `velocity` on the same mesh.

        Its fluxes balance at every fine node; after a multiscale space, that costs a fine solve.
        Water that leaves through a well takes its concentration along. Water that enters there is
        clean, unless the carried species has a source.
        """
        return self._last.darcy_velocity(name)

    def write(self, path: str | PathLike[str]) -> None:
        """Write all frames as `.pvd`, `.xdmf` or `.gif`, or the last as `.vtu`; makes folders."""
        file = output_path(path, "path", [*SERIES, ".vtu", ".gif"])
        if file.suffix.lower() == ".gif":
            plots.animate(self.at, self.times, file)
            return
        if file.suffix.lower() == ".vtu":
            VtuWriter(Grid.of(self.mesh)).write(file, self._last, cell_data(self._last))
            return
        series = open_series(file, self.mesh)
        for frame in map(self.at, self.times):
            series.add(frame.time, frame, cell_data(frame))
        series.publish()

    def plot(self, path: str | PathLike[str] | None = None, *, t: float | None = None) -> Any:
        """Return a Matplotlib figure of each species and its diffusion, saved if `path` is given.

        Args:
            path: An image file.
            t: The time of a saved frame; None for the last.
        """
        return plots.plot(self._last if t is None else self.at(t), path)

    def to_pyvista(self, t: float | None = None) -> Any:
        """Return a PyVista grid of the frame at time `t`, or of the last."""
        frame = self._last if t is None else self.at(t)
        mesh = Grid.of(self.mesh).to_meshio(frame, cell_data(frame))
        return require("pyvista", "to_pyvista").from_meshio(mesh)

    def _by_species(self, values: Array | None, complaint: str) -> BySpecies[float]:
        if values is None:
            raise InputError(complaint)
        return BySpecies(zip(self.names, values.tolist(), strict=True))

    @lazy
    def _last(self) -> Frame:
        return self.at(self.times[-1])
