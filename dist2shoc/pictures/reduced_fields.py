"""Pictures and animations of a run's reduced fields. A complex field is shown by its size."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from ..io.saved_fields import SavedField
from .canvas import MAX_FRAMES, animate, evenly_spaced, new_figure, plot_with_band, save, show_image

MAX_PIXELS = 1000  # along an axis of a picture; a longer one is sampled
MAX_FRAME_PIXELS = 400
MAX_LINES = 5  # times at which a line is drawn
SIGNED_SHARE = 0.05  # of the largest size: values that reach so far on both sides of 0 get a colour scale about 0


def _title(field: SavedField, cuts: dict[str, float]) -> str:
    """Return what the field is, in words."""
    words = [f"|{field.formula}|" if field.dtype.kind == "c" else field.formula]
    if field.integrated:
        words.append(f"integrated over {' and '.join(field.integrated)}")
    return ", ".join(words + [f"at {name} = {place:.4g}" for name, place in cuts.items()])


class _Sampling:
    """Up to two axes of a field, with at most `pixels` points along each. Of three, it cuts the last in its middle."""

    def __init__(self, field: SavedField, pixels: int) -> None:
        self._field, cuts = field, dict(field.cuts)
        self._index: list[Any] = []
        self.coordinates: dict[str, np.ndarray] = {}
        for name, along in field.coordinates.items():
            if len(self.coordinates) == 2 or len(along) == 1:
                self._index.append(len(along) // 2)
                cuts |= {name: along[len(along) // 2]} if len(along) > 1 else {}
            else:
                self._index.append(slice(None, None, math.ceil(len(along) / pixels)))
                self.coordinates[name] = along[self._index[-1]]
        self.title = _title(field, cuts)

    def row(self, number: int) -> np.ndarray:
        """Return one row's values, with NaN for any that are not finite."""
        values = self._field[number, *self._index]
        return np.where(np.isfinite(values), abs(values) if values.dtype.kind == "c" else values, np.nan)

    def show(self, axes: Any, values: np.ndarray, scale_of: np.ndarray) -> Any:
        """Show a row that has two axes as an image, with the colours that suit `scale_of`."""
        extent = [edge for along in self.coordinates.values() for edge in _edges(along)]
        return show_image(axes, values, extent, list(self.coordinates), self.title, **_colours(scale_of))


def _edges(along: np.ndarray) -> tuple[float, float]:
    """Return the outer edges of the pixels at these coordinates."""
    half = (along[1] - along[0]) / 2
    return along[0] - half, along[0] + (2 * len(along) - 1) * half


def _range(values: np.ndarray) -> tuple[float, float]:
    finite = values[np.isfinite(values)]
    return (float(finite.min()), float(finite.max())) if finite.size else (0.0, 1.0)


def _colours(values: np.ndarray) -> dict[str, Any]:
    """Return the colour map and its limits for these values."""
    low, high = _range(values)
    size = max(-low, high)
    if min(-low, high) > SIGNED_SHARE * size:
        return {"cmap": "RdBu_r", "vmin": -size, "vmax": size}
    return {"cmap": "inferno" if high >= -low else "inferno_r", "vmin": low, "vmax": high}


def draw_field(field: SavedField, target: Path) -> Path | None:
    """Draw a number against time, a line against space and time, or a plane's last row. Return None with no rows."""
    if not len(field):
        return None
    sampling = _Sampling(field, MAX_PIXELS)
    figure = new_figure(11, 4.5) if len(sampling.coordinates) == 1 else new_figure(7.5, 5.5)
    if len(sampling.coordinates) == 2:
        last = sampling.row(-1)
        sampling.show(figure.subplots(), last, last)
        figure.suptitle(f"t = {field.times[-1]:.6g}")
        return save(figure, target)
    numbers = evenly_spaced(range(len(field)), MAX_PIXELS)
    times, rows = field.times[numbers], np.array(list(map(sampling.row, numbers)))
    figure.suptitle(sampling.title, wrap=True)
    errors = _Sampling(field.stderr, MAX_PIXELS) if field.stderr else None
    if not sampling.coordinates:
        axes = figure.subplots()
        plot_with_band(axes, times, rows, np.array(list(map(errors.row, numbers))) if errors else None, marker=".")
        axes.set(xlabel="t")
        return save(figure, target)
    ((name, along),) = sampling.coordinates.items()
    lines = figure.add_subplot(1, min(len(times), 2), 1)
    for number in evenly_spaced(range(len(times)), MAX_LINES):
        plot_with_band(
            lines,
            along,
            rows[number],
            errors.row(numbers[number]) if errors else None,
            label=f"t = {times[number]:.4g}",
        )
    lines.set(xlabel=name)
    lines.legend(fontsize="small")
    if len(times) > 1:
        history = figure.add_subplot(1, 2, 2, xlabel=name, ylabel="t")
        figure.colorbar(history.pcolormesh(along, times, rows, shading="nearest", **_colours(rows)))
    return save(figure, target)


def animate_field(field: SavedField, target: Path) -> Path | None:
    """Animate a line or a plane as a GIF. Return None if there is nothing to animate."""
    sampling = _Sampling(field, MAX_FRAME_PIXELS if len(field.coordinates) > 1 else MAX_PIXELS)
    if len(field) < 2 or not sampling.coordinates:
        return None
    numbers = evenly_spaced(range(len(field)), MAX_FRAMES)
    frames = np.array(list(map(sampling.row, numbers)))
    figure = new_figure(6.5, 5)
    axes = figure.subplots()
    if len(sampling.coordinates) == 2:
        show = sampling.show(axes, frames[0], frames).set_data
    else:
        ((name, along),) = sampling.coordinates.items()
        show = axes.plot(along, frames[0])[0].set_ydata
        axes.update_datalim([(along[0], limit) for limit in _range(frames)])
        axes.autoscale_view()
        axes.set(xlabel=name, title=sampling.title)
    headings = [f"t = {field.times[number]:.4g}" for number in numbers]
    return animate(figure, target, headings, lambda number: show(frames[number].T))
