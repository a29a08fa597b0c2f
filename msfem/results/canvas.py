"""Drawing a field of any mesh on Matplotlib axes."""

from typing import Any

import numpy as np

from msfem.arrays import Array
from msfem.results.frame import Layout

_PIXELS = 560
_PANEL_INCHES = 3.4


class Canvas:
    """Samples fields on a grid of pixels; in 3D, on the middle plane across the thinnest axis."""

    def __init__(self, layout: Layout) -> None:
        fine = layout.fine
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
        figure.set_size_inches(columns * (width + 1.3), rows * (width * self._aspect + 0.7))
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
        axes.set(xlabel="xyz"[self._plane[0]], ylabel="xyz"[self._plane[1]])
        axes.set_title(title, parse_math=False)
        axes.figure.colorbar(image, ax=axes, shrink=0.85)
