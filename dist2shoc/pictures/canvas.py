"""Creates and saves matplotlib figures, without a window or global state."""

import importlib.util
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from ..errors import InputError
from ..io import disk

T = TypeVar("T")

MAX_FRAMES = 120
MAX_ASPECT_RATIO = 4  # a more elongated image is stretched to fill its panel


def can_draw() -> bool:
    """Return whether matplotlib is installed."""
    return importlib.util.find_spec("matplotlib") is not None


def new_figure(width: float, height: float, dpi: int = 110) -> Any:
    """Return an empty figure of this size, in inches."""
    if not can_draw():
        raise InputError("pictures need matplotlib: install the `plot` extra")
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), dpi=dpi, layout="constrained")


def save(figure: Any, path: Path) -> Path:
    """Write a figure to `path`, creating its folder if need be, and return the path."""
    with disk.writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path)
    return path


def plot_with_band(axes: Any, x: np.ndarray, y: np.ndarray, errors: np.ndarray | None, **style: Any) -> None:
    """Draw a line, and shade a band of any `errors` on each side of it."""
    (line,) = axes.plot(x, y, **style)
    if errors is not None:
        axes.fill_between(x, y - errors, y + errors, color=line.get_color(), alpha=0.3, linewidth=0)


def show_image(
    axes: Any, values: np.ndarray, extent: Sequence[float], names: Sequence[str], title: str, **style: Any
) -> Any:
    """Show values, whose first axis runs to the right, as an image with a colour bar. Return the image."""
    left, right, bottom, top = extent
    aspect = "equal" if 1 / MAX_ASPECT_RATIO < (right - left) / (top - bottom) < MAX_ASPECT_RATIO else "auto"
    image = axes.imshow(values.T, origin="lower", extent=extent, aspect=aspect, **({"cmap": "inferno"} | style))
    axes.set(xlabel=names[0], ylabel=names[1], title=title)
    axes.figure.colorbar(image, cax=axes.inset_axes([1.03, 0, 0.04, 1]))
    return image


def animate(figure: Any, path: Path, headings: Sequence[str], show_frame: Callable[[int], object]) -> Path:
    """Write a GIF with a frame for each heading, which `show_frame(number)` puts in the figure. Return the path."""
    from matplotlib.animation import PillowWriter

    title = figure.suptitle("t")
    writer = PillowWriter(fps=10)
    figure.draw_without_rendering()
    figure.set_layout_engine("none")  # or the panels would shift from frame to frame
    with disk.writing(path), writer.saving(figure, str(path), dpi=80):
        for number, heading in enumerate(headings):
            title.set_text(heading)
            show_frame(number)
            writer.grab_frame()
    return path


def set_log2_x_axis(axes: Any, values: list[int], label: str) -> None:
    """Make the x axis logarithmic in base 2, with a tick at each of `values`."""
    axes.set_xscale("log", base=2)
    axes.set_xticks(values, [str(value) for value in values])
    axes.minorticks_off()
    axes.set_xlabel(label)
    axes.grid(alpha=0.3)


def evenly_spaced(items: Sequence[T], max_count: int) -> list[T]:
    """Return at most `max_count` items, evenly spaced from the first to the last."""
    return [items[round(index)] for index in np.linspace(0, len(items) - 1, min(max_count, len(items)))]
