"""What compactness buys and costs: the compact schemes against `wide` and `cd`, by measurement."""

import statistics
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from ..backends.choice import Machine
from ..formatting import size_text
from ..model.schemes import SCHEMES, Scheme
from ..parallel.patch import MIN_LAYERS, split_text
from ..parallel.world import World
from . import bench, hardware, markdown, paper

FORMAT = "dist2shoc-compactness-1"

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
    fourth_order: tuple[int, ...]  # 1/h
    second_order: tuple[int, ...]


FULL = Settings(128, (64, 32, 16, 8, 4, 2), 0.1, 10.0, 6e-4, (1, 2, 3), (2, 4, 8))
QUICK = Settings(24, (8, 2), 0.005, 0.5, 3e-4, (1, 2), (1, 2, 3))


def measure(machine: Machine, world: World, settings: Settings, say: Callable[[str], None]) -> dict[str, Any]:
    """Collective. The cut axes are periodic, so that every rank has neighbours on all sides."""
    slabs, split = [], bench.split_for_any_grid(machine, world)
    machine = replace(machine, split=split)
    names = [name for name in SCHEMES if split[1] == 1 or name != "2shoc-single"]
    for planes in settings.thicknesses:
        say(f"timing slabs of {planes} planes")
        shape, boundary = bench.ring_problem(split, planes, settings.plane)
        systems = {
            name: bench.prepare(bench.bench_case(shape, name, boundary=boundary), machine, world) for name in names
        }
        # In turns, so that a noisy spell falls on all schemes alike.
        rounds = [
            {name: bench.time_steps(e, None, 1, settings.seconds) for name, e in systems.items()} for _ in range(9)
        ]
        for name, system in systems.items():
            timings = [timings[name] for timings in rounds]
            slabs.append(
                {
                    "scheme": name,
                    "planes": planes,
                    "seconds": statistics.median(timing.seconds for timing in timings),
                    "messages": timings[0].messages,
                    "halo_bytes": timings[0].bytes,
                    "ghost_bytes": bench.ghost_bytes(system.backend),
                    "bytes_per_point": system.bytes / (planes * settings.plane**2),
                }
            )
    accuracy = []
    for name in names:
        say(f"solving the paper's 3-D problem with {name}")
        for per_unit in settings.second_order if name == "cd" else settings.fourth_order:
            accuracy.append(asdict(paper.solve(machine, world, 3, name, per_unit, None, settings.end)))
    backend = systems["2shoc"].backend
    about = {
        "format": FORMAT,
        "backend": backend.name,
        "ranks": world.size,
        "split": split,
        "settings": asdict(settings),
    }
    about["oversubscribed"] = hardware.is_oversubscribed(backend)
    return about | {"slabs": slabs, "accuracy": accuracy} | hardware.describe(backend)


def of_scheme(rows: list[dict[str, Any]], name: str) -> list[dict[str, Any]]:
    return [row for row in rows if row["scheme"] == name]


def schemes_in(study: dict[str, Any]) -> dict[str, Scheme]:
    return {name: scheme for name, scheme in SCHEMES.items() if of_scheme(study["slabs"], name)}


def mean_error(row: dict[str, Any]) -> float:
    return statistics.fmean(row["errors"])


def _seconds_to_error(rows: list[dict[str, Any]], target: float) -> str:
    finest_first = sorted(rows, key=mean_error)
    errors, seconds = np.log([[mean_error(row), row["seconds"]] for row in finest_first]).T
    if not errors[0] <= np.log(target) <= errors[-1]:
        return "outside the grids run"
    return f"{np.exp(np.interp(np.log(target), errors, seconds)):.3g} s"


def _halo_table(study: dict[str, Any]) -> str:
    rows = []
    for name, scheme in schemes_in(study).items():
        thickest = of_scheme(study["slabs"], name)[0]
        sent = [
            f"{thickest['messages']:g}",
            size_text(thickest["halo_bytes"]),
            size_text(thickest["ghost_bytes"]),
        ]
        rows.append([name, scheme.halo_depth, *sent, MIN_LAYERS])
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
        f"and {compact['halo_bytes'] / wide['halo_bytes']:g} times the bytes."
    )
    coarse = next(row for row in of_scheme(study["accuracy"], "2shoc") if row["per_unit"] == 2)
    fine = of_scheme(study["accuracy"], "cd")[-1]
    verdicts.append(
        f"- `2shoc` on {coarse['points']}^3 has error {mean_error(coarse):.2e} in {coarse['seconds']:.3g} s; `cd` on "
        f"{fine['points']}^3 has {mean_error(fine):.2e} in {fine['seconds']:.3g} s, "
        f"{fine['seconds'] / coarse['seconds']:.3g} times as long."
    )
    return "\n".join(verdicts)


def report(study: dict[str, Any]) -> str:
    settings = study["settings"]
    seconds = {(row["planes"], row["scheme"]): row["seconds"] for row in study["slabs"]}
    ratios = {planes: seconds[planes, "2shoc"] / seconds[planes, "wide"] for planes in settings["thicknesses"]}
    thinning = [
        [planes, *(f"{seconds[planes, name] * 1e3:.3g}" for name in schemes_in(study)), f"{ratios[planes]:.2f}"]
        for planes in ratios
    ]
    accuracy = []
    for name in schemes_in(study):
        rows = of_scheme(study["accuracy"], name)
        runs = "; ".join(f"{row['points']}^3: {mean_error(row):.1e}, {row['seconds']:.2g} s" for row in rows)
        accuracy.append([name, runs, _seconds_to_error(rows, settings["target_error"])])
    processor = study["hardware"]["gpu"] or study["hardware"]["processor"]
    crowded = " More ranks than cores or GPUs: the times mean little." * study["oversubscribed"]
    return "\n\n".join(
        [
            f"{study['ranks']} ranks in {split_text(study['split'])}, {study['backend']} back end, {processor}, "
            f"planes of {settings['plane']} x {settings['plane']} points, double precision.{crowded}",
            "## Halos, per rank",
            _halo_table(study),
            "## Storage",
            _storage_table(study),
            "## Milliseconds per step as slabs thin",
            markdown.table(["planes per rank", *schemes_in(study), "2shoc / wide"], thinning),
            f"## Time to a given error: the paper's 3-D problem to t = {settings['end']:g}, default dt",
            markdown.table(["scheme", "grid: error, time", f"time to {settings['target_error']:.0e}"], accuracy),
            "## Findings",
            _findings(study, ratios) + "\n",
        ]
    )
