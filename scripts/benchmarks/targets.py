"""The CPU speed and memory targets. Rivals take turns, so that a noisy spell falls on all; medians count."""

import argparse
import dataclasses
import json
import math
import os
import shlex
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
from dist2shoc.simulation.observables import Observer

from dist2shoc.backends.choice import Machine
from dist2shoc.examples import example_text
from dist2shoc.model.case import Case, Initial
from dist2shoc.parallel.launcher import default_command
from dist2shoc.parallel.world import alone
from dist2shoc.studies import bench, hardware, paper

HERE = Path(__file__).parent
CUBE = (192, 192, 192)
ROUNDS = 3
AGREEMENT = 1e-11

Row = tuple[str, str, float, str, bool]  # what, the measured figures, their ratio, the target, whether it is met


def worker(
    script: str, shape: Sequence[int], *options: object, ranks: int = 1, repeats: int = 3, **variables: str
) -> Any:
    dt = 0.1 * (16 / shape[-1]) ** 2
    line = shlex.split(default_command().format(ranks=ranks)) if ranks > 1 else []
    line += map(
        str,
        [sys.executable, HERE / script, "--shape", *shape, "--dt", dt, "--steps", 3, "--repeats", repeats, *options],
    )
    environment = dict(os.environ, OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1") | variables
    return json.loads(subprocess.run(line, env=environment, stdout=subprocess.PIPE, check=True).stdout.splitlines()[-1])


def race(
    shape: Sequence[int], ours: Mapping[str, Callable[[], Any]], peers: Mapping[str, dict[str, Any]]
) -> Iterator[Row]:
    """Ours against the best of Devito's modes, each at its best block size."""
    blocks = {name: worker("devito_peer.py", shape, repeats=1, **mode)["block"] for name, mode in peers.items()}
    rates: dict[str, list[float]] = {name: [] for name in (*ours, *peers)}
    for _ in range(ROUNDS):
        results = {name: run() for name, run in ours.items()}
        results |= {
            name: worker("devito_peer.py", shape, "--block", *blocks[name], **mode) for name, mode in peers.items()
        }
        lines = np.array([result["line"] for result in results.values()])
        if not (difference := abs(lines - lines[0]).max()) < AGREEMENT:
            sys.exit(f"the answers differ by {difference:.2g} on {shape}")
        for name, result in results.items():
            rates[name] += result["rates"]
    medians = {name: median(values) / 1e6 for name, values in rates.items()}
    for name in ours:
        ratio = medians[name] / max(medians[peer] for peer in peers)
        figures = ", ".join([f"{medians[name]:.1f}", *(f"{peer} {medians[peer]:.1f}" for peer in peers)])
        yield f"{shape[0]}^{len(shape)}, {name}", figures, ratio, ">= 1.5", ratio >= 1.5


def devito() -> Iterator[Row]:
    for shape in (CUBE, (256, 256, 256), (2048, 2048)):
        yield from race(shape, {"one core": lambda shape=shape: worker("ours.py", shape)}, {"Devito": {}})


def two_cores() -> Iterator[Row]:
    peers = {
        "Devito OpenMP": {"DEVITO_LANGUAGE": "openmp", "OMP_NUM_THREADS": "2", "OMP_PROC_BIND": "true"},
        "Devito MPI": {"ranks": 2, "DEVITO_MPI": "basic"},
    }
    for shape in (CUBE, (256, 256, 256)):
        ours = {
            "two ranks": lambda shape=shape: worker("ours.py", shape, ranks=2),
            "two threads": lambda shape=shape: worker("ours.py", shape, "--threads", 2),
        }
        yield from race(shape, ours, peers)


def rates_in_turns(cases: Mapping[str, Case], rounds: int = 21) -> dict[str, float]:
    engines = {name: bench.prepare(case, Machine("cpu", 1), alone()) for name, case in cases.items()}
    steps = {name: max(1, round(1.4e7 / case.grid.points)) for name, case in cases.items()}
    samples = [
        {name: bench.time_steps(e, steps[name], 1).seconds for name, e in engines.items()} for _ in range(rounds)
    ]
    return {name: case.grid.points / median(sample[name] for sample in samples) / 1e6 for name, case in cases.items()}


def cliffs() -> Iterator[Row]:
    usual = bench.bench_case(CUBE)
    # Falls through the denormal range well inside the box.
    tails = dataclasses.replace(usual, initial=Initial("exp(-12 * (x^2 + y^2 + z^2))"))
    cases = {"usual": usual, "single precision": bench.bench_case(CUBE, precision="single"), "denormal tails": tails}
    cases |= {f"{side}^3": bench.bench_case([side] * 3) for side in (191, 193, 255, 256)}
    cases |= {name: bench.bench_case(CUBE, boundary=name) for name in ("msd", "laplacian-zero", "periodic", "neumann")}
    rates = rates_in_turns(cases)
    for name in list(cases)[1:]:
        ratio, least = rates[name] / rates["usual"], 1.7 if name == "single precision" else 0.8
        yield f"{name} against 192^3", f"{rates[name]:.1f}, {rates['usual']:.1f}", ratio, f">= {least}", ratio >= least


def weak() -> Iterator[Row]:
    seconds = worker("ours.py", CUBE, "--weak", ranks=2, repeats=31)
    joined, apart = (2 * math.prod(CUBE) / median(seconds[name]) / 1e6 for name in ("joined", "apart"))
    yield (
        "two ranks of 192^3 against two separate runs",
        f"{joined:.1f}, {apart:.1f}",
        joined / apart,
        ">= 0.95",
        joined / apart >= 0.95,
    )


def sizes() -> Iterator[Row]:
    sides = (128, 192, 256, 384)
    rates = list(rates_in_turns({str(side): bench.bench_case([side] * 3) for side in sides}, rounds=11).values())
    spread = max(rates) / min(rates)
    yield (
        "rate at 128, 192, 256, 384 a side: most / least",
        ", ".join(f"{r:.1f}" for r in rates),
        spread,
        "<= 1.25",
        spread <= 1.25,
    )
    fixed = worker("ours.py", (8, 8, 8), repeats=1)["peak"]
    per_point = [(worker("ours.py", [side] * 3, repeats=1)["peak"] - fixed) / side**3 for side in sides]
    spread, figures = max(per_point) / min(per_point), ", ".join(f"{size:.1f}" for size in per_point)
    yield (
        f"bytes a point beyond a fixed {fixed / 2**20:.0f} MiB: most / least",
        figures,
        spread,
        "<= 1.25",
        spread <= 1.25,
    )
    yield (
        "bytes a point at 256^3 against the aim of 48",
        f"{per_point[2]:.1f}",
        per_point[2] / 48,
        "<= 1",
        per_point[2] <= 48,
    )


def observables() -> Iterator[Row]:
    engine = bench.prepare(bench.bench_case(CUBE), Machine("cpu", 1), alone())
    observer = Observer(engine, engine.case.output)
    samples = [
        (bench.slowest(alone(), lambda: observer.row(engine.measure())), bench.time_steps(engine, 2, 1).seconds)
        for _ in range(11)
    ]
    observing, stepping = map(median, zip(*samples, strict=True))
    ratio = observing / (100 * stepping)
    yield (
        "an observation against 100 steps, 192^3",
        f"{observing:.3f} s, {100 * stepping:.1f} s",
        ratio,
        "< 0.03",
        ratio < 0.03,
    )


def small() -> Iterator[Row]:
    def whole_run(backend: str) -> float:
        return bench.slowest(alone(), lambda: paper.solve(Machine(backend, 1), alone(), 1, "2shoc", 32, 0.0005))

    ours, oracle = median(whole_run("cpu") for _ in range(3)), whole_run("numpy")
    yield (
        "the paper's 1-D case, h = 1/32: cpu against numpy",
        f"{ours:.2f} s, {oracle:.1f} s",
        ours / oracle,
        "<= 0.1",
        ours / oracle <= 0.1,
    )
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "case.toml").write_text(example_text("paper-1d"))
        line = [sys.executable, "-m", "dist2shoc", "run", "case.toml", "--overwrite", "--set", "time.end=0.0005"]
        start = median(
            bench.slowest(alone(), lambda: subprocess.run(line, cwd=folder, capture_output=True, check=True))
            for _ in range(7)
        )
    yield "a whole one-step run, warm, against 1 s", f"{start:.2f} s", start, "< 1", start < 1


PARTS = {part.__name__.replace("_", "-"): part for part in (devito, two_cores, cliffs, weak, sizes, observables, small)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of: {', '.join(PARTS)}; default: all")
    parts = parser.parse_args().parts or list(PARTS)
    if unknown := set(parts) - set(PARTS):
        parser.error(f"unknown part {unknown.pop()!r}; choose from {', '.join(PARTS)}")
    print(f"{hardware.processor_name()}, {time.strftime('%Y-%m-%d')}. Rates are in million point-steps a second.\n")
    print("| What | Measured | Ratio | Target |\n|---|---|---|---|")
    for part in parts:
        for what, figures, ratio, target, met in PARTS[part]():
            print(f"| {what} | {figures} | {ratio:.3g} | {target}{'' if met else ', MISSED'} |", flush=True)


if __name__ == "__main__":
    main()
