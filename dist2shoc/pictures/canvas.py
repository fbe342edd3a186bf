"""Creates and saves matplotlib figures, without a window or global state."""

import importlib.util
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from ..errors import InputError
from ..io import disk

T = TypeVar("T")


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
