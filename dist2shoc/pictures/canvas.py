"""Figures without a window or global state."""

import importlib.util
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..io import disk


def can_draw() -> bool:
    return importlib.util.find_spec("matplotlib") is not None


def new_figure(width: float, height: float, dpi: int = 110) -> Any:
    if not can_draw():
        raise InputError("pictures need matplotlib: install the `plot` extra")
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), dpi=dpi, layout="constrained")


def save(figure: Any, path: Path) -> Path:
    with disk.writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path)
    return path


def doubling_axis(axes: Any, values: list[int], label: str) -> None:
    axes.set_xscale("log", base=2)
    axes.set_xticks(values, [str(value) for value in values])
    axes.minorticks_off()
    axes.set_xlabel(label)
    axes.grid(alpha=0.3)
