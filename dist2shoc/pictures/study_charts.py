"""Line charts of the studies. Each draw function writes its picture to `target`, and returns that path."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ..studies import compactness, paper, projection, split_step_comparison
from ..studies.scaling import ScalingPoint
from .canvas import new_figure, save, set_log2_x_axis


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
