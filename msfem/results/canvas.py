"""Drawing a field of any mesh on Matplotlib axes."""

from importlib.util import find_spec
from typing import Any, TypeAlias

import numpy as np

from msfem.arrays import Array
from msfem.optional import require
from msfem.reduction.reconstruction import Reconstruction
from msfem.writers.vtk import Grid

_PIXELS = 560
_PANEL_INCHES = 3.4


class Line:
    """Draws the fields of a 1D mesh as curves."""

    def __init__(self, layout: Reconstruction) -> None:
        fine = layout.fine
        self._cells = np.argsort(fine.centres[0])
        ends = fine.mesh.t[:, self._cells]
        self._nodes = np.take_along_axis(ends, fine.mesh.p[0, ends].argsort(axis=0), axis=0).T
        x = fine.mesh.p[0, self._nodes]
        # NaN breaks the curve where the mesh has a gap.
        self._gaps = 2 * (1 + np.flatnonzero(x[1:, 0] > x[:-1, 1]))
        self._x, self._label = np.insert(x, self._gaps, np.nan), _axis_names(layout)[0]

    def panels(self, figure: Any, rows: int, columns: int) -> Array:
        """Size the figure, and fill it with axes of shape `(rows, columns)`."""
        figure.set_size_inches(columns * (_PANEL_INCHES + 1.2), rows * _PANEL_INCHES)
        return figure.subplots(rows, columns, squeeze=False)

    def draw(
        self, axes: Any, values: Array, title: str, on_cells: bool = False, **style: Any
    ) -> None:
        """Draw nodal or cell values; a `norm` in `style` gives the scale and its limits."""
        from matplotlib.colors import LogNorm

        at_ends = np.repeat(values[self._cells], 2) if on_cells else values[self._nodes]
        axes.plot(self._x, np.insert(at_ends.astype(float), self._gaps, np.nan))
        if isinstance(norm := style.get("norm"), LogNorm):
            axes.set_yscale("log")
        elif norm is not None and norm.scaled():
            axes.update_datalim([(self._x[0], norm.vmin), (self._x[0], norm.vmax)])
        axes.set_xlabel(self._label)
        axes.set_title(title, parse_math=False)


class Plane:
    """Samples fields on a grid of pixels; in 3D, on the middle plane across the thinnest axis."""

    def __init__(self, layout: Reconstruction) -> None:
        fine, self._names = layout.fine, _axis_names(layout)
        extent = fine.upper - fine.lower
        self._plane = np.sort(np.argsort(-extent, kind="stable")[:2])
        self._limits = np.column_stack([fine.lower, fine.upper])[self._plane]
        ticks = [a + (np.arange(_PIXELS) + 0.5) / _PIXELS * (b - a) for a, b in self._limits]
        points = np.tile((fine.lower + extent * 0.5001)[:, None], _PIXELS**2)
        points[self._plane] = np.reshape(np.meshgrid(*ticks), (2, -1))
        self._located = layout.locator.locate(points)
        self._aspect = float(np.clip(np.divide(*extent[self._plane][::-1]), 0.2, 5))

    def panels(self, figure: Any, rows: int, columns: int) -> Array:
        """Size the figure, and fill it with axes of shape `(rows, columns)`."""
        width = _PANEL_INCHES / np.sqrt(self._aspect)
        figure.set_size_inches(columns * (width + 1.55), rows * (width * self._aspect + 0.7))
        return figure.subplots(rows, columns, squeeze=False)

    def draw(
        self, axes: Any, values: Array, title: str, on_cells: bool = False, **style: Any
    ) -> None:
        """Draw nodal or cell values with a colour bar; `style` may give `norm` and `cmap`."""
        cells = self._located.cells
        pixels = values[cells] if on_cells else self._located.interpolate(values)
        image = axes.imshow(
            np.where(cells < 0, np.nan, pixels).reshape(_PIXELS, _PIXELS),
            origin="lower",
            extent=self._limits.ravel(),
            aspect="auto",
            **style,
        )
        axes.set_box_aspect(self._aspect)
        axes.set(xlabel=self._names[self._plane[0]], ylabel=self._names[self._plane[1]])
        axes.set_title(title, parse_math=False)
        axes.figure.colorbar(image, ax=axes, shrink=0.85)


class Cutaway:
    """A 3D mesh with its nearest corner cut away.

    PyVista extracts the surface and Matplotlib draws it, so neither a screen nor OpenGL is needed.
    """

    def __init__(self, layout: Reconstruction) -> None:
        fine = self._fine = layout.fine
        numbers = {"node": np.arange(fine.node_count)}, {"cell": np.arange(fine.cell_count)}
        grid = require("pyvista", "a 3D picture").from_meshio(
            Grid.of(fine.mesh).to_meshio(*numbers)
        )
        near = (np.transpose(fine.centres) > (fine.lower + fine.upper) / 2).all(axis=1)
        surface = grid.extract_cells(np.flatnonzero(~near)).extract_surface(algorithm=None)
        self._nodes = np.asarray(surface.point_data["node"], dtype=int)[surface.regular_faces]
        self._cells = np.asarray(surface.cell_data["cell"], dtype=int)
        self._light = 0.7 + 0.3 * np.abs(surface.cell_normals @ [0.25, 0.6, 1.0]).clip(max=1)

    def panels(self, figure: Any, rows: int, columns: int) -> Array:
        """Size the figure, and fill it with axes of shape `(rows, columns)`."""
        figure.set_size_inches(columns * (_PANEL_INCHES + 1.8), rows * (_PANEL_INCHES + 0.8))
        return figure.subplots(rows, columns, squeeze=False, subplot_kw={"projection": "3d"})

    def draw(
        self, axes: Any, values: Array, title: str, on_cells: bool = False, **style: Any
    ) -> None:
        """Draw nodal or cell values with a colour bar; `style` may give `norm` and `cmap`."""
        from matplotlib.cm import ScalarMappable
        from matplotlib.ticker import MaxNLocator, NullLocator
        from mpl_toolkits.mplot3d.art3d import Poly3DCollection

        fine, scale = self._fine, ScalarMappable(**style)
        scale.set_array(values)
        scale.autoscale_None()
        colours = scale.to_rgba(
            values[self._cells] if on_cells else values[self._nodes].mean(axis=1)
        )
        colours[:, :3] *= self._light[:, None]
        faces = Poly3DCollection(fine.mesh.p.T[self._nodes], facecolors=colours, antialiased=False)
        axes.add_collection3d(faces)
        extents = fine.upper - fine.lower
        for name, low, high in zip("xyz", fine.lower, fine.upper, strict=True):
            axis, is_thin = getattr(axes, f"{name}axis"), high - low < extents.max() / 6
            axes.set(**{f"{name}lim": (low, high)})
            axis.set_label_text(name)
            axis.labelpad = -14 if is_thin else 2 + 2.5 * len(f"{high:g}")
            # The ticks of a thin axis would overlap, as would the last ones of x and y.
            ticks = MaxNLocator(4, steps=[1, 2, 5], prune="upper" if name == "x" else None)
            axis.set_major_locator(NullLocator() if is_thin else ticks)
        axes.set_box_aspect(extents, zoom=0.9)
        axes.view_init(elev=28, azim=40)
        axes.set_title(title, parse_math=False)
        axes.figure.colorbar(scale, ax=axes, shrink=0.7)


Canvas: TypeAlias = Line | Plane | Cutaway


def canvas_for(layout: Reconstruction) -> Canvas:
    """Return curves in 1D, a cutaway in 3D if PyVista is installed, and else a plane."""
    if layout.fine.dim == 1:
        return Line(layout)
    return Cutaway(layout) if layout.fine.dim == 3 and find_spec("pyvista") else Plane(layout)


def _axis_names(layout: Reconstruction) -> str:
    return "rz" if layout.fine.axisymmetric else "xyz"
