"""Line charts: a run's observables, and the studies."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..io.table import read_rows
from ..studies import compactness, paper, projection
from ..studies.scaling import Point
from .canvas import doubling_axis, new_figure, save

_PANELS = {
    "norm": ("norm",),
    "energy": ("energy",),
    "parts of the energy": ("kinetic", "potential", "interaction", "spin_orbit"),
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
    names, rows = read_rows(table)
    if len(rows) < 2:
        return None
    try:
        columns = {name: np.array([row[name] for row in rows], float) for name in names}
    except ValueError as error:
        raise InputError(f"cannot read {table}: {error}") from None
    panels = {title: own for title, wanted in _PANELS.items() if (own := [name for name in wanted if name in columns])}
    components = [name.removeprefix("norm_") for name in names if name.startswith("norm_")]
    for title in ("norm", "peak density") if components else ():
        panels[title] += [f"{panels[title][0]}_{name}" for name in components]
    down = math.ceil(len(panels) / 3)
    figure = new_figure(13, 3 * down)
    for number, (title, own) in enumerate(panels.items(), 1):
        axes = figure.add_subplot(down, 3, number, xlabel="t")
        axes.set_title(title, loc="right")  # the left is where an offset is printed
        for name in own:
            axes.plot(columns["time"], columns[name], label=name, marker="." if len(rows) < 20 else None)
        axes.grid(alpha=0.3)
        if len(own) > 1 or title == "vortices":
            axes.legend(fontsize="small")
    return save(figure, target)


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
    problems = {"the paper's problem": study["accuracy"], "vortex lines": study.get("vortex_lines")}
    problems = {name: results for name, results in problems.items() if results}
    figure = new_figure(5 + 4.5 * len(problems), 4.5)
    thinning, *others = figure.subplots(1, 1 + len(problems))
    for number, (name, scheme) in enumerate(compactness.schemes_in(study).items()):
        style, slabs = (
            f"C{number}o" + (":" if scheme.name == "wide" else "-"),
            compactness.of_scheme(study["slabs"], name),
        )
        per_point = [1e9 * row["seconds"] / (row["planes"] * study["settings"]["plane"] ** 2) for row in slabs]
        thinning.plot([row["planes"] for row in slabs], per_point, style, label=name)
        for axes, results in zip(others, problems.values(), strict=True):
            runs = compactness.of_scheme(results, name)
            axes.loglog([row["seconds"] for row in runs], list(map(compactness.mean_error, runs)), style)
    doubling_axis(thinning, list(study["settings"]["thicknesses"]), "planes per rank")
    thinning.set(
        ylabel="ns per point and step, per rank", ylim=(0, None), title=f"as slabs thin, on {study['ranks']} ranks"
    )
    thinning.legend(fontsize="small")
    for axes, name in zip(others, problems, strict=True):
        axes.set(xlabel="seconds", ylabel="error", title=f"time to a given error: {name}")
        axes.grid(alpha=0.3)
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
