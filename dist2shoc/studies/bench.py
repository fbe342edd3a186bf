"""Times RK4 steps: after a warm-up, repeated, with the slowest rank counted."""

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
from ..io.archive import Archive
from ..parallel.patch import Split, choose_split
from ..parallel.resources import peak_memory
from ..parallel.world import World, alone
from ..physics.model import System
from ..timestepping.intervals import ConstantStepInterval
from ..timestepping.stability import DEFAULT_SHARE
from . import hardware

FORMAT = "dist2shoc-bench-1"
REPEAT_SECONDS = 0.5
COPY_POINTS = 1 << 25  # 256 MiB of doubles: well beyond any cache


def bench_case(
    shape: Sequence[int],
    scheme: str = "2shoc",
    precision: str = "double",
    boundary: str | Sequence[str] = "dirichlet",
    order: int = 4,
) -> Case:
    """A repulsive cloud in a harmonic trap, so that V is stored and every term is at work."""
    grid = Grid(shape, [(-8, 8)] * len(shape), boundary)
    r2 = "(" + " + ".join(f"{axis}**2" for axis in AXES[: grid.dim]) + ")"
    psi = f"exp(-{r2} / 2)" + " + 1" * ("msd" in grid.boundary)
    # As a formula, this V would not be stored at every point.
    equation = Equation(0.5, -1.0, lambda x, y=0.0, z=0.0: (x**2 + y**2 + z**2) / 2)
    return Case(grid, equation, Initial(psi), Time(0), Solver(scheme, precision, order), Output())


def split_for_any_grid(machine: Machine, world: World) -> Split:
    """For a study that makes its grid to suit the ranks."""
    return choose_split(Grid([1 << 20] * 3, [(0, 1)] * 3), world.size, machine.split)


def ring_problem(split: Split, planes: int, side: int) -> tuple[tuple[int, ...], tuple[str, ...]]:
    """The shape and boundaries that give each rank so many square planes, and neighbours on every side that is cut."""
    return (planes * split[0], side * split[1], side), (
        "periodic",
        "periodic" if split[1] > 1 else "dirichlet",
        "dirichlet",
    )


def shared_if_large(case: Case, machine: Machine, world: World) -> System:
    """A grid too small to share is solved by every rank alone. It may be coarse on purpose, so nothing warns."""
    try:
        split = choose_split(
            case.grid, world.size, machine.split if case.grid.dim == 3 else None, case.solver.laplacian
        )
    except InputError:
        split = (1, 1)
    system = System(case, dataclasses.replace(machine, split=split), alone() if split == (1, 1) else world)
    system.warns = False
    return system


def prepare(case: Case, machine: Machine, world: World) -> System:
    system = System(case, machine, world)
    system.ensure_state()
    system.leg = ConstantStepInterval(DEFAULT_SHARE * system.bound(system.extremes(0.0)))
    system.advance(2)  # compiles, and touches every page
    return system


def slowest(world: World, work: Callable[[], object]) -> float:
    world.barrier()
    began = time.perf_counter()
    work()
    return world.maximum(time.perf_counter() - began)[0]


@dataclasses.dataclass(frozen=True)
class Timing:
    """Per step. The parts are the slowest rank's, in the median repeat; the counts are the most that a rank sent."""

    steps: int
    repeats: list[float]
    seconds: float
    compute: float
    halo: float
    messages: float
    bytes: float


def time_steps(
    system: System,
    steps: int | None,
    repeats: int,
    seconds: float = REPEAT_SECONDS,
    among: World | None = None,
) -> Timing:
    """`among` is for systems that each run alone, side by side."""
    world, traffic = among or system.world, system.backend.traffic
    if steps is None:
        steps = max(2, min(int(2 * seconds / slowest(world, lambda: system.advance(2))), 20_000))
    samples = []
    for _ in range(repeats):
        world.barrier()
        before, began = dataclasses.replace(traffic), time.perf_counter()
        system.advance(steps)
        own = (time.perf_counter() - began, traffic.seconds - before.seconds)
        sent = world.maximum(traffic.messages - before.messages, traffic.bytes - before.bytes)
        samples.append([value / steps for value in (*max(world.gather_all(own)), *sent)])
    total, halo, messages, size = statistics.median_low(samples)
    return Timing(steps, [sample[0] for sample in samples], total, total - halo, halo, messages, size)


def _bytes(domain: Domain, values: tuple[int, int]) -> int:
    return values[0] * domain.point_bytes + values[1] * domain.real.itemsize


def ghost_bytes(backend: Backend) -> int:
    """Of the layers that halos are received in or sent from, for a rank with neighbours on all sides."""
    scheme = backend.domain.scheme
    per_side = 4 * scheme.halo_depth + (1 if scheme.stores_d else scheme.exchanges * (scheme.exchanges > 1))
    return 2 * per_side * sum(backend.layer_bytes(backend.domain, axis) for axis in backend.domain.patch.cut_axes)


def copy_bandwidth(backend: Backend) -> float:
    """Bytes read and written per second by all ranks copying at once; the best of several tries."""
    world = backend.world
    (shortage,) = world.maximum(-backend.free_bytes() / len(world.ranks_on_host))
    points = min(COPY_POINTS, int(-shortage) // 32)
    with world.fail_together():
        copy = backend.copier(points)

    def work() -> None:
        for _ in range(3):
            copy()
        backend.synchronize()

    return world.size * 3 * 16 * points / min(slowest(world, work) for _ in range(4))


def checkpoint_seconds(system: System, case: Case, folder: Path) -> float:
    path = system.world.broadcast(disk.aside(folder / "bench.h5"))
    seconds = slowest(system.world, lambda: Archive(system, case).save(path))
    system.world.on_root(path.unlink)
    return seconds


def run_bench(
    case: Case, machine: Machine, world: World, steps: int | None, repeats: int, io_folder: Path | None
) -> dict[str, Any]:
    system = prepare(case, machine, world)
    domain, backend = system.domain, system.backend
    timing = time_steps(system, steps, repeats)
    io_seconds = checkpoint_seconds(system, case, io_folder) if io_folder else None
    (peak,) = world.maximum(peak_memory())
    rate, streamed = case.grid.points / timing.seconds, _bytes(domain, streamed_values(domain))
    moved, array_bytes = _bytes(domain, backend.values_moved(domain, backend.threads)), system.bytes
    tuning = system.stepper.tuning
    del system  # its fields make room for the copy's
    bandwidth = copy_bandwidth(backend)
    return {
        "format": FORMAT,
        "shape": list(case.grid.shape),
        "boundary": list(case.grid.boundary),
        "scheme": case.solver.scheme,
        "order": case.solver.laplacian.order,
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
