"""Line charts of a run's observables and spectra, and of the studies.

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
from ..studies import compactness, paper, projection, split_step_comparison
from ..studies.scaling import ScalingPoint
from .canvas import evenly_spaced, new_figure, plot_with_band, save, set_log2_x_axis

MAX_SPECTRUM_TIMES = 7  # more lines could not be told apart
MIN_ROWS_WITHOUT_MARKERS = 20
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
        axes.set_title(title, loc="right")  # matplotlib prints an axis's offset on the left
        for name in names:
            errors = columns.get(name + STDERR) if is_ensemble else None
            marker = "." if rows < MIN_ROWS_WITHOUT_MARKERS else None
            plot_with_band(axes, columns["time"], columns[name], errors, label=name, marker=marker)
        axes.grid(alpha=0.3)
        axes.locator_params("x", nbins=5)
        if len(names) > 1 or title == "vortices":
            axes.legend(fontsize="small")
    if is_ensemble:
        figure.suptitle("means, with bands of one standard error")
    return save(figure, target)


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


def draw_convergence(tables: Mapping[int, Sequence[paper.Result]], target: Path) -> Path:
    """Draw our errors and the paper's against 1/h, in one panel for each dimension."""
    figure = new_figure(4.3 * len(tables), 4)
    for axes, (dim, results) in zip(figure.subplots(1, len(tables), squeeze=False)[0], tables.items(), strict=True):
        for scheme in ("cd", "2shoc"):
            runs = [result for result in results if result.scheme == scheme]
            axes.semilogy([run.per_unit for run in runs], [run.errors[0] for run in runs], ".-", label=scheme)
        per_unit = [result.per_unit for result in results]
        published = [result.published[0] for result in results]
        axes.semilogy(per_unit, published, "ko", fillstyle="none", markersize=9, label="published")
        set_log2_x_axis(axes, sorted(set(per_unit)), "1 / h")
        axes.set(title=f"{dim}-D", ylabel="rms error of the real part")
        axes.legend()
    return save(figure, target)


def draw_scaling(studies: Mapping[str, Sequence[ScalingPoint]], target: Path) -> Path:
    """Draw speed-up and parallel efficiency against ranks, in one row for each study."""
    figure = new_figure(11, 4.2 * len(studies))
    rows = figure.subfigures(len(studies), squeeze=False)[:, 0]
    for row, (title, points) in zip(rows, studies.items(), strict=True):
        speedup, efficiency = row.subplots(1, 2)
        valid = [point for point in points if point.speedup is not None]
        ranks = sorted({point.ranks for point in valid})
        speedup.plot(ranks, [count / ranks[0] for count in ranks], "k:", label="ideal")
        for name, style in (("slabs", "o-"), ("pencils", "s--")):
            curve = [point for point in valid if (point.split[1] > 1) == (name == "pencils")]
            if not curve:
                continue
            if valid[0].ranks == 1 and curve[0].ranks > 1:  # the run on one rank begins both curves
                curve.insert(0, valid[0])
            curve_ranks = [point.ranks for point in curve]
            speedup.plot(curve_ranks, [point.speedup for point in curve], style, label=name)
            efficiency.plot(curve_ranks, [100 * (point.efficiency or 0) for point in curve], style)
        efficiency.axhline(100, color="k", linestyle=":")
        for axes in (speedup, efficiency):
            set_log2_x_axis(axes, ranks or [1], "ranks")
        speedup.set(ylabel="speed-up")
        speedup.set_yscale("log", base=2)
        speedup.yaxis.set_major_formatter("{x:g}")
        speedup.legend()
        efficiency.set(ylabel="efficiency, %", ylim=(0, max(110, efficiency.get_ylim()[1])))
        left_out = ", ".join(str(point.ranks) for point in points if point.speedup is None)
        row.suptitle(f"{title}\nleft out, having more ranks than cores or GPUs: {left_out}" if left_out else title)
    return save(figure, target)


def draw_compactness(study: dict[str, Any], target: Path) -> Path:
    """Draw a compactness study: the cost per point as slabs thin, and error against time for each problem."""
    comparison = study.get(split_step_comparison.STUDY_KEY, study)
    problems = {
        "the paper's problem": study["accuracy"],
        f"vortex lines, {study['ranks']} ranks": comparison.get("vortex_lines"),
        "vortex lines, 1 rank": comparison.get("vortex_lines_alone"),
    }
    problems = {name: results for name, results in problems.items() if results}
    panel_count = len(problems) + (1 if study["slabs"] else 0)
    figure = new_figure(4.5 * panel_count, 4.5)
    panels = figure.subplots(1, panel_count, squeeze=False)[0]
    styles = {name: f"C{n}o{':' if 'wide' in name else '-'}" for n, name in enumerate(compactness.SCHEMES)}
    for axes, (title, results) in zip(panels[-len(problems) :], problems.items(), strict=True):
        for name in dict.fromkeys(row["scheme"] for row in results):
            runs = compactness.rows_of_scheme(results, name)
            errors = [compactness.mean_error(run) for run in runs]
            axes.loglog([run["seconds"] for run in runs], errors, styles.get(name, "ks-"), label=name)
        axes.set(xlabel="seconds", ylabel="error", title=title)
        axes.grid(alpha=0.3)
        axes.legend(fontsize="small")
    for name in compactness.schemes_in(study):
        slabs = compactness.rows_of_scheme(study["slabs"], name)
        per_point = [1e9 * row["seconds"] / (row["planes"] * study["settings"]["plane"] ** 2) for row in slabs]
        panels[0].plot([row["planes"] for row in slabs], per_point, styles[name])
    if study["slabs"]:
        set_log2_x_axis(panels[0], list(study["settings"]["thicknesses"]), "planes per rank")
        panels[0].set(ylabel="ns per point and step, per rank", ylim=(0, None), title="as slabs thin")
    return save(figure, target)


def draw_projection(study: dict[str, Any], target: Path) -> Path:
    """Draw a projection study: the cost model beside measured steps, and its efficiency on many ranks."""
    figure = new_figure(11, 4.5)
    check, projected = figure.subplots(1, 2)
    planes = [row["planes"] for row in study["checks"]]
    for key, style in (("measured", "o"), ("modelled", "x--")):
        check.semilogy(planes, [1e3 * row[key] for row in study["checks"]], style, label=key)
    set_log2_x_axis(check, planes, "planes per rank")
    check.set(ylabel="ms per step", title=f"the model against runs on {study['ranks']} ranks")
    for number, (name, curve) in enumerate(projection.efficiency_curves(study).items()):
        colour, is_pencils = divmod(number, 2)  # the curves come in pairs: slabs, then pencils
        style = f"C{colour}o-" if is_pencils else f"C{colour}.:"
        percent = [100 * (value or math.nan) for value in curve]
        projected.plot(projection.RANKS, percent, style, label=name, markersize=4)
    set_log2_x_axis(projected, projection.RANKS, "ranks")
    projected.set(ylabel="efficiency, %", ylim=(0, 105), title="projection, not measured")
    check.legend(fontsize="small")
    projected.legend(fontsize="x-small")
    return save(figure, target)
