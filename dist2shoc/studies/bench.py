"""The benchmark: it times steps after a warm-up, repeats them, and counts the slowest rank.

All ranks must call each function that takes a world or a problem.
"""

import dataclasses
import statistics
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from ..backends.base import Backend, streamed_values
from ..backends.choice import Machine
from ..backends.domain import Domain
from ..case.case import Case, Equation, Initial, Output, Solver, Time
from ..case.grid import AXES, Grid
from ..errors import InputError
from ..io import disk
from ..parallel.patch import Split, choose_split
from ..parallel.resources import peak_memory
from ..parallel.world import World, alone
from ..physics.clock import ConstantStepInterval
from ..simulation.problem import Problem
from ..timestepping.step_counts import NEW_STEP_SHARE
from ..timestepping.steppers import able_steppers
from . import hardware

FORMAT = "dist2shoc-bench-1"
REPEAT_SECONDS = 0.5
MAX_STEPS = 20_000  # per repeat, in case the trial steps were too quick to time
UNLIMITED_SIDE = 1 << 20  # points along an axis: enough for any split
COPY_POINTS = 1 << 25  # 256 MiB of doubles: well beyond any cache
COPY_BYTES_PER_POINT = 16  # one double read, and one written


def bench_case(
    shape: Sequence[int],
    scheme: str = "2shoc",
    precision: str = "double",
    boundary: str | Sequence[str] = "dirichlet",
    order: int = 4,
    integrator: str = "rk4",
) -> Case:
    """Return the benchmark's case: a repulsive cloud in a harmonic trap, which exercises every term."""
    grid = Grid(shape, [(-8, 8)] * len(shape), boundary)
    r2 = "(" + " + ".join(f"{axis}**2" for axis in AXES[: grid.dim]) + ")"
    psi = f"exp(-{r2} / 2)"
    if "msd" in grid.boundary:  # that boundary condition divides by psi
        psi += " + 1"
    # V is a function because, as a formula, it would not be stored at every point.
    equation = Equation(0.5, -1.0, lambda x, y=0.0, z=0.0: (x**2 + y**2 + z**2) / 2)
    return Case(grid, equation, Initial(psi), Time(0), Solver(scheme, precision, order, integrator), Output())


def split_for_any_grid(machine: Machine, world: World) -> Split:
    """Return the ranks along x and y that a very large 3-D grid would get, so that a study can size its grid to fit."""
    return choose_split(Grid([UNLIMITED_SIDE] * 3, [(0, 1)] * 3), world.size, machine.split)


def ring_grid(split: Split, planes: int, side: int) -> tuple[tuple[int, ...], tuple[str, ...]]:
    """Return a shape and boundaries that give each rank planes x side x side points, with every cut axis periodic."""
    shape = (planes * split[0], side * split[1], side)
    return shape, ("periodic", "periodic" if split[1] > 1 else "dirichlet", "dirichlet")


def distributed_if_possible(case: Case, machine: Machine, world: World) -> Problem:
    """Set up a case across the ranks, or whole on every rank if its grid is too small to split.

    Warnings are off, because a study's grid may be coarse on purpose.
    """
    request = machine.split if case.grid.dim == 3 else None
    try:
        split = choose_split(case.grid, world.size, request, case.solver.laplacian, bool(case.mean_fields))
    except InputError:
        split = (1, 1)
    return Problem(case, dataclasses.replace(machine, split=split), alone() if split == (1, 1) else world, warns=False)


def warm_up(case: Case, machine: Machine, world: World) -> Problem:
    """Set up a case with a fixed, stable time step, and take two steps so that it is ready to be timed."""
    problem = Problem(case, machine, world)
    bounds = problem.loaded_model().stability_bounds(0)
    able = able_steppers(problem.steppers, lambda: bounds, case.time.tolerance)
    stepper = next(stepper for stepper in able if stepper.suits_given_step)
    problem.controller_state.stepper = stepper.label
    problem.model.set_interval(ConstantStepInterval(NEW_STEP_SHARE * stepper.max_stable_dt(bounds)))
    problem.advance(2)  # compiles, and touches every page
    return problem


def time_on_slowest_rank(world: World, work: Callable[[], object]) -> float:
    """Start `work` on all ranks at once, and return the seconds that the slowest takes."""
    world.barrier()
    began = time.perf_counter()
    work()
    return world.maximum(time.perf_counter() - began)[0]


@dataclasses.dataclass(frozen=True)
class Timing:
    """The cost of one step, in the repeat whose time is the median."""

    steps: int  # in each repeat
    repeats: list[float]  # seconds per step, in every repeat
    seconds: float  # on the slowest rank
    compute: float  # the part of `seconds` spent computing
    halo: float  # the part of `seconds` spent waiting for halos
    messages: float  # the most that any rank sent
    bytes: float  # the most that any rank sent


def time_steps(
    problem: Problem,
    steps: int | None,
    repeats: int,
    seconds: float = REPEAT_SECONDS,
    among: World | None = None,
) -> Timing:
    """Time `repeats` runs of `steps` steps each, or of about `seconds` each if `steps` is None.

    If each rank has a problem of its own, `among` is the world of ranks that are timed together.
    """
    world = among or problem.model.world
    traffic = problem.model.backend.traffic
    if steps is None:
        trial_seconds = time_on_slowest_rank(world, lambda: problem.advance(2))
        steps = max(2, min(int(2 * seconds / trial_seconds), MAX_STEPS))
    samples = []
    for _ in range(repeats):
        world.barrier()
        before = dataclasses.replace(traffic)
        began = time.perf_counter()
        problem.advance(steps, may_stay_open=True)
        local_times = (time.perf_counter() - began, traffic.seconds - before.seconds)
        sent = world.maximum(traffic.messages - before.messages, traffic.bytes - before.bytes)
        slowest_times = max(world.gather_all(local_times))
        samples.append([value / steps for value in (*slowest_times, *sent)])
    total, halo, messages, size = statistics.median_low(samples)
    return Timing(steps, [sample[0] for sample in samples], total, total - halo, halo, messages, size)


def time_in_turns(
    problems: Sequence[Problem], rounds: int, steps: int | None = None, seconds: float = REPEAT_SECONDS
) -> list[Timing]:
    """Return each problem's median timing over an odd number of rounds. They take turns, so noise affects all alike."""
    timings: list[list[Timing]] = [[] for _ in problems]
    for _ in range(rounds):
        for problem, samples in zip(problems, timings, strict=True):
            samples.append(time_steps(problem, steps, 1, seconds))
    return [sorted(samples, key=lambda timing: timing.seconds)[rounds // 2] for samples in timings]


def _bytes_per_point(domain: Domain, values: tuple[int, int]) -> int:
    """Return the bytes in a count of values of psi and a count of real values."""
    psi_values, real_values = values
    return psi_values * domain.point_bytes + real_values * domain.real.itemsize


def ghost_bytes(backend: Backend) -> int:
    """Return the bytes of the layers that send and receive halos, on a rank with neighbours on all sides."""
    scheme = backend.domain.scheme
    per_side = (1 + backend.domain.work_fields) * scheme.halo_depth
    if scheme.stores_d:
        per_side += 1
    elif scheme.exchanges > 1:
        per_side += scheme.exchanges
    return 2 * per_side * sum(backend.layer_bytes(backend.domain, axis) for axis in backend.domain.patch.cut_axes)


def copy_bandwidth(backend: Backend) -> float:
    """Return the bytes read and written per second when all ranks copy arrays at once, in the best of a few tries."""
    world = backend.world
    free_bytes = -world.maximum(-backend.free_bytes() / len(world.ranks_on_host))[0]  # the minimum over ranks
    points = min(COPY_POINTS, int(free_bytes) // (2 * COPY_BYTES_PER_POINT))  # leave half of it free
    with world.fail_together():
        copy = backend.copy_benchmark(points)

    copies, tries = 3, 4

    def work() -> None:
        for _ in range(copies):
            copy()
        backend.synchronize()

    return (
        world.size
        * copies
        * COPY_BYTES_PER_POINT
        * points
        / min(time_on_slowest_rank(world, work) for _ in range(tries))
    )


def checkpoint_seconds(problem: Problem, case: Case, folder: Path) -> float:
    """Return the seconds that a checkpoint takes to write into `folder`. The file is then removed."""
    path = problem.model.world.broadcast(disk.temporary_path(folder / "bench.h5"))
    seconds = time_on_slowest_rank(problem.model.world, lambda: problem.archive(case).save(path))
    problem.model.world.on_root(path.unlink)
    return seconds


def run_bench(
    case: Case, machine: Machine, world: World, steps: int | None, repeats: int, io_folder: Path | None
) -> dict[str, Any]:
    """Time a case, and return what `dist2shoc bench` prints. A checkpoint is timed too if `io_folder` is given."""
    problem = warm_up(case, machine, world)
    stepper, dt, backend = problem.stepper, problem.model.dt, problem.model.backend
    domain = stepper.step_domain(problem.model.domain)
    timing = time_steps(problem, steps, repeats)
    io_seconds = checkpoint_seconds(problem, case, io_folder) if io_folder else None
    (peak,) = world.maximum(peak_memory())
    rate = case.grid.points / timing.seconds
    streamed = _bytes_per_point(domain, streamed_values(domain))
    moved = _bytes_per_point(domain, backend.values_moved(domain, backend.threads))
    array_bytes = problem.array_bytes
    tuning, integrator = stepper.tuning, stepper.name
    del problem, stepper  # free its fields, to make room for the arrays of the copy
    bandwidth = copy_bandwidth(backend)
    return {
        "format": FORMAT,
        "shape": list(case.grid.shape),
        "boundary": list(case.grid.boundary),
        "scheme": case.solver.scheme,
        "order": case.solver.laplacian.order,
        "integrator": integrator,
        "dt": dt,
        "precision": case.solver.precision,
        "backend": backend.name,
        "backend_description": backend.description,
        "tuning": tuning,
        "ranks": world.size,
        "split": list(domain.patch.split),
        "threads": backend.threads,
        "oversubscribed": hardware.is_oversubscribed(backend),
        "steps": timing.steps,
        "rate": rate,
        "simulated_time_per_second": dt / timing.seconds,
        "rates": [case.grid.points / seconds for seconds in timing.repeats],
        "seconds_per_step": timing.seconds,
        "compute_seconds_per_step": timing.compute,
        "halo_wait_seconds_per_step": timing.halo,
        "io_seconds_per_checkpoint": io_seconds,
        "messages_per_step": timing.messages,
        "halo_bytes_per_step": timing.bytes,
        "peak_memory_bytes": int(peak),
        "array_bytes": array_bytes,
        "stream_bandwidth": bandwidth,
        "bytes_per_point_step": moved,
        "bandwidth_share": rate * moved / bandwidth,
        "share_of_stage_by_stage_limit": rate * streamed / bandwidth,
        **hardware.describe(backend),
    }
