"""Compares the compact scheme with split-step, which sends its whole grid across the network in each transform."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from ..backends.base import Backend
from ..backends.choice import Machine
from ..case.case import Solver
from ..formatting import shape_text, size_text
from ..parallel.world import World, alone
from . import bench, markdown, vortex_lines
from .projection import STAGES, CostModel, assumed_gpu

STUDY_KEY = "rivalry"  # under which compactness.json holds this comparison; stored files fix the name
SPLIT_STEP = "split-step"
# By the scheme's label: its solver, and the function that projects its seconds per step.
METHODS = {
    "2shoc": (Solver(), CostModel.step_seconds),
    "2shoc order 6": (Solver(order=6), CostModel.step_seconds),
    "2shoc order 8": (Solver(order=8), CostModel.step_seconds),
    SPLIT_STEP: (Solver(SPLIT_STEP), CostModel.split_step_seconds),
}
GPU_COUNTS = (1, 8, 64, 256, 1024)
WEAK_SIDE = 256  # of split-step's cube on each GPU, in the weak-scaling projection
STRONG_SIDE = 512  # of split-step's whole cube, in the strong-scaling projection
TIMING_ROUNDS = 5

Rows = list[dict[str, Any]]


def measure(
    machine: Machine,
    world: World,
    plane: int,
    end: float,
    sides: Mapping[str, Sequence[int]],
    say: Callable[[str], None],
    integrator: str = "rk4",
) -> tuple[Backend, dict[str, Any]]:
    """Time a step of each method, and solve the vortex lines with it on each of its cubes in `sides`.

    Return the back end that was used, and the results. All ranks must call it.
    """
    say("timing steps on one periodic grid")
    solvers = {name: METHODS[name][0].model_copy(update={"integrator": integrator}) for name in sides}
    solvers[SPLIT_STEP] = METHODS[SPLIT_STEP][0]  # which is a time stepper itself
    shape, _ = bench.ring_grid(bench.split_for_any_grid(machine, world), plane // 2, plane)
    case = bench.bench_case(shape, boundary="periodic")
    problems = {name: bench.warm_up(replace(case, solver=solver), machine, world) for name, solver in solvers.items()}
    timings = bench.time_in_turns(list(problems.values()), TIMING_ROUNDS, steps=2)
    steps = [
        {"scheme": name, "messages": timing.messages, "bytes": timing.bytes, "seconds": timing.seconds}
        for name, timing in zip(problems, timings, strict=True)
    ]
    backend = problems[SPLIT_STEP].model.backend
    del problems
    solve_alone = functools.partial(vortex_lines.solve, replace(machine, split=None), alone())
    on_all_ranks, on_one_rank = [], []
    for name, solver in solvers.items():
        say(f"solving the vortex lines with {name}")
        for side in sides[name]:
            problem = vortex_lines.lines_case(side, solver, end)
            on_all_ranks.append(asdict(vortex_lines.solve(machine, world, problem)))
            on_one_rank.append(asdict(world.on_root(functools.partial(solve_alone, problem))))
    return backend, {"shape": shape, "steps": steps, "vortex_lines": on_all_ranks, "vortex_lines_alone": on_one_rank}


def _value_at_error(runs: Rows, name: str, key: str, target: float) -> float:
    """Interpolate a method's points, steps or seconds (`key`) to the error `target`. Return NaN outside the runs."""
    errors, values = np.log(sorted([run["error"], run[key]] for run in runs if run["scheme"] == name)).T
    return math.exp(np.interp(math.log(target), errors, values, math.nan, math.nan))


def _value_text(value: float, unit: str = "") -> str:
    return "outside the grids run" if math.isnan(value) else f"{value:.3g}{unit}"


def _gpu_step_seconds(name: str, side: float, ranks: int, integrator: str = "rk4") -> float:
    """Project the seconds of one step of a method on a cube of side^3 points, on `ranks` assumed GPUs."""
    solver, cost = METHODS[name]
    return assumed_gpu(integrator=integrator).best_seconds_on_cube(round(side), ranks, solver, cost)


def _gpu_run_seconds(runs: Rows, name: str, target: float, side: float, ranks: int) -> float:
    """Project a method's seconds to reach the error `target`, in a box for which split-step needs side^3 points."""
    points = _value_at_error(runs, name, "points", target)
    split_step_points = _value_at_error(runs, SPLIT_STEP, "points", target)
    if math.isnan(points) or math.isnan(split_step_points):
        return math.nan
    # Earlier studies have only RK4, and split-step of order 2 with no checks.
    runs = [{"integrator": "rk4", "plain_steps": run["steps"]} | run for run in runs if run["scheme"] == name]
    integrator = runs[-1]["integrator"] if runs[-1]["integrator"] in STAGES else "rk4"
    steps = _value_at_error(runs, name, "plain_steps", target)
    return steps * _gpu_step_seconds(name, side * points / split_step_points, ranks, integrator)


def _seconds_table(corner: str, names: Sequence[str], rows: Mapping[str, Sequence[float]]) -> str:
    """Return a Markdown table of seconds, with a column for each method and a last one that names the fastest."""
    lines = []
    for title, seconds in rows.items():
        fastest = names[int(np.argmin(np.nan_to_num(seconds, nan=math.inf)))]
        lines.append([title, *(_value_text(value, " s") for value in seconds), fastest])
    return markdown.table([corner, *names, "fastest"], lines)


def _gpu_tables(runs: Rows, names: Sequence[str], target: float) -> list[str]:
    """Return the projections to many GPUs: a step on equal grids, then weak and strong scaling at equal error."""
    same_grid, weak, strong = {}, {}, {}
    for ranks in GPU_COUNTS:
        side = WEAK_SIDE * ranks ** (1 / 3)
        same_grid[str(ranks)] = [_gpu_step_seconds(name, side, ranks) for name in names]
        weak[str(ranks)] = [_gpu_run_seconds(runs, name, target, side, ranks) for name in names]
        if ranks > 1:
            strong[str(ranks)] = [_gpu_run_seconds(runs, name, target, STRONG_SIDE, ranks) for name in names]
    return [
        _seconds_table(f"GPUs: a step, {WEAK_SIDE}^3 each", names, same_grid),
        _seconds_table(f"GPUs: to {target:.0e}, split-step with {WEAK_SIDE}^3 each", names, weak),
        _seconds_table(f"GPUs: to {target:.0e}, split-step with {STRONG_SIDE}^3 in all", names, strong),
    ]


def report(study: dict[str, Any]) -> list[str]:
    """Return the Markdown headings and tables of the comparison, from the results of a compactness study."""
    results, settings = study[STUDY_KEY], study["settings"]
    target = settings["lines_error"]
    names = [row["scheme"] for row in results["steps"]]
    runs = results["vortex_lines_alone"]
    step_rows = [
        [row["scheme"], f"{row['messages']:g}", size_text(row["bytes"]), f"{1e3 * row['seconds']:.3g}"]
        for row in results["steps"]
    ]
    error_rows = []
    for name in names:
        grids = [f"{run['points']}^3: {run['error']:.1e}, {run['steps']}" for run in runs if run["scheme"] == name]
        needed = [_value_text(_value_at_error(runs, name, key, target)) for key in ("points", "steps")]
        error_rows.append([name, "; ".join(grids), *needed])
    measured = {}
    for title, timed_runs in (("1 rank", runs), (f"{study['ranks']} ranks", results["vortex_lines"])):
        measured[title] = [_value_at_error(timed_runs, name, "seconds", target) for name in names]
    return [
        f"## Against split-step: one step on {shape_text(results['shape'])}, per rank",
        markdown.table(["scheme", "messages", "bytes", "ms"], step_rows),
        f"## Four vortex lines in a periodic box to t = {settings['end']:g}, default dt",
        markdown.table(["scheme", "grid: error, steps", f"side for {target:.0e}", "steps"], error_rows),
        _seconds_table(f"time to {target:.0e}", names, measured),
        "## On GPUs: a projection, not a measurement",
        *_gpu_tables(runs, names, target),
    ]
