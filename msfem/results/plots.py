"""Pictures of frames."""

from collections.abc import Callable, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from msfem.arrays import Array
from msfem.fem.tensors import diagonal
from msfem.problem.flow import DarcyVelocity
from msfem.results.canvas import Canvas, canvas_for
from msfem.results.export import output_path
from msfem.results.frame import Frame, coefficients_of
from msfem.writers.atomic import buffered

_IMAGES = (".png", ".jpg", ".pdf", ".svg")


def plot(frame: Frame, path: str | PathLike[str] | None) -> Any:
    """A row per species: its medium, and its values."""
    canvas = canvas_for(frame.layout)
    figure = new_figure(path)
    for name, (left, right) in zip(frame, canvas.panels(figure, len(frame), 2), strict=True):
        _draw_medium(canvas, left, frame, name)
        canvas.draw(right, frame[name], _title(frame, name))
    return save(figure, path)


def _title(frame: Frame, name: str) -> str:
    return f"steady {name}" if frame.layout.is_steady else f"{name} at t = {frame.time:.4g}"


def _draw_medium(canvas: Canvas, axes: Any, frame: Frame, name: str) -> None:
    """κ, or the geometric mean of its diagonal; under a Darcy velocity, the speed."""
    from matplotlib.colors import LogNorm

    equation = frame.layout.grids[name].equation
    diffusion, velocity = coefficients_of(frame, name)
    along, title = diagonal(diffusion).mean(axis=2), f"diffusion of {name}"
    values = (along ** (1 / len(along))).prod(axis=0)
    if isinstance(equation.species.velocity, DarcyVelocity) and velocity is not None:
        values, title = np.linalg.norm(velocity.mean(axis=2), axis=0), "speed of the flow"
        values = np.maximum(values, 1e-6 * values.max())
    values = np.broadcast_to(values, frame.layout.fine.cell_count)
    if values.min() >= values.max() * (1 - 1e-6):  # a colour scale would show only rounding
        values = np.full_like(values, values.max())
    norm = LogNorm() if 0 < values.min() < values.max() else None
    canvas.draw(axes, values, title, on_cells=True, norm=norm, cmap="cividis")


def animate(frame_at: Callable[[float], Frame], times: Array, path: Path) -> None:
    """A GIF of all species, each on one colour scale for the whole run."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.colors import Normalize
    from matplotlib.figure import Figure
    from PIL import Image

    extremes = np.array([[(u.min(), u.max()) for u in frame_at(t).values()] for t in times])
    limits = list(zip(extremes.min(axis=(0, 2)), extremes.max(axis=(0, 2)), strict=True))
    canvas, images = canvas_for(frame_at(times[0]).layout), []
    for frame in map(frame_at, times):
        figure = Figure(layout="constrained", dpi=80)
        (panels,) = canvas.panels(figure, 1, len(frame))
        for name, axes, span in zip(frame, panels, limits, strict=True):
            canvas.draw(axes, frame[name], _title(frame, name), norm=Normalize(*span))
        pixels, size = FigureCanvasAgg(figure).print_to_buffer()
        images.append(Image.frombytes("RGBA", size, pixels).convert("RGB").quantize())
    with buffered(path) as buffer:
        images[0].save(buffer, "GIF", save_all=True, append_images=images[1:], duration=150, loop=0)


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
        with buffered(file := output_path(path, "path", _IMAGES)) as buffer:
            figure.savefig(buffer, format=file.suffix[1:].lower(), dpi=110)
    return figure


def add_legend(axes: Any, lines: Sequence[Any], names: Sequence[str]) -> None:
    """A legend of names as they are written: Matplotlib gives `$` and a leading `_` a meaning."""
    for text, name in zip(axes.legend(lines, ["-"] * len(lines)).get_texts(), names, strict=True):
        text.set(text=name, parse_math=False)
