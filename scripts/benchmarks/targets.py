"""The CPU speed and memory targets. Rivals take turns; a ratio is the median of those within each round."""

import argparse
import dataclasses
import functools
import json
import math
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping
from pathlib import Path

import check_cost
import ground_states
import many_runs
import numpy as np
import output_cost
import small_cache
import time_to_answer
from races import (
    CUBE,
    HERE,
    ROUNDS,
    TURN_POINT_STEPS,
    Row,
    both_releases,
    compared,
    devito_forms,
    launcher,
    race,
    rival,
    turns_on,
)

from dist2shoc.backends.choice import Machine
from dist2shoc.case.case import Case, Equation, Initial, Output
from dist2shoc.case.grid import Grid
from dist2shoc.diagnostics.observables import Observer
from dist2shoc.diagnostics.vortex_count import find_vortices
from dist2shoc.discretization.schemes import ORDERS
from dist2shoc.examples import example_text
from dist2shoc.formatting import shape_text
from dist2shoc.parallel.world import alone
from dist2shoc.studies import bench, hardware, paper


def one_core() -> Iterator[Row]:
    for shape in ((96, 96, 96), CUBE, (256, 256, 256), (96, 96, 1024), (2048, 2048)):
        rates = race(shape, both_releases() | devito_forms())
        yield compared(f"{shape_text(shape)} against Devito", rates["ours"], rates["Devito"], 1.5)
        yield compared("... against the first release", rates["ours"], rates["first"], 1.4 if len(shape) == 3 else 1)
    rates = race(CUBE, both_releases("--precision", "single"), "single")
    yield compared("192^3 in single precision against the first release", rates["ours"], rates["first"], 1)


def two_cores() -> Iterator[Row]:
    rivals = {"two ranks": rival("ours.py", ranks=2), "two threads": rival("ours.py", "--threads", 2)}
    rivals |= devito_forms("Devito OpenMP", DEVITO_LANGUAGE="openmp", OMP_NUM_THREADS="2", OMP_PROC_BIND="true")
    rivals |= devito_forms("Devito MPI", ranks=2, DEVITO_MPI="basic")
    for shape in (CUBE, (256, 256, 256)):
        rates = race(shape, rivals)
        for name in ("two ranks", "two threads"):
            yield compared(f"{shape[0]}^3, {name} against Devito on two cores", rates[name], rates["Devito"], 1.5)


def against_first_case(cases: Mapping[str, Case], least: float) -> Iterator[Row]:
    problems = {name: bench.warm_up(case, Machine("cpu", 1), alone()) for name, case in cases.items()}
    rates: dict[str, list[float]] = {name: [] for name in cases}
    for _ in range(ROUNDS):
        for name, problem in problems.items():
            values = problem.model.grid.points * len(cases[name].equation.names)
            steps = max(1, round(TURN_POINT_STEPS / values))
            rates[name].append(values / bench.time_steps(problem, steps, 1).seconds / 1e6)
    usual, *others = cases
    for name in others:
        yield compared(f"{name} against {usual}", np.array(rates[name]), np.array(rates[usual]), least)


def terms() -> Iterator[Row]:
    for shape, z in ((CUBE, "z"), ((2048, 2048), "0")):
        trap, usual = f"(x^2 + y^2 + {z}^2) / 2", bench.bench_case(shape)
        equations = {
            "a trap as a formula": {"potential": trap},
            "stirred": {"potential": f"{trap} + 9 * gaussian(x - 3 * cos(t), y - 3 * sin(t), {z}, width=0.5)"},
            "shaken": {"potential": f"((x - sin(t))^2 + (y - cos(t))^2 + {z}^2) / 2"},
            "rotating": {"potential": trap, "rotation": 0.5},
            "absorbing": {"potential": f"{trap} - 1j * max(sqrt(x^2 + y^2 + {z}^2) - 7, 0)^2"},
        }
        cases = {
            name: dataclasses.replace(usual, equation=Equation(0.5, -1, **keys)) for name, keys in equations.items()
        }
        yield from against_first_case({shape_text(shape): usual} | cases, 0.8)


def equations() -> Iterator[Row]:
    import pygpe_peer  # slow to import

    models = {
        "the cubic term as `interaction`": {"s": 0, "interaction": "abs(psi)^4 / 2"},
        "two components": {"components": ["u", "d"], "interaction": "0.8 * abs(u)^2 * abs(d)^2"},
        "spin 1": {"components": ["p", "o", "m"], "s": 0, "interaction": "spin1(p, o, m, c0=1, c1=0.1, q=0.2)"},
    }
    for shape in ((128, 128, 128), CUBE, (2048, 2048)):
        usual = bench.bench_case(shape)
        for name, keys in models.items():
            equation = Equation(**{"a": 0.5, "s": -1, "potential": usual.equation.potential} | keys)
            cases = {shape_text(shape): usual, name: dataclasses.replace(usual, equation=equation)}
            yield from against_first_case(cases, 0.7 if equation.components else 0.9)
            if equation.components and shape != CUBE:
                problem = bench.warm_up(cases[name], Machine("cpu", 1), alone())
                steps = functools.partial(problem.advance, 1), pygpe_peer.stepper(shape, len(equation.components))
                ours, theirs = np.array(
                    [[1 / bench.time_on_slowest_rank(alone(), step) for step in steps] for _ in range(7)]
                ).T
                yield compared("... steps a second against PyGPE", ours, theirs, 3)


def cliffs() -> Iterator[Row]:
    usual = bench.bench_case(CUBE)
    # Falls through the denormal range well inside the box.
    cases = {
        "192^3": usual,
        "denormal tails": dataclasses.replace(usual, initial=Initial("exp(-12 * (x^2 + y^2 + z^2))")),
    }
    cases |= {f"{side}^3": bench.bench_case([side] * 3) for side in (128, 191, 193, 255, 384)}
    cases |= {name: bench.bench_case(CUBE, boundary=name) for name in ("msd", "laplacian-zero", "periodic", "neumann")}
    yield from against_first_case(cases, 0.8)
    yield from against_first_case({"192^3": usual, "single precision": bench.bench_case(CUBE, precision="single")}, 1.7)


def orders() -> Iterator[Row]:
    for shape, boundary in (
        ([96] * 3, "dirichlet"),
        (CUBE, "dirichlet"),
        (CUBE, "periodic"),
        ([2048] * 2, "dirichlet"),
    ):
        name = f"{shape_text(shape)}, {boundary}, order"
        cases = {f"{name} {n}": bench.bench_case(shape, boundary=boundary, order=n) for n in ORDERS}
        yield from against_first_case(cases, 0.5)


def cuts() -> Iterator[Row]:
    for shape in (CUBE, (256, 256, 256)):
        rates = race(shape, {split: rival("ours.py", "--split", split, ranks=2) for split in ("2,1", "1,2")})
        yield compared(f"{shape[0]}^3 on two ranks, cut along y against along x", rates["1,2"], rates["2,1"], 0.85)


def weak() -> Iterator[Row]:
    seconds = json.loads(subprocess.check_output([*launcher(2), sys.executable, HERE / "weak.py"]))
    joined, apart = (2 * math.prod(CUBE) / np.array(seconds[name]) / 1e6 for name in ("joined", "apart"))
    yield compared("two ranks of 192^3 against two separate runs", joined, apart, 0.95)


def memory() -> Iterator[Row]:
    def peaks(side: int) -> np.ndarray:
        return np.array([turns[0]["peak"] for turns in turns_on([side] * 3, both_releases(), 1)[1].values()])

    fixed = peaks(32)
    for side in (128, 192, 256, 384):
        ours, first = (peaks(side) - fixed) / (side**3 - 32**3)
        yield Row(
            f"bytes a point at {side}^3 against the first release", f"{ours:.1f}, {first:.1f}", ours / first, most=1
        )


def cache() -> Iterator[Row]:
    def misses(steps: int) -> int:
        tool = ["valgrind", "--tool=cachegrind", "--LL=1048576,16,64", f"--cachegrind-out-file={os.devnull}"]
        line = [*tool, sys.executable, HERE / "small_cache.py", str(steps)]
        variables = dict(os.environ, DIST2SHOC_CFLAGS="-march=haswell", OPENBLAS_NUM_THREADS="1")
        report = subprocess.run(line, env=variables, capture_output=True, text=True, check=True).stderr
        return int(re.findall(r"LLd misses:\s+([\d,]+)", report)[0].replace(",", ""))

    moved = 64 * (misses(3) - misses(1)) / 2 / math.prod(small_cache.SHAPE)
    yield Row("bytes a point-step fetched into a 1 MiB cache", shape_text(small_cache.SHAPE), moved, most=260)


def observing() -> Iterator[Row]:
    waves = "(cos(k * x + 0.3) + 0.3 * cos(k * z) + 1j * (cos(k * y + 0.1) + 0.3 * sin(k * z)))"
    for lines in (2, 8):
        k = f"{lines} * pi / 16"
        case = dataclasses.replace(
            bench.bench_case(CUBE), grid=Grid(CUBE, [(-8, 8)] * 3, "periodic"), initial=Initial(waves.replace("k", k))
        )
        problem = bench.warm_up(case, Machine("cpu", 1), alone())
        observer = Observer(problem.model, Output(), problem.fields.open)
        tasks = {
            "a step": functools.partial(problem.advance, 1),
            f"finding {lines**2} vortex lines": functools.partial(find_vortices, problem.model, 1e-6),
            "an observation": lambda problem=problem, observer=observer: observer.row(problem.model.measure()),
        }
        step, *others = np.array(
            [[bench.time_on_slowest_rank(alone(), task) for task in tasks.values()] for _ in range(ROUNDS)]
        ).T
        for name, seconds, most in list(zip(list(tasks)[1:], others, (1, 3), strict=True))[: 1 + (lines == 8)]:
            figures = f"{np.median(seconds):.3f} s, {np.median(step):.3f} s"
            yield Row(f"{name} against a step, 192^3", figures, float(np.median(seconds / step)), most=most)


def small() -> Iterator[Row]:
    def whole_run(backend: str) -> float:
        return bench.time_on_slowest_rank(
            alone(), lambda: paper.solve(Machine(backend, 1), alone(), 1, "2shoc", 32, 0.0005)
        )

    ours, oracle = np.median([whole_run("cpu") for _ in range(3)]), whole_run("numpy")
    yield Row("the paper's 1-D case, h = 1/32, against numpy", f"{ours:.2f} s, {oracle:.1f} s", ours / oracle, most=0.1)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "case.toml").write_text(example_text("paper-1d"))
        line = [sys.executable, "-m", "dist2shoc", "run", "case.toml", "--overwrite", "--set", "time.end=0.0005"]
        run = functools.partial(subprocess.run, line, cwd=folder, capture_output=True, check=True)
        start = np.median([bench.time_on_slowest_rank(alone(), run) for _ in range(7)])
    yield Row("seconds for a whole one-step run, warm", "", start, most=1)


_SPEED = (one_core, two_cores, terms, equations, cliffs, orders, cuts, weak, observing, small)
PARTS = {
    part.__name__.replace("_", "-"): part
    for part in (
        *_SPEED,
        check_cost.checks,
        output_cost.output,
        *time_to_answer.PARTS,
        *ground_states.PARTS,
        *many_runs.PARTS,
        memory,
        cache,
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of: {', '.join(PARTS)}; default: all")
    parts = parser.parse_args().parts or list(PARTS)
    if unknown := set(parts) - set(PARTS):
        parser.error(f"unknown part {unknown.pop()!r}; choose from {', '.join(PARTS)}")
    print(f"{hardware.processor_name()}, {time.strftime('%Y-%m-%d')}. Rates are in million point-steps a second.\n")
    print("| What | Measured | Result | Target |\n|---|---|---|---|")
    for part in parts:
        for row in PARTS[part]():
            print(row, flush=True)


if __name__ == "__main__":
    main()
