"""The result of a run."""

from collections.abc import Iterator
from os import PathLike
from typing import Any

import numpy as np
import skfem

from msfem.arguments import finite_number
from msfem.arrays import Array
from msfem.exceptions import InputError
from msfem.fine.quadrature import rule
from msfem.lazy import TravelsLight, lazy
from msfem.optional import require
from msfem.projection.layout import BySpecies, Layout
from msfem.results import plots
from msfem.results.export import SERIES, cell_data, open_series, output_path
from msfem.results.frame import Frame
from msfem.results.saved_frames import SavedFrames
from msfem.writers.vtk import Grid, write_vtu


class Solution(TravelsLight):
    """The saved frames of a run. `solution["u"]` is the nodal values at the last one.

    Attributes:
        names: The names of the species.
        mesh: The fine mesh.
        dofs: The number of unknowns, all species together.
        steps: The number of steps that were taken.
        seconds: The time that stepping took, without the offline stage and the writing of frames.
    """

    def __init__(
        self, layout: Layout, store: SavedFrames, reaction: Any, steps: int, seconds: float
    ) -> None:
        self._layout, self._store, self._reaction = layout, store, reaction
        self.names = tuple(layout.grids)
        self.mesh, self.dofs, self.steps = layout.fine.mesh, layout.dofs, steps
        self.seconds = seconds
        self._estimated_error: BySpecies[float] | None = None

    def __getitem__(self, name: str) -> Array:
        return self._last[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __repr__(self) -> str:
        frames = f"{len(self.times)} frames to t = {self.times[-1]:g}"
        return f"<Solution of {', '.join(self.names)}: {self.dofs} unknowns, {frames}>"

    @property
    def times(self) -> Array:
        """The times of the saved frames, t = 0 included."""
        return np.array(self._store.times)

    def at(self, t: float) -> Frame:
        """The frame saved at time `t`."""
        times = self.times
        index = int(np.abs(times - finite_number(t, "t")).argmin())
        if abs(times[index] - t) > 1e-9 * times[-1]:
            raise InputError(
                f"no frame was saved at t = {t:g}; the nearest is {float(times[index])!r}. "
                "Choose from solution.times, or solve with more frames"
            )
        return Frame(self._layout, float(times[index]), self._store[index], self._reaction)

    @lazy
    def basis(self) -> Any:
        """The scikit-fem basis of the nodal values."""
        return skfem.Basis(self.mesh, self.mesh.elem(), quadrature=rule(self.mesh.elem)[:2])

    @property
    def estimated_error(self) -> BySpecies[float]:
        """The estimated relative L² distance to the fine solution, by species."""
        if self._estimated_error is None:
            raise InputError("estimated_error needs msfem.solve(..., estimate=True)")
        return self._estimated_error

    def probe(self, points: Any) -> BySpecies[Array]:
        """The last frame's values of each species at points of shape `(dim, n)`."""
        return self._last.probe(points)

    def write(self, path: str | PathLike[str]) -> None:
        """Write all frames as `.pvd`, `.xdmf` or `.gif`, or the last as `.vtu`; makes folders."""
        file = output_path(path, "path", [*SERIES, ".vtu", ".gif"])
        if file.suffix.lower() == ".gif":
            plots.animate(self.at, self.times, file)
            return
        if file.suffix.lower() == ".vtu":
            write_vtu(file, Grid.of(self.mesh), self._last, cell_data(self._last))
            return
        series = open_series(file, self.mesh)
        for frame in map(self.at, self.times):
            series.add(frame.time, frame, cell_data(frame))
        series.publish()

    def plot(self, path: str | PathLike[str] | None = None, *, t: float | None = None) -> Any:
        """A Matplotlib figure of each species beside its diffusion, saved if `path` is given.

        Args:
            path: An image file.
            t: The time of a saved frame; None for the last.
        """
        return plots.plot(self._last if t is None else self.at(t), path)

    def to_pyvista(self, t: float | None = None) -> Any:
        """A PyVista grid of the frame at time `t`, or of the last."""
        frame = self._last if t is None else self.at(t)
        mesh = Grid.of(self.mesh).to_meshio(frame, cell_data(frame))
        return require("pyvista", "to_pyvista").from_meshio(mesh)

    @lazy
    def _last(self) -> Frame:
        return self.at(self.times[-1])
