"""Draws a result's errors by their source, and how the runs that gave them part over time."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..pictures.canvas import new_figure, save
from .differences import Outcome
from .error_bars import SOURCES, Convergence
from .runs import OWN_RUN

MAX_BARS = 12  # observables
DECADES = 9  # below the largest error, that the bars show
MIN_ROWS = 3  # of observables, for a curve over time
_COLOURS = {"grid": "C0", "step": "C1", "box": "C2"}
_FOLLOWED = ("max_density", "rms_x")  # the observables that are drawn over time


def draw_errors(result: Convergence, outcomes: Mapping[str, Outcome], target: Path) -> Path:
    """Write the picture to `target`, and return that path."""
    has_history = len(outcomes[OWN_RUN].history["time"]) >= MIN_ROWS
    figure = new_figure(12 if has_history else 7, 5.5)
    columns = figure.add_gridspec(len(_FOLLOWED), 2 if has_history else 1)
    _draw_bars(figure.add_subplot(columns[:, 0]), result)
    for row, column in enumerate(_FOLLOWED if has_history else ()):
        axes = figure.add_subplot(columns[row, 1], xlabel="t", ylabel=column)
        for name, outcome in outcomes.items():
            axes.plot(outcome.history["time"], outcome.history[column], label=name.replace("-", " "), **_style(name))
        axes.grid(alpha=0.3)
        if not row:
            axes.legend(fontsize="small")
    return save(figure, target)


def _style(run: str) -> dict[str, Any]:
    """Return the style of a run's curve. It has the colour of the error that the run measures."""
    if run == OWN_RUN:
        return {"color": "black", "linewidth": 3, "alpha": 0.3}
    colour = next(_COLOURS[source] for source in SOURCES if source in run)
    return {"color": colour, "linewidth": 1, "linestyle": ":" if run.startswith("coarser") else "-"}


def _draw_bars(axes: Any, result: Convergence) -> None:
    """Draw the relative errors of psi, and of the observables that are clearly not 0."""
    rows = {"psi": result.psi}
    for name, (value, error) in result.observables.items():
        if error is not None and abs(value) > max(error, 0) and len(rows) <= MAX_BARS:
            rows[name] = {source: share / abs(value) for source, share in result.shares[name].items()}
    largest = max((error or 0 for row in rows.values() for error in row.values()), default=0) or 1
    least = largest / 10**DECADES
    for number, source in enumerate(SOURCES):
        errors = [max((row.get(source) or 0) - least, 0) for row in rows.values()]
        positions = np.arange(len(rows)) + (number - 1) / 4
        axes.barh(positions, errors, 1 / 4, left=least, label=source, color=_COLOURS[source])
        if result.psi[source] is None:
            axes.text(2 * least, positions[0], f"{source}: unknown", color=_COLOURS[source], va="center", size="small")
    title = f"the {result.dominant} makes the largest error" if result.status == "converged" else result.status
    axes.set(xscale="log", xlim=(least, 3 * largest), xlabel="relative error at the end", title=title)
    axes.set_yticks(range(len(rows)), list(rows))
    axes.set_ylim(max(len(rows), 4) - 0.5, -0.5)
    axes.grid(alpha=0.3, axis="x")
    axes.legend(fontsize="small", loc="upper center", bbox_to_anchor=(0.5, -0.1), ncols=len(SOURCES))
