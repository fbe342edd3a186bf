"""What a run spends on its initial state, its own output and its checkpoints."""

import dataclasses
import functools
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from races import CUBE, ROUNDS, Row

import dist2shoc as ds
from dist2shoc.backends.choice import Machine
from dist2shoc.case.case import Initial
from dist2shoc.case.field_output import FieldOutput
from dist2shoc.diagnostics.reduced_field import ReducedField, ReductionPlan
from dist2shoc.diagnostics.vortex_count import VortexCount
from dist2shoc.examples import example_text
from dist2shoc.formatting import shape_text
from dist2shoc.io import disk, state_writer
from dist2shoc.io.state_saver import StateSaver
from dist2shoc.parallel.world import alone
from dist2shoc.simulation.problem import Problem
from dist2shoc.simulation.setup import load_case
from dist2shoc.studies import bench

SLOW_DISK_BYTES_PER_SECOND = 50e6


def _seconds(task: Callable[[], Any]) -> float:
    return bench.time_on_slowest_rank(alone(), task)


def _in_steps(what: str, task: Callable[[], Any], problem: Problem, most: float) -> Row:
    task()  # to compile
    step, seconds = np.array([(_seconds(lambda: problem.advance(1)), _seconds(task)) for _ in range(ROUNDS)]).T
    figures = f"{np.median(seconds):.3f} s, {np.median(step):.3f} s"
    return Row(f"{what} against a step", figures, float(np.median(seconds / step)), most=most)


def _turbulence() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "case.toml")
        path.write_text(example_text("turbulence"))
        start = functools.partial(ds.Simulation.from_case, path, backend="cpu", threads=1, progress="none")
        problem = bench.warm_up(load_case(path, ()), Machine("cpu", 1), alone())
        yield _in_steps("starting the turbulence example", lambda: start().observables(), problem, 20)


def _vortices_in_noise() -> Iterator[Row]:
    for shape in ((128, 128, 128), (2048, 2048)):
        case = bench.bench_case(shape, boundary="periodic")
        noisy = dataclasses.replace(case, initial=Initial(f"noise({', '.join('xyz'[: len(shape)])})"))
        problem = Problem(noisy, Machine("cpu", 1), alone())
        count = VortexCount(problem.loaded_model(), ds.Output(vortices=True), problem.fields.open)
        task = functools.partial(count.compute, problem.model.measure())
        assert max(task().totals.values()) > 0
        stepping = bench.warm_up(case, Machine("cpu", 1), alone())
        yield _in_steps(f"counting vortices in noise, {shape_text(shape)},", task, stepping, 20)


def _reductions() -> Iterator[Row]:
    case = bench.bench_case(CUBE)
    problem = bench.warm_up(case, Machine("cpu", 1), alone())
    everywhere = dict.fromkeys("xyz", "integrate")
    fields = {f"a column density along {axis}": FieldOutput("abs(psi)^2", **{axis: "integrate"}) for axis in "xz"}
    fields["the mean of x^2"] = FieldOutput("x^2 * abs(psi)^2", **everywhere)
    fields["the current along x"] = FieldOutput("imag(conj(psi) * diff(psi, x))", **everywhere)
    for name, settings in fields.items():
        plan = ReductionPlan.of_field(problem.model.domain, case.output_formulas, "field", settings)
        field = ReducedField(problem.model, plan)
        yield _in_steps(f"{name}, {shape_text(CUBE)},", lambda field=field: list(field.pieces()), problem, 2)


def _slow_disk() -> Iterator[Row]:
    """The pause is what the steps from a checkpoint's start to its end take, beyond their usual time."""
    case, write = bench.bench_case(CUBE), state_writer._write_at_offsets
    problem = bench.warm_up(case, Machine("cpu", 1), alone())

    def slowly(*arguments: Any) -> None:
        write(*arguments)
        time.sleep(problem.model.grid.points * 16 / SLOW_DISK_BYTES_PER_SECOND)

    saver = StateSaver(problem.model, problem.archive(case))
    saver.has_steps_to_overlap = True
    pauses, wholes = [], []
    with tempfile.TemporaryDirectory() as folder, mock.patch.object(state_writer, "_write_at_offsets", slowly):
        for _ in range(ROUNDS):
            step = _seconds(lambda: problem.advance(10)) / 10
            began, steps = time.perf_counter(), 0
            saver.save(Path(folder, "checkpoint.h5"), disk.rename)
            while saver.background.is_busy:
                problem.advance(1)
                saver.background.advance()
                steps += 1
            wholes.append(time.perf_counter() - began)
            pauses.append(wholes[-1] - steps * step)
    figures = f"{np.median(pauses):.2f} s of {np.median(wholes):.2f} s"
    share = float(np.median(np.divide(pauses, wholes)))
    yield Row(f"pause of the steps in a checkpoint on a slow disk, {shape_text(CUBE)}", figures, share, most=0.2)


def output() -> Iterator[Row]:
    for part in (_turbulence, _vortices_in_noise, _reductions, _slow_disk):
        yield from part()
