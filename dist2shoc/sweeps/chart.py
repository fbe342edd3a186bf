"""Draws a sweep: each observable against one of the keys, with a line for each combination of the others."""

import math
from pathlib import Path

import numpy as np

from ..io.means import STDERR
from ..pictures.canvas import new_figure, save
from .table import FINISHED, Sweep

PANELS_IN_A_ROW = 4
MAX_LEGEND_LINES, MAX_LABEL_LENGTH = 12, 60
LOGARITHMIC_SPAN = 50  # values that are all positive, and span this factor, get a logarithmic axis


def draw_sweep(table: Sweep, target: Path) -> Path | None:
    """Draw the points that have finished, and return the picture's path; or None if none has."""
    is_finished = table["status"] == FINISHED
    names = [name for name in table.observables if name not in ("step", "time") and not name.endswith(STDERR)]
    if not is_finished.any():
        return None
    key = max(table.varied, key=lambda each: (table[each].dtype.kind == "f", len(set(table[each]))))
    x, lines = table[key], dict[str, list[int]]()
    for row in sorted(range(len(x)), key=lambda row: x[row] if x.dtype.kind == "f" else 0):
        lines.setdefault(table.label(row, [other for other in table.varied if other != key]), []).append(row)
    places = x if x.dtype.kind == "f" else np.array(list(map(_as_label, x)))
    rows = math.ceil(len(names) / PANELS_IN_A_ROW)
    figure = new_figure(13, 2.6 * rows + 0.8)
    for number, name in enumerate(names, 1):
        axes = figure.add_subplot(rows, PANELS_IN_A_ROW, number, xlabel=_as_label(key))
        axes.set_title(name, loc="right")  # matplotlib prints an axis's offset on the left
        errors = table.get(name + STDERR)
        for label, chosen in lines.items():
            bars = None if errors is None else errors[chosen]
            axes.errorbar(places[chosen], table[name][chosen], bars, fmt="o-", markersize=4, label=_as_label(label))
        if x.dtype.kind == "f" and 0 < LOGARITHMIC_SPAN * x.min() <= x.max():
            axes.set_xscale("log")
        axes.grid(alpha=0.3)
    if 1 < len(lines) <= MAX_LEGEND_LINES:
        figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=PANELS_IN_A_ROW)
    missing = np.count_nonzero(~is_finished)
    figure.suptitle("at the end of each run" + f"; {missing} of {len(x)} have failed or are unfinished" * bool(missing))
    return save(figure, target)


def _as_label(text: str) -> str:
    """Return a user's text so that matplotlib takes none of it for mathematics."""
    return text[:MAX_LABEL_LENGTH].replace("$", r"\$")
