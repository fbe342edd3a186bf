"""What compactness buys and costs: the compact schemes against `wide` and `cd` at each order, and split-step."""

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
from . import bench, hardware, markdown, paper, rivalry

FORMAT = "dist2shoc-compactness-1"
SCHEMES = {
    scheme.label: scheme
    for scheme in (*map(Scheme.named, STENCILS), *(Scheme.named(name, n) for n in ORDERS[1:] for name in OF_ANY_ORDER))
}

# The paper's tables for one RK4 step, in 1, 2 and 3-D: operations per point, and arrays.
PAPER_COSTS = {
    "wide": ((69, 77, 97), (5, 5, 5)),
    "2shoc-multi": ((73, 101, 129), (6, 7, 8)),
    "2shoc-single": ((73, 117, 165), (6, 6, 6)),
}


@dataclass(frozen=True)
class Settings:
    plane: int  # points along y and z
    thicknesses: tuple[int, ...]
    seconds: float  # per timing
    end: float
    target_error: float
    per_unit: dict[int, tuple[int, ...]]  # by order: 1/h in the paper's problem
    lines_error: float
    lines_points: dict[str, tuple[int, ...]]  # by rival: a side of the grid for the vortex lines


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
    shape, boundary = bench.ring_problem(bench.split_for_any_grid(machine, world), planes, settings.plane)
    systems = [
        bench.prepare(bench.bench_case(shape, scheme.name, "double", boundary, max(scheme.order, 4)), machine, world)
        for scheme in schemes
        if scheme.min_patch_layers <= planes
    ]
    # In turns, so that a noisy spell falls on all schemes alike.
    rounds = [[bench.time_steps(system, None, 1, settings.seconds) for system in systems] for _ in range(9)]
    return [
        {
            "scheme": system.domain.scheme.label,
            "planes": planes,
            "seconds": statistics.median(timing.seconds for timing in timings),
            "messages": timings[0].messages,
            "halo_bytes": timings[0].bytes,
            "ghost_bytes": bench.ghost_bytes(system.backend),
            "bytes_per_point": system.bytes / (planes * settings.plane**2),
        }
        for system, *timings in zip(systems, *rounds, strict=True)
    ]


def measure(
    machine: Machine, world: World, settings: Settings, say: Callable[[str], None], with_stencils: bool = True
) -> dict[str, Any]:
    """Collective. The cut axes are periodic, so that every rank has neighbours on all sides."""
    split = bench.split_for_any_grid(machine, world)
    machine = replace(machine, split=split)
    schemes = [s for s in SCHEMES.values() if s.order in settings.per_unit and with_stencils]
    schemes = [s for s in schemes if split[1] == 1 or s.name != "2shoc-single"]
    slabs, accuracy = [], []
    for planes in settings.thicknesses if schemes else ():
        say(f"timing slabs of {planes} planes")
        slabs += _time_slabs(machine, world, schemes, planes, settings)
    for scheme in schemes:
        say(f"solving with {scheme.label}")
        order = max(scheme.order, 4)
        for per_unit in settings.per_unit[scheme.order]:
            accuracy.append(
                asdict(paper.solve(machine, world, 3, scheme.name, per_unit, None, settings.end, order=order))
            )
    backend, against = rivalry.measure(machine, world, settings.plane, settings.end, settings.lines_points, say)
    about = {
        "format": FORMAT,
        "backend": backend.name,
        "ranks": world.size,
        "split": split,
        "settings": asdict(settings),
    }
    about["oversubscribed"] = hardware.is_oversubscribed(backend)
    return about | {"slabs": slabs, "accuracy": accuracy, "rivalry": against} | hardware.describe(backend)


def of_scheme(rows: list[dict[str, Any]], name: str) -> list[dict[str, Any]]:
    return [row for row in rows if row["scheme"] == name]


def schemes_in(study: dict[str, Any]) -> dict[str, Scheme]:
    return {name: scheme for name, scheme in SCHEMES.items() if of_scheme(study["slabs"], name)}


def mean_error(row: dict[str, Any]) -> float:
    return row["error"] if "error" in row else statistics.fmean(row["errors"])


def _seconds_to_error(rows: list[dict[str, Any]], target: float) -> str:
    finest_first = sorted(rows, key=mean_error)
    errors, seconds = np.log([[mean_error(row), row["seconds"]] for row in finest_first]).T
    if not errors[0] <= np.log(target) <= errors[-1]:
        return "outside the grids run"
    return f"{np.exp(np.interp(np.log(target), errors, seconds)):.3g} s"


def _accuracy_table(results: list[dict[str, Any]], target: float) -> str:
    rows = []
    for name in dict.fromkeys(row["scheme"] for row in results):
        own = of_scheme(results, name)
        runs = "; ".join(f"{row['points']}^3: {mean_error(row):.1e}, {row['seconds']:.2g} s" for row in own)
        rows.append([name, runs, _seconds_to_error(own, target)])
    return markdown.table(["scheme", "grid: error, time", f"time to {target:.0e}"], rows)


def _halo_table(study: dict[str, Any]) -> str:
    rows = []
    for name, scheme in schemes_in(study).items():
        thickest = of_scheme(study["slabs"], name)[0]
        sent = [
            f"{thickest['messages']:g}",
            size_text(thickest["halo_bytes"]),
            size_text(thickest["ghost_bytes"]),
        ]
        rows.append([name, scheme.halo_depth, *sent, scheme.min_patch_layers])
    header = [
        "scheme",
        "halo width",
        "messages per step",
        "bytes per step",
        "ghost memory in use",
        "thinnest slab",
    ]
    return markdown.table(header, rows)


def _storage_table(study: dict[str, Any]) -> str:
    rows = []
    for name, scheme in schemes_in(study).items():
        ours = ", ".join(str(5 + scheme.d_arrays(dim)) for dim in (1, 2, 3))
        operations, arrays = (", ".join(map(str, costs)) for costs in PAPER_COSTS.get(name, ((), ())))
        rows.append([name, ours, arrays, operations, f"{of_scheme(study['slabs'], name)[0]['bytes_per_point']:.0f}"])
    thickest = study["settings"]["thicknesses"][0]
    header = [
        "scheme",
        "arrays in 1, 2, 3-D",
        "paper's arrays",
        "paper's operations",
        f"bytes a point, {thickest} planes",
    ]
    return markdown.table(header, rows)


def _findings(study: dict[str, Any], ratios: dict[int, float]) -> str:
    verdicts = []
    for wording, chosen in (
        (
            "loses to `wide`",
            [f"{planes} ({ratio - 1:+.0%})" for planes, ratio in ratios.items() if ratio > 1.03],
        ),
        (
            "beats `wide`",
            [f"{planes} ({ratio - 1:+.0%})" for planes, ratio in ratios.items() if ratio < 0.97],
        ),
        (
            "is within 3 % of `wide`",
            [str(planes) for planes, ratio in ratios.items() if 0.97 <= ratio <= 1.03],
        ),
    ):
        verdicts += [f"- In time per step, `2shoc` {wording} at {', '.join(chosen)} planes per rank."] * bool(chosen)
    compact, wide = (of_scheme(study["slabs"], name)[0] for name in ("2shoc", "wide"))
    verdicts.append(
        f"- It sends {compact['messages'] / wide['messages']:g} times the messages of `wide`, "
        f"and {compact['halo_bytes'] / wide['halo_bytes']:.3g} times the bytes."
    )
    coarse = next(row for row in of_scheme(study["accuracy"], "2shoc") if row["per_unit"] == 2)
    fine = of_scheme(study["accuracy"], "cd")[-1]
    verdicts.append(
        f"- `2shoc` on {coarse['points']}^3 has error {mean_error(coarse):.2e} in {coarse['seconds']:.3g} s; `cd` on "
        f"{fine['points']}^3 has {mean_error(fine):.2e} in {fine['seconds']:.3g} s, "
        f"{fine['seconds'] / coarse['seconds']:.3g} times as long."
    )
    return "\n".join(verdicts)


def _stencil_report(study: dict[str, Any]) -> list[str]:
    settings = study["settings"]
    seconds = {(row["planes"], row["scheme"]): row["seconds"] for row in study["slabs"]}
    ratios = {planes: seconds[planes, "2shoc"] / seconds[planes, "wide"] for planes in settings["thicknesses"]}
    thinning = [
        [
            name,
            *(f"{seconds[planes, name] * 1e3:.3g}" if (planes, name) in seconds else "too thin" for planes in ratios),
        ]
        for name in schemes_in(study)
    ]
    thinning.append(["2shoc / wide", *(f"{ratio:.2f}" for ratio in ratios.values())])
    return [
        f"## Halos, per rank, with planes of {settings['plane']} x {settings['plane']} points",
        _halo_table(study),
        "## Storage",
        _storage_table(study),
        "## Milliseconds per step as slabs thin",
        markdown.table(["planes per rank", *map(str, ratios)], thinning),
        f"## Time to a given error: the paper's 3-D problem to t = {settings['end']:g}, default dt",
        _accuracy_table(study["accuracy"], settings["target_error"]),
        "## Findings",
        _findings(study, ratios),
    ]


def report(study: dict[str, Any]) -> str:
    processor = study["hardware"]["gpu"] or study["hardware"]["processor"]
    crowded = " More ranks than cores or GPUs: the times mean little." * study["oversubscribed"]
    where = f"{study['ranks']} ranks in {split_text(study['split'])}, {study['backend']} back end, {processor}"
    parts = [*(_stencil_report(study) if study["slabs"] else ()), *rivalry.report(study)]
    return "\n\n".join([f"{where}, double precision.{crowded}", *parts]) + "\n"
