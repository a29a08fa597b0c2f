"""Pictures of frames."""

from os import PathLike
from typing import Any

import numpy as np

from msfem.arrays import Array
from msfem.results.canvas import Canvas
from msfem.results.export import cell_data, output_path
from msfem.results.frame import Frame

_IMAGES = (".png", ".jpg", ".pdf", ".svg")


def plot(frame: Frame, path: str | PathLike[str] | None) -> Any:
    """A row per species: its diffusion, and its values."""
    canvas = Canvas(frame.layout)
    figure = new_figure(path)
    for name, (left, right) in zip(frame, canvas.panels(figure, len(frame), 2), strict=True):
        draw_diffusion(canvas, left, frame, name)
        canvas.draw(right, frame[name], f"{name} at t = {frame.time:.4g}")
    return save(figure, path)


def draw_diffusion(canvas: Canvas, axes: Any, frame: Frame, name: str) -> None:
    """κ on a logarithmic scale; of a `Diagonal`, the geometric mean."""
    from matplotlib.colors import LogNorm

    values = cell_data(frame)[f"diffusion_{name}"]
    if values.ndim == 2:
        values = np.exp(np.log(values[:, : frame.layout.fine.dim]).mean(axis=1))
    norm = LogNorm() if np.ptp(values) > 0 else None
    canvas.draw(axes, values, f"diffusion of {name}", on_cells=True, norm=norm, cmap="cividis")


def shared_scale(fields: list[Array]) -> Any:
    """One colour scale for several fields."""
    from matplotlib.colors import Normalize

    return Normalize(min(field.min() for field in fields), max(field.max() for field in fields))


def new_figure(path: str | PathLike[str] | None) -> Any:
    """A figure that pyplot shows, or, if it is bound for a file, one that needs no screen."""
    if path is None:
        from matplotlib import pyplot

        return pyplot.figure(layout="constrained")
    from matplotlib.figure import Figure

    output_path(path, "path", _IMAGES)
    return Figure(layout="constrained")


def save(figure: Any, path: str | PathLike[str] | None) -> Any:
    """Save the figure if there is a path, and return it."""
    if path is not None:
        figure.savefig(output_path(path, "path", _IMAGES), dpi=110)
    return figure
