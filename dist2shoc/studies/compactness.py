"""Measures what compactness gains and costs: the compact schemes against `wide`, `cd` and split-step."""

import statistics
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from ..backends.choice import Machine
from ..discretization.schemes import OF_ANY_ORDER, ORDERS, STENCILS, Scheme
from ..formatting import size_text
from ..parallel.patch import split_text
from ..parallel.world import World
from . import bench, hardware, markdown, paper, split_step_comparison

FORMAT = "dist2shoc-compactness-1"
_HIGH_ORDER_SCHEMES = [Scheme.named(name, order) for order in ORDERS[1:] for name in OF_ANY_ORDER]
SCHEMES = {scheme.label: scheme for scheme in (*map(Scheme.named, STENCILS), *_HIGH_ORDER_SCHEMES)}
TIMING_ROUNDS = 9
TIMING_NOISE = 0.03  # times that differ by a smaller fraction count as equal
RK4_ARRAYS = 5  # psi, three work fields and V

# The paper's tables for one RK4 step, in 1, 2 and 3-D: operations per point, and arrays.
PAPER_COSTS = {
    "wide": ((69, 77, 97), (5, 5, 5)),
    "2shoc-multi": ((73, 101, 129), (6, 7, 8)),
    "2shoc-single": ((73, 117, 165), (6, 6, 6)),
}


@dataclass(frozen=True)
class Settings:
    """The problem sizes of one study. The field names are keys in compactness.json."""

    plane: int  # points along y and z
    thicknesses: tuple[int, ...]  # planes per rank, thickest first
    seconds: float  # per timing
    end: float  # the time to which problems are solved
    target_error: float  # at which schemes are compared on the paper's problem
    per_unit: dict[int, tuple[int, ...]]  # by order: 1/h in the paper's problem
    lines_error: float  # at which methods are compared on the vortex lines
    lines_points: dict[str, tuple[int, ...]]  # by method: the sides of the cubes for the vortex lines
    integrator: str = "rk4"  # for the slabs and the vortex lines; the paper's problem keeps RK4


FULL = Settings(
    plane=128,
    thicknesses=(64, 32, 16, 8, 4, 2),
    seconds=0.1,
    end=10.0,
    target_error=6e-4,
    per_unit={2: (2, 4, 8), 4: (1, 2, 3), 6: (1, 2), 8: (1, 2)},
    lines_error=1e-3,
    lines_points={
        "2shoc": (32, 64, 96),
        "2shoc order 6": (32, 48, 64),
        "2shoc order 8": (32, 48, 56),
        "split-step": (20, 24, 32),
    },
)
QUICK = Settings(
    24, (8, 2), 0.005, 0.5, 3e-4, {2: (1, 2, 3), 4: (1, 2)}, 1e-2, {"2shoc": (12, 24), "split-step": (12, 24)}
)


def _time_slabs(
    machine: Machine, world: World, schemes: list[Scheme], planes: int, settings: Settings
) -> list[dict[str, Any]]:
    """Return the time, traffic and memory of a step with `planes` planes per rank, for each scheme that fits."""
    shape, boundary = bench.ring_grid(bench.split_for_any_grid(machine, world), planes, settings.plane)
    problems = [
        bench.warm_up(
            bench.bench_case(shape, scheme.name, "double", boundary, max(scheme.order, 4), settings.integrator),
            machine,
            world,
        )
        for scheme in schemes
        if scheme.min_patch_layers <= planes
    ]
    timings = bench.time_in_turns(problems, TIMING_ROUNDS, seconds=settings.seconds)
    return [
        {
            "scheme": problem.model.domain.scheme.label,
            "planes": planes,
            "seconds": timing.seconds,
            "messages": timing.messages,
            "halo_bytes": timing.bytes,
            "ghost_bytes": bench.ghost_bytes(problem.model.backend),
            "bytes_per_point": problem.array_bytes / (planes * settings.plane**2),
        }
        for problem, timing in zip(problems, timings, strict=True)
    ]


def measure(
    machine: Machine, world: World, settings: Settings, say: Callable[[str], None], with_stencils: bool = True
) -> dict[str, Any]:
    """Run the study, and return the contents of compactness.json. All ranks must call it."""
    split = bench.split_for_any_grid(machine, world)
    machine = replace(machine, split=split)
    slabs, accuracy = [], []
    if with_stencils:
        schemes = [scheme for scheme in SCHEMES.values() if scheme.order in settings.per_unit]
        schemes = [scheme for scheme in schemes if not scheme.split_obstacle(3, split)]
        for planes in settings.thicknesses:
            say(f"timing slabs of {planes} planes")
            slabs += _time_slabs(machine, world, schemes, planes, settings)
        for scheme in schemes:
            say(f"solving with {scheme.label}")
            order = max(scheme.order, 4)  # `cd` is of order 2, but takes only the default of solver.order
            for per_unit in settings.per_unit[scheme.order]:
                result = paper.solve(machine, world, 3, scheme.name, per_unit, None, settings.end, order=order)
                accuracy.append(asdict(result))
    backend, comparison = split_step_comparison.measure(
        machine, world, settings.plane, settings.end, settings.lines_points, say, settings.integrator
    )
    return {
        "format": FORMAT,
        "backend": backend.name,
        "ranks": world.size,
        "split": split,
        "settings": asdict(settings),
        "oversubscribed": hardware.is_oversubscribed(backend),
        "slabs": slabs,
        "accuracy": accuracy,
        split_step_comparison.STUDY_KEY: comparison,
        **hardware.describe(backend),
    }


def rows_of_scheme(rows: list[dict[str, Any]], name: str) -> list[dict[str, Any]]:
    """Return the rows of a study's results that belong to the scheme with this label."""
    return [row for row in rows if row["scheme"] == name]


def schemes_in(study: dict[str, Any]) -> dict[str, Scheme]:
    """Return the finite-difference schemes that a study timed, by label."""
    return {name: scheme for name, scheme in SCHEMES.items() if rows_of_scheme(study["slabs"], name)}


def mean_error(row: dict[str, Any]) -> float:
    """Return a run's error. On the paper's problem it is the mean over the real and imaginary parts."""
    return row["error"] if "error" in row else statistics.fmean(row["errors"])


def _seconds_to_error(rows: list[dict[str, Any]], target: float) -> str:
    """Return, as text, the time that one scheme needs to reach the error `target`, interpolated between its runs."""
    finest_first = sorted(rows, key=mean_error)
    errors, seconds = np.log([[mean_error(row), row["seconds"]] for row in finest_first]).T
    if not errors[0] <= np.log(target) <= errors[-1]:
        return "outside the grids run"
    return f"{np.exp(np.interp(np.log(target), errors, seconds)):.3g} s"


def _accuracy_table(results: list[dict[str, Any]], target: float) -> str:
    """Return a Markdown table of each scheme's errors and times, and its time to the error `target`."""
    rows = []
    for name in dict.fromkeys(row["scheme"] for row in results):
        scheme_runs = rows_of_scheme(results, name)
        runs = "; ".join(f"{row['points']}^3: {mean_error(row):.1e}, {row['seconds']:.2g} s" for row in scheme_runs)
        rows.append([name, runs, _seconds_to_error(scheme_runs, target)])
    return markdown.table(["scheme", "grid: error, time", f"time to {target:.0e}"], rows)


def _halo_table(study: dict[str, Any]) -> str:
    """Return a Markdown table of what each scheme sends in a step, and the ghost layers that it needs."""
    rows = []
    for name, scheme in schemes_in(study).items():
        thickest = rows_of_scheme(study["slabs"], name)[0]
        sent = [f"{thickest['messages']:g}", size_text(thickest["halo_bytes"]), size_text(thickest["ghost_bytes"])]
        rows.append([name, scheme.halo_depth, *sent, scheme.min_patch_layers])
    header = ["scheme", "halo width", "messages per step", "bytes per step", "ghost memory in use", "thinnest slab"]
    return markdown.table(header, rows)


def _storage_table(study: dict[str, Any]) -> str:
    """Return a Markdown table of the arrays that each scheme stores, beside the paper's counts."""
    rows = []
    for name, scheme in schemes_in(study).items():
        ours = ", ".join(str(RK4_ARRAYS + scheme.d_arrays(dim)) for dim in (1, 2, 3))
        operations, arrays = (", ".join(map(str, costs)) for costs in PAPER_COSTS.get(name, ((), ())))
        bytes_per_point = rows_of_scheme(study["slabs"], name)[0]["bytes_per_point"]
        rows.append([name, ours, arrays, operations, f"{bytes_per_point:.0f}"])
    thickest = study["settings"]["thicknesses"][0]
    header = ["scheme", "arrays in 1, 2, 3-D", "paper's arrays", "paper's operations"]
    return markdown.table([*header, f"bytes a point, {thickest} planes"], rows)


def _findings(study: dict[str, Any], ratios: dict[int, float]) -> str:
    """Return the conclusions as a list. `ratios` is the time of `2shoc` over that of `wide`, by planes per rank."""
    slower, faster, equal = [], [], []
    for planes, ratio in ratios.items():
        if ratio > 1 + TIMING_NOISE:
            slower.append(f"{planes} ({ratio - 1:+.0%})")
        elif ratio < 1 - TIMING_NOISE:
            faster.append(f"{planes} ({ratio - 1:+.0%})")
        else:
            equal.append(str(planes))
    outcomes = {"loses to": slower, "beats": faster, f"is within {100 * TIMING_NOISE:g} % of": equal}
    verdicts = [
        f"- In time per step, `2shoc` {outcome} `wide` at {', '.join(thicknesses)} planes per rank."
        for outcome, thicknesses in outcomes.items()
        if thicknesses
    ]
    compact, wide = (rows_of_scheme(study["slabs"], name)[0] for name in ("2shoc", "wide"))
    verdicts.append(
        f"- It sends {compact['messages'] / wide['messages']:g} times the messages of `wide`, "
        f"and {compact['halo_bytes'] / wide['halo_bytes']:.3g} times the bytes."
    )
    coarse = next(row for row in rows_of_scheme(study["accuracy"], "2shoc") if row["per_unit"] == 2)
    fine = rows_of_scheme(study["accuracy"], "cd")[-1]
    verdicts.append(
        f"- `2shoc` on {coarse['points']}^3 has error {mean_error(coarse):.2e} in {coarse['seconds']:.3g} s; `cd` on "
        f"{fine['points']}^3 has {mean_error(fine):.2e} in {fine['seconds']:.3g} s, "
        f"{fine['seconds'] / coarse['seconds']:.3g} times as long."
    )
    return "\n".join(verdicts)


def _stencil_report(study: dict[str, Any]) -> list[str]:
    """Return the Markdown headings and tables that compare the finite-difference schemes."""
    settings = study["settings"]
    seconds = {(row["planes"], row["scheme"]): row["seconds"] for row in study["slabs"]}
    ratios = {planes: seconds[planes, "2shoc"] / seconds[planes, "wide"] for planes in settings["thicknesses"]}
    timing_rows = []
    for name in schemes_in(study):
        cells = [f"{seconds[planes, name] * 1e3:.3g}" if (planes, name) in seconds else "too thin" for planes in ratios]
        timing_rows.append([name, *cells])
    timing_rows.append(["2shoc / wide", *(f"{ratio:.2f}" for ratio in ratios.values())])
    return [
        f"## Halos, per rank, with planes of {settings['plane']} x {settings['plane']} points",
        _halo_table(study),
        "## Storage",
        _storage_table(study),
        "## Milliseconds per step as slabs thin",
        markdown.table(["planes per rank", *map(str, ratios)], timing_rows),
        f"## Time to a given error: the paper's 3-D problem to t = {settings['end']:g}, default dt",
        _accuracy_table(study["accuracy"], settings["target_error"]),
        "## Findings",
        _findings(study, ratios),
    ]


def report(study: dict[str, Any]) -> str:
    """Return the results of a study as a Markdown page."""
    processor = study["hardware"]["gpu"] or study["hardware"]["processor"]
    warning = " More ranks than cores or GPUs: the times mean little." if study["oversubscribed"] else ""
    where = f"{study['ranks']} ranks in {split_text(study['split'])}, {study['backend']} back end, {processor}"
    sections = [f"{where}, double precision.{warning}"]
    if study["slabs"]:
        sections += _stencil_report(study)
    return "\n\n".join(sections + split_step_comparison.report(study)) + "\n"
