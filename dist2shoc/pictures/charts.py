"""Line charts of a run's observables and spectra.

Each draw function writes its picture to `target`, and returns that path.
"""

import collections
import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..case.case import MEAN_FIELDS
from ..diagnostics.spectra import COLUMNS
from ..diagnostics.user_observables import built_in_columns
from ..io.means import STDERR
from ..io.table import read_columns
from .canvas import evenly_spaced, new_figure, plot_with_band, save

MAX_SPECTRUM_TIMES = 7  # more lines could not be told apart
MIN_ROWS_WITHOUT_MARKERS = 20
MAX_DRIFT = 1e-3  # relative; a quantity that changes less would need ticks of five digits or more
# By a panel's title: the columns of the observables that it shows.
_PANELS = {
    "norm": ("norm",),
    "energy": ("energy",),
    "parts of the energy": ("kinetic", "potential", "interaction", "spin_orbit", *(kind.table for kind in MEAN_FIELDS)),
    "chemical potential": ("chemical_potential",),
    "peak density": ("max_density",),
    "centre": ("mean_x", "mean_y", "mean_z"),
    "rms size": ("rms_x", "rms_y", "rms_z"),
    "angular momentum": ("angular_momentum_z",),
    "error": ("error_real", "error_imag"),
    "vortices": ("vortex_count", "vortex_charge", "vortex_length"),
}


def draw_observables(table: Path, target: Path) -> Path | None:
    """Draw the observables in a run's CSV file against time. Return None if it has only one row."""
    columns = read_columns(table)
    rows = len(columns.get("step", ()))
    if rows < 2:
        return None
    panels = {}
    for title, wanted in _PANELS.items():
        if any(name in columns for name in wanted):
            panels[title] = [name for name in wanted if name in columns]
    suffixes = [name.removeprefix("norm_") for name in columns if name.startswith("norm_")]
    components = [name for name in suffixes if f"max_density_{name}" in columns and not f"_{name}".endswith(STDERR)]
    for component in components:
        panels["norm"].append(f"norm_{component}")
        panels["peak density"].append(f"max_density_{component}")
    is_ensemble = f"norm{STDERR}" in columns
    built_in, own = set(built_in_columns(components)), collections.defaultdict(list)
    for name in columns:
        if name not in built_in and not (is_ensemble and name.endswith(STDERR)):
            own[re.sub("_(real|imag)$", "", name)].append(name)
    titled = [*panels.items(), *own.items()]
    panel_rows = math.ceil(len(titled) / 3)
    figure = new_figure(13, 3 * panel_rows)
    for number, (title, names) in enumerate(titled, 1):
        axes = figure.add_subplot(panel_rows, 3, number, xlabel="t")
        axes.set_title(title, loc="right")  # matplotlib prints an axis's power of ten on the left
        axes.ticklabel_format(axis="y", useOffset=False)
        for name in names:
            values, errors = columns[name], columns.get(name + STDERR) if is_ensemble else None
            if len(names) == 1 and title != "vortices":
                values, errors = _as_drift_if_conserved(axes, values, errors)
            marker = "." if rows < MIN_ROWS_WITHOUT_MARKERS else None
            plot_with_band(axes, columns["time"], values, errors, label=name, marker=marker)
        axes.grid(alpha=0.3)
        axes.locator_params("x", nbins=5)
        if len(names) > 1 or title == "vortices":
            axes.legend(fontsize="small")
    if is_ensemble:
        figure.suptitle("means, with bands of one standard error")
    return save(figure, target)


def _as_drift_if_conserved(
    axes: Any, values: np.ndarray, errors: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray | None]:
    """Return values that hardly change, and their errors, as a drift from the first, and label the axis for that."""
    size = abs(values[0])
    spread = np.ptp(values) + (0 if errors is None else errors.max())
    if not spread < MAX_DRIFT * size:
        return values, errors
    axes.set_ylabel(f"relative drift from {values[0]:.6g}")
    axes.yaxis.set_major_formatter("{x:.3g}")
    return (values - values[0]) / size, None if errors is None else errors / size


def draw_spectra(spectra: Sequence[Mapping[str, np.ndarray]], target: Path, suffix: str = "") -> Path:
    """Draw the last kinetic-energy and number spectra of a series, and the incompressible spectrum at a few times.

    `suffix` ends the names of one component's columns.
    """
    from matplotlib import colormaps

    shown = evenly_spaced(spectra, MAX_SPECTRUM_TIMES)
    last = shown[-1]
    k = last["k"][1:]  # k = 0 has no place on a logarithmic axis
    panel_count = 3 if len(shown) > 1 else 2
    figure = new_figure(5.5 * panel_count, 4.6)
    panels = figure.subplots(1, panel_count)

    def plot_column(axes: Any, spectrum: Mapping[str, np.ndarray], column: str, **style: Any) -> np.ndarray:
        values = abs(spectrum[column + suffix][1:]) / k[0]  # k[0] is the width of a shell
        axes.plot(k, values, **style)
        return values

    energies = np.array([plot_column(panels[0], last, column, label=column) for column in COLUMNS[:3]])
    when = f" at t = {last['time'][0]:.4g}" if "time" in last else ""
    _format_spectrum_axes(panels[0], k, energies, f"kinetic energy{when}", with_power_laws=True)
    number = plot_column(panels[1], last, "number", color="C3")
    _format_spectrum_axes(panels[1], k, number[None], f"norm{when}")
    if len(shown) > 1:
        colours = colormaps["viridis"](np.linspace(0, 0.9, len(shown)))
        lines = [
            plot_column(panels[2], spectrum, "incompressible", color=colour, label=f"t = {spectrum['time'][0]:.4g}")
            for spectrum, colour in zip(shown, colours, strict=True)
        ]
        _format_spectrum_axes(panels[2], k, np.array(lines), "incompressible kinetic energy", with_power_laws=True)
    return save(figure, target)


def _format_spectrum_axes(
    axes: Any, k: np.ndarray, lines: np.ndarray, title: str, with_power_laws: bool = False
) -> None:
    """Set logarithmic axes to suit `lines`, of shape (line, k), and add k^(-5/3) and k^(-3) as guides if asked."""
    top = lines.max() or 1.0
    axes.set(xlim=(k[0] / 1.2, k[-1] * 1.2), ylim=(top * 1e-7, top * 10), xlabel="k", ylabel="per unit k", title=title)
    axes.set(xscale="log", yscale="log")
    axes.grid(alpha=0.3)
    if with_power_laws:  # the two guides meet above the first line, at about twice the k of its peak
        knee = min(2 * int(np.argmax(lines[0])) + 2, len(k) - 1)
        height = 3 * max(lines[0, knee], top / 100)
        for label, power, span, style in (("k^{-5/3}", -5 / 3, (0.3, 1), "k--"), ("k^{-3}", -3.0, (1, 5), "k:")):
            axes.plot(k[knee] * np.array(span), height * np.power(span, power), style, label=f"${label}$")
        axes.legend(fontsize="small", loc="lower left")
