"""Line charts: a run's observables, and the studies."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..diagnostics.spectra import COLUMNS
from ..io.table import read_columns
from ..studies import compactness, paper, projection
from ..studies.scaling import Point
from .canvas import doubling_axis, new_figure, save

_PANELS = {
    "norm": ("norm",),
    "energy": ("energy",),
    "parts of the energy": ("kinetic", "potential", "interaction", "spin_orbit", "dipolar"),
    "chemical potential": ("chemical_potential",),
    "peak density": ("max_density",),
    "centre": ("mean_x", "mean_y", "mean_z"),
    "rms size": ("rms_x", "rms_y", "rms_z"),
    "angular momentum": ("angular_momentum_z",),
    "error": ("error_real", "error_imag"),
    "vortices": ("vortex_count", "vortex_charge", "vortex_length"),
}


def draw_observables(table: Path, target: Path) -> Path | None:
    """None if there is only one row."""
    columns = read_columns(table)
    if (rows := len(columns.get("step", ()))) < 2:
        return None
    panels = {title: own for title, wanted in _PANELS.items() if (own := [name for name in wanted if name in columns])}
    components = [name.removeprefix("norm_") for name in columns if name.startswith("norm_")]
    for title in ("norm", "peak density") if components else ():
        panels[title] += [f"{panels[title][0]}_{name}" for name in components]
    down = math.ceil(len(panels) / 3)
    figure = new_figure(13, 3 * down)
    for number, (title, own) in enumerate(panels.items(), 1):
        axes = figure.add_subplot(down, 3, number, xlabel="t")
        axes.set_title(title, loc="right")  # the left is where an offset is printed
        for name in own:
            axes.plot(columns["time"], columns[name], label=name, marker="." if rows < 20 else None)
        axes.grid(alpha=0.3)
        axes.locator_params("x", nbins=5)
        if len(own) > 1 or title == "vortices":
            axes.legend(fontsize="small")
    return save(figure, target)


def draw_spectra(spectra: Sequence[Mapping[str, np.ndarray]], target: Path, suffix: str = "") -> Path:
    """The last one's parts, and the incompressible part of a few. `suffix` is that of a component's columns."""
    from matplotlib import colormaps

    shown = [spectra[round(n)] for n in np.linspace(0, len(spectra) - 1, min(len(spectra), 7))]
    figure, k = new_figure(5.5 * (2 + (len(shown) > 1)), 4.6), shown[-1]["k"][1:]
    parts, number, *in_time = figure.subplots(1, 2 + (len(shown) > 1))

    def line(axes: Any, spectrum: Mapping[str, np.ndarray], column: str, **style: Any) -> np.ndarray:
        axes.plot(k, values := abs(spectrum[column + suffix][1:]) / k[0], **style)
        return values

    energies = np.array([line(parts, shown[-1], column, label=column) for column in COLUMNS[:3]])
    when = f" at t = {shown[-1]['time'][0]:.4g}" if "time" in shown[-1] else ""
    _finish_spectrum(parts, k, energies, f"kinetic energy{when}", has_first_derivatives=True)
    _finish_spectrum(number, k, line(number, shown[-1], "number", color="C3")[None], f"norm{when}")
    for axes in in_time:
        colours = colormaps["viridis"](np.linspace(0, 0.9, len(shown)))
        lines = [
            line(axes, own, COLUMNS[0], color=colour, label=f"t = {own['time'][0]:.4g}")
            for own, colour in zip(shown, colours, strict=True)
        ]
        _finish_spectrum(axes, k, np.array(lines), "incompressible kinetic energy", has_first_derivatives=True)
    return save(figure, target)


def _finish_spectrum(
    axes: Any, k: np.ndarray, lines: np.ndarray, title: str, has_first_derivatives: bool = False
) -> None:
    top = lines.max() or 1.0
    axes.set(xlim=(k[0] / 1.2, k[-1] * 1.2), ylim=(top * 1e-7, top * 10), xlabel="k", ylabel="per unit k", title=title)
    axes.set(xscale="log", yscale="log")
    axes.grid(alpha=0.3)
    if has_first_derivatives:  # they meet above the first line, some way down from its peak
        knee = min(2 * int(np.argmax(lines[0])) + 2, len(k) - 1)
        height = 3 * max(lines[0, knee], top / 100)
        for label, power, span, style in (("k^{-5/3}", -5 / 3, (0.3, 1), "k--"), ("k^{-3}", -3.0, (1, 5), "k:")):
            axes.plot(k[knee] * np.array(span), height * np.power(span, power), style, label=f"${label}$")
        axes.legend(fontsize="small", loc="lower left")


def draw_convergence(tables: Mapping[int, Sequence[paper.Result]], target: Path) -> Path:
    figure = new_figure(4.3 * len(tables), 4)
    for axes, (dim, results) in zip(figure.subplots(1, len(tables), squeeze=False)[0], tables.items(), strict=True):
        for scheme in ("cd", "2shoc"):
            own = [result for result in results if result.scheme == scheme]
            axes.semilogy([r.per_unit for r in own], [r.errors[0] for r in own], ".-", label=scheme)
        published = [r.per_unit for r in results], [r.published[0] for r in results]
        axes.semilogy(*published, "ko", fillstyle="none", markersize=9, label="published")
        doubling_axis(axes, sorted({r.per_unit for r in results}), "1 / h")
        axes.set(title=f"{dim}-D", ylabel="rms error of the real part")
        axes.legend()
    return save(figure, target)


def draw_scaling(studies: Mapping[str, Sequence[Point]], target: Path) -> Path:
    figure = new_figure(11, 4.2 * len(studies))
    for part, (title, points) in zip(
        figure.subfigures(len(studies), squeeze=False)[:, 0], studies.items(), strict=True
    ):
        speedup, efficiency = part.subplots(1, 2)
        fair = [point for point in points if point.speedup is not None]
        ranks = sorted({point.ranks for point in fair})
        speedup.plot(ranks, [n / ranks[0] for n in ranks], "k:", label="ideal")
        for name, style in (("slabs", "o-"), ("pencils", "s--")):
            own = [point for point in fair if (point.split[1] > 1) == (name == "pencils")]
            if own:  # one rank begins both lines
                own = fair[:1] * (fair[0].ranks == 1 < own[0].ranks) + own
                speedup.plot([point.ranks for point in own], [point.speedup for point in own], style, label=name)
                efficiency.plot([point.ranks for point in own], [100 * (point.efficiency or 0) for point in own], style)
        efficiency.axhline(100, color="k", linestyle=":")
        for axes in (speedup, efficiency):
            doubling_axis(axes, ranks or [1], "ranks")
        speedup.set(ylabel="speed-up")
        speedup.set_yscale("log", base=2)
        speedup.yaxis.set_major_formatter("{x:g}")
        speedup.legend()
        efficiency.set(ylabel="efficiency, %", ylim=(0, max(110, efficiency.get_ylim()[1])))
        crowded = ", ".join(str(point.ranks) for point in points if point.speedup is None)
        part.suptitle(title + f"\nleft out, having more ranks than cores or GPUs: {crowded}" * bool(crowded))
    return save(figure, target)


def draw_compactness(study: dict[str, Any], target: Path) -> Path:
    lines = study.get("rivalry", study)
    problems = {
        "the paper's problem": study["accuracy"],
        f"vortex lines, {study['ranks']} ranks": lines.get("vortex_lines"),
        "vortex lines, 1 rank": lines.get("vortex_lines_alone"),
    }
    problems = {name: results for name, results in problems.items() if results}
    figure = new_figure(4.5 * (count := len(problems) + bool(study["slabs"])), 4.5)
    panels = figure.subplots(1, count, squeeze=False)[0]
    styles = {name: f"C{n}o{':' if 'wide' in name else '-'}" for n, name in enumerate(compactness.SCHEMES)}
    for axes, (title, results) in zip(panels[-len(problems) :], problems.items(), strict=True):
        for name in dict.fromkeys(row["scheme"] for row in results):
            runs = compactness.of_scheme(results, name)
            seconds, errors = [row["seconds"] for row in runs], list(map(compactness.mean_error, runs))
            axes.loglog(seconds, errors, styles.get(name, "ks-"), label=name)
        axes.set(xlabel="seconds", ylabel="error", title=title)
        axes.grid(alpha=0.3)
        axes.legend(fontsize="small")
    for name in compactness.schemes_in(study):
        slabs = compactness.of_scheme(study["slabs"], name)
        per_point = [1e9 * row["seconds"] / (row["planes"] * study["settings"]["plane"] ** 2) for row in slabs]
        panels[0].plot([row["planes"] for row in slabs], per_point, styles[name])
    if study["slabs"]:
        doubling_axis(panels[0], list(study["settings"]["thicknesses"]), "planes per rank")
        panels[0].set(ylabel="ns per point and step, per rank", ylim=(0, None), title="as slabs thin")
    return save(figure, target)


def draw_projection(study: dict[str, Any], target: Path) -> Path:
    figure = new_figure(11, 4.5)
    check, projected = figure.subplots(1, 2)
    planes = [row["planes"] for row in study["checks"]]
    for key, style in (("measured", "o"), ("modelled", "x--")):
        check.semilogy(planes, [1e3 * row[key] for row in study["checks"]], style, label=key)
    doubling_axis(check, planes, "planes per rank")
    check.set(ylabel="ms per step", title=f"the model against runs on {study['ranks']} ranks")
    for number, (name, values) in enumerate(projection.curves(study).items()):
        projected.plot(
            projection.RANKS,
            [100 * (value or math.nan) for value in values],
            f"C{number // 2}" + (".:", "o-")[number % 2],
            label=name,
            markersize=4,
        )
    doubling_axis(projected, projection.RANKS, "ranks")
    projected.set(ylabel="efficiency, %", ylim=(0, 105), title="projection, not measured")
    check.legend(fontsize="small")
    projected.legend(fontsize="x-small")
    return save(figure, target)
