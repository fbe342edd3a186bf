"""The compact scheme against split-step, which sends its whole grid across the network twice a step."""

import functools
import math
import statistics
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from ..backends.base import Backend
from ..backends.choice import Machine
from ..case.case import Solver
from ..formatting import shape_text, size_text
from ..parallel.world import World, alone
from . import bench, markdown, projection, vortex_lines

RIVALS = {
    solver.laplacian.label: solver for solver in (Solver(), Solver(order=6), Solver(order=8), Solver("split-step"))
}
FOURIER = "split-step"
GPUS = (1, 8, 64, 256, 1024)
SIDE_A_GPU, WHOLE_SIDE = 256, 512  # of split-step's grid in the projections

Rows = list[dict[str, Any]]


def measure(
    machine: Machine,
    world: World,
    plane: int,
    end: float,
    sides: Mapping[str, Sequence[int]],
    say: Callable[[str], None],
) -> tuple[Backend, dict[str, Any]]:
    """Collective. `sides` gives the grids on which each rival solves the vortex lines."""
    say("timing steps on one periodic grid")
    shape = bench.ring_problem(bench.split_for_any_grid(machine, world), plane // 2, plane)[0]
    cases = {name: replace(bench.bench_case(shape, boundary="periodic"), solver=RIVALS[name]) for name in sides}
    systems = {name: bench.prepare(case, machine, world) for name, case in cases.items()}
    rounds = [[bench.time_steps(system, 2, 1) for system in systems.values()] for _ in range(5)]
    steps = [
        {"scheme": name, "messages": timings[0].messages, "bytes": timings[0].bytes}
        | {"seconds": statistics.median(timing.seconds for timing in timings)}
        for name, *timings in zip(systems, *rounds, strict=True)
    ]
    backend = systems[FOURIER].backend
    del systems
    together, apart, on_one = [], [], replace(machine, split=None)
    for name in sides:
        say(f"solving the vortex lines with {name}")
        for problem in (vortex_lines.case(side, RIVALS[name], end) for side in sides[name]):
            together.append(asdict(vortex_lines.solve(machine, world, problem)))
            apart.append(asdict(world.on_root(functools.partial(vortex_lines.solve, on_one, alone(), problem))))
    return backend, {"shape": shape, "steps": steps, "vortex_lines": together, "vortex_lines_alone": apart}


def at_error(rows: Rows, name: str, key: str, target: float) -> float:
    """Interpolated between the grids that were run; NaN beyond them."""
    errors, values = np.log(sorted([row["error"], row[key]] for row in rows if row["scheme"] == name)).T
    return math.exp(np.interp(math.log(target), errors, values, math.nan, math.nan))


def _text(value: float, unit: str = "") -> str:
    return "outside the grids run" if math.isnan(value) else f"{value:.3g}{unit}"


def _projected(rows: Rows, name: str, target: float, side: float, ranks: int) -> float:
    """Seconds for the vortex lines in a larger box, for which split-step would need this side."""
    points, fewest, steps = (
        at_error(rows, n, key, target) for n, key in ((name, "points"), (FOURIER, "points"), (name, "steps"))
    )
    if math.isnan(points * fewest):
        return math.nan
    return steps * projection.assumed_gpu().on_cube(round(side * points / fewest), ranks, RIVALS[name])


def _table(corner: str, names: Sequence[str], rows: Mapping[str, Callable[[str], float]]) -> str:
    """Of seconds, by rival."""
    lines = []
    for title, seconds in rows.items():
        found = {name: seconds(name) for name in names}
        fastest = min(names, key=lambda name: np.nan_to_num(found[name], nan=math.inf))
        lines.append([title, *(_text(found[name], " s") for name in names), fastest])
    return markdown.table([corner, *names, "fastest"], lines)


def report(study: dict[str, Any]) -> list[str]:
    """Its headings and tables."""
    own, settings = study["rivalry"], study["settings"]
    target, names, rows = settings["lines_error"], [row["scheme"] for row in own["steps"]], own["vortex_lines_alone"]
    sent = [
        [row["scheme"], f"{row['messages']:g}", size_text(row["bytes"]), f"{1e3 * row['seconds']:.3g}"]
        for row in own["steps"]
    ]
    runs = [
        [name, "; ".join(f"{r['points']}^3: {r['error']:.1e}, {r['steps']}" for r in rows if r["scheme"] == name)]
        + [_text(at_error(rows, name, key, target)) for key in ("points", "steps")]
        for name in names
    ]
    measured = {
        "1 rank": lambda name: at_error(rows, name, "seconds", target),
        f"{study['ranks']} ranks": lambda name: at_error(own["vortex_lines"], name, "seconds", target),
    }

    def projected(side: float, ranks: int) -> Callable[[str], float]:
        return lambda name: _projected(rows, name, target, side, ranks)

    def same_grid(ranks: int) -> Callable[[str], float]:
        return lambda name: projection.assumed_gpu().on_cube(round(SIDE_A_GPU * ranks ** (1 / 3)), ranks, RIVALS[name])

    weak = {str(ranks): projected(SIDE_A_GPU * ranks ** (1 / 3), ranks) for ranks in GPUS}
    return [
        f"## Against split-step: one step on {shape_text(own['shape'])}, per rank",
        markdown.table(["scheme", "messages", "bytes", "ms"], sent),
        f"## Four vortex lines in a periodic box to t = {settings['end']:g}, default dt",
        markdown.table(["scheme", "grid: error, steps", f"side for {target:.0e}", "steps"], runs),
        _table(f"time to {target:.0e}", names, measured),
        "## On GPUs: a projection, not a measurement",
        _table(f"GPUs: a step, {SIDE_A_GPU}^3 each", names, {str(ranks): same_grid(ranks) for ranks in GPUS}),
        _table(f"GPUs: to {target:.0e}, split-step with {SIDE_A_GPU}^3 each", names, weak),
        _table(
            f"GPUs: to {target:.0e}, split-step with {WHOLE_SIDE}^3 in all",
            names,
            {str(ranks): projected(WHOLE_SIDE, ranks) for ranks in GPUS[1:]},
        ),
    ]
