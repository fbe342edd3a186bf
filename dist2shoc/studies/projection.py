"""A small model of the time per step, fitted here, checked here, and projected to many ranks.

    step = launches + points + face kernels + 8 max(0, latency + all faces' bytes / link - hidden)

There are 8 exchanges in a step, and all of a rank's faces share its one link. On a GPU each exchange hides behind
an eighth of the interior; on a CPU the core that copies the message is the one that computes, so nothing is hidden.
"""

import contextlib
import statistics
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..backends.choice import BACKENDS, Machine
from ..backends.domain import Domain
from ..case.case import Solver
from ..case.grid import Grid
from ..discretization import boxes
from ..errors import InputError
from ..parallel.patch import Split, SplitRequest, busiest_patch, choose_split
from ..parallel.world import World
from ..physics.fourier import Route
from ..physics.model import System
from . import bench, hardware, markdown

FORMAT = "dist2shoc-projection-2"
EXCHANGES = 8
RANKS = [2**n for n in range(11)]
USUAL = Solver()
# Through a GPU's memory, for each point of a split step: two local halves with a stored V; three passes each way and
# the kinetic factor; and the copies into and out of the transform. An exchange adds those that pack and unpack.
SPLIT_STEP_BYTES, PACKING_BYTES = 2 * 40 + 8 * 32 + 2 * 32, 48
GPU_LAUNCHES = (8, 24, 40)  # in a step: alone, on slabs and on pencils
GPU_LAUNCH_SECONDS = 12e-6  # what the real CuPy costs the host, measured without a GPU


class Work(NamedTuple):
    """The busiest rank's, in points."""

    fused: int  # in the CPU's wavefront
    staged: int  # taken stage by stage
    faces: int  # on all faces, one layer deep
    interior: int
    cut_axes: int

    @classmethod
    def of(cls, grid: Grid, split: Split, has_wavefront: bool, solver: Solver = USUAL) -> "Work":
        domain = Domain(grid, busiest_patch(grid, split), solver)
        points = boxes.count_points([domain.box])
        fused = BACKENDS["cpu"].fused_points(domain) if has_wavefront else 0
        faces = sum(sum(sides) * points // len(r) for sides, r in zip(domain.halos, domain.box, strict=True))
        interior = boxes.count_points([boxes.shrink(domain.box, domain.scheme.shell, domain.halos)])
        return cls(fused, points - fused, faces, interior, len(domain.patch.cut_axes))


@dataclass(frozen=True)
class Model:
    """Times are in seconds a step."""

    fused_point: float
    staged_point: float
    face_point: float  # beyond its time as a point: the first compact step, packing and the slower kernel
    launches: list[float]  # alone, on slabs and on pencils
    latency: float  # seconds an exchange
    link: float  # bytes a second, out of one rank
    is_gpu: bool

    def waiting(self, work: Work, exchanges: int = EXCHANGES) -> float:
        hidden = self.is_gpu * work.interior * self.staged_point / exchanges
        return bool(work.faces) * exchanges * max(0.0, self.latency + 16 * work.faces / self.link - hidden)

    def step_seconds(self, grid: Grid, split: Split, solver: Solver = USUAL) -> float:
        """A higher order has more exchanges, each with its faces' work. Only on a GPU is a point's cost the same."""
        work, more = Work.of(grid, split, not self.is_gpu, solver), solver.laplacian.exchanges / 2
        points = work.fused * self.fused_point + work.staged * self.staged_point
        faces = more * (self.launches[work.cut_axes] + work.faces * self.face_point)
        return points + faces + self.waiting(work, round(more * EXCHANGES))

    def split_step_seconds(self, grid: Grid, split: Split) -> float:
        """On GPUs. Nothing hides an all-to-all, but it is granted the whole of each link."""
        route = Route(domain := Domain(grid, busiest_patch(grid, split), Solver("split-step")))
        exchanges, messages = 2 * len(route.swaps), route.messages()
        moved = boxes.count_points([domain.box]) * (SPLIT_STEP_BYTES + exchanges * PACKING_BYTES)
        launches = self.launches[0] + len(messages) * GPU_LAUNCH_SECONDS
        return launches + moved * self.staged_point / 240 + exchanges * self.latency + 16 * sum(messages) / self.link

    def on_cube(self, side: int, ranks: int, solver: Solver) -> float:
        """Seconds a step, on whichever of slabs and pencils is faster."""
        grid, found = Grid([side] * 3, [(0, 1)] * 3, "periodic"), []
        for wish in ("slabs", "pencils"):
            with contextlib.suppress(InputError):
                split = choose_split(grid, ranks, wish, solver.laplacian)
                is_spectral = solver.laplacian.is_spectral
                found.append(
                    self.split_step_seconds(grid, split) if is_spectral else self.step_seconds(grid, split, solver)
                )
        return min(found)

    def strong(self, side: int, ranks: int, wish: SplitRequest) -> float | None:
        """Efficiency on a periodic cube; None where the patches would be too thin to exist."""
        grid = Grid([side] * 3, [(0, 1)] * 3, "periodic")
        try:
            split = choose_split(grid, ranks, wish)
        except InputError:
            return None
        return self.step_seconds(grid, (1, 1)) / (ranks * self.step_seconds(grid, split))

    def weak(self, side: int, ranks: int, wish: SplitRequest) -> float | None:
        """Efficiency with side^3 points a rank, on a grid that stays a cube."""
        return self.strong(round(side * ranks ** (1 / 3)), ranks, wish)


def assumed_gpu(memory_bandwidth: float = 1800e9, latency: float = 20e-6, link: float = 25e9) -> Model:
    """A GPU whose bulk kernels reach the aim of 90 % of its bandwidth.

    In each stage a face's point moves 48 bytes for the first compact step and, on half of the faces, 96 to be packed
    and unpacked. The two layers beside it are taken to cost half as much again as others.
    """
    per_byte = 1 / (0.9 * memory_bandwidth)
    face_point = (4 * (48 + 96 / 2) + 2 * 240 / 2) * per_byte
    launches = [count * GPU_LAUNCH_SECONDS for count in GPU_LAUNCHES]
    return Model(0, 240 * per_byte, face_point, launches, latency, link, is_gpu=True)


def _fit(features: np.ndarray, seconds: np.ndarray) -> list[float]:
    """The cost of each feature, none negative, that makes the relative errors least."""
    from scipy.optimize import nnls

    scales = np.maximum(features.max(axis=0), 1)
    return (nnls(features / scales / seconds[:, None], np.ones(len(seconds)))[0] / scales).tolist()


def measure(machine: Machine, world: World, quick: bool, say: Callable[[str], None]) -> dict[str, Any]:
    """Collective. Exchanges are timed alone, and steps on some sizes of patch; the check is on others."""
    side, seconds, rounds = (24, 0.002, 3) if quick else (128, 0.08, 21)
    fitted = [(4, 24), (16, 12)] if quick else [(3, 128), (6, 128), (12, 128), (24, 128), (48, 128), (96, 96), (20, 64)]
    checked = [8] if quick else [2, 4, 8, 16, 32, 64]
    split = bench.split_for_any_grid(machine, world)

    def prepare(planes: int, side: int) -> System:
        shape, boundary = bench.ring_problem(split, planes, side)
        return bench.prepare(bench.bench_case(shape, boundary=boundary), replace(machine, split=split), world)

    def work_of(system: System) -> Work:
        return Work.of(system.grid, split, not system.backend.on_device)

    say("timing exchanges")
    senders = [prepare(4, n) for n in (4, side // 4, side // 2, side, 2 * side)]
    times = np.array([_exchange_seconds(system, 5 if quick else 100) for system in senders])
    latency, per_byte = _fit(np.array([[1, 16 * work_of(system).faces] for system in senders]), times)
    backend = senders[0].backend
    model = Model(0, 0, 0, [0, 0, 0], latency, 1 / max(per_byte, 1e-18), backend.on_device)

    say("timing steps")
    systems = [senders[0], *(prepare(*size) for size in fitted), *(prepare(planes, side) for planes in checked)]
    samples = [[bench.time_steps(system, None, 1, seconds).seconds for system in systems] for _ in range(rounds)]
    tiny, *medians = np.median(samples, axis=0).tolist()
    # On the smallest grid a step is all launches and latency.
    launches = max(tiny - EXCHANGES * latency, 0)
    works = [work_of(system) for system in systems[1 : 1 + len(fitted)]]
    waits = [0 if backend.on_device else model.waiting(work) for work in works]
    rest = np.maximum(np.array(medians[: len(fitted)]) - launches - waits, 1e-9)
    fused, staged, face = _fit(np.array([work[:3] for work in works], float), rest)
    shares = [count / GPU_LAUNCHES[works[0].cut_axes] for count in GPU_LAUNCHES]
    model = replace(model, fused_point=fused or staged or 1e-12, staged_point=staged or fused or 1e-12, face_point=face)
    model = replace(model, launches=[launches * share for share in shares])
    checks = [
        {"planes": planes, "measured": measured, "modelled": model.step_seconds(system.grid, split)}
        for planes, system, measured in zip(checked, systems[-len(checked) :], medians[len(fitted) :], strict=True)
    ]
    about = {"format": FORMAT, "backend": backend.name, "ranks": world.size, "split": split, "plane": side}
    about["oversubscribed"] = hardware.is_oversubscribed(backend)
    return about | {"fitted": asdict(model), "checks": checks} | hardware.describe(backend)


def _exchange_seconds(system: System, count: int) -> float:
    halo = system.space.halo(system.space.psi)
    assert halo

    def exchange() -> None:
        for _ in range(count):
            halo.start()
            halo.finish()
            system.backend.join_faces()

    return statistics.median(bench.slowest(system.world, exchange) for _ in range(5)) / count


def _model(saved: dict[str, Any]) -> Model:
    if "rate" not in saved:
        return Model(**saved)
    # The first format had one rate, no face kernels, and a link to each neighbour.
    point = 1 / saved["rate"]
    return Model(point, point, 0, [saved["overhead"]] * 3, saved["latency"], 2 * saved["bandwidth"], saved["overlaps"])


def models(study: dict[str, Any]) -> dict[str, Model]:
    fitted = {f"fitted {study['backend']}": _model(study["fitted"])}
    return fitted if study["backend"] == "cuda" else fitted | {"assumed GPU": _model(study["assumed_gpu"])}


def curves(study: dict[str, Any]) -> dict[str, list[float | None]]:
    side, weak_side = study["side"], study["weak_side"]
    result: dict[str, list[float | None]] = {}
    for name, model in models(study).items():
        for title, efficiency, size in (
            (f"strong {side}^3", model.strong, side),
            (f"weak {weak_side}^3 a rank", model.weak, weak_side),
        ):
            for wish in ("slabs", "pencils"):
                result[f"{name}, {title}, {wish}"] = [efficiency(size, ranks, wish) for ranks in RANKS]
    return result


def report(study: dict[str, Any]) -> str:
    parameters = [
        [
            name,
            *(f"{seconds * 1e9:.3g}" for seconds in (m.fused_point, m.staged_point, m.face_point)),
            ", ".join(f"{seconds * 1e6:.3g}" for seconds in m.launches),
            f"{m.latency * 1e6:.3g}",
            f"{m.link / 1e9:.3g}",
        ]
        for name, m in models(study).items()
    ]
    checks = [
        [
            c["planes"],
            f"{c['measured'] * 1e3:.3g}",
            f"{c['modelled'] * 1e3:.3g}",
            f"{c['modelled'] / c['measured'] - 1:+.0%}",
        ]
        for c in study["checks"]
    ]
    projected = curves(study)

    def efficiency_table(model: str) -> str:
        own = {name.removeprefix(f"{model}, "): values for name, values in projected.items() if name.startswith(model)}
        rows = [
            [ranks, *("too thin" if value is None else f"{value:.0%}" for value in values)]
            for ranks, *values in zip(RANKS, *own.values(), strict=True)
        ]
        return markdown.table([f"ranks, {model}", *own], rows)

    limits = [
        f"- {name}: 80 % or more up to {max(r for r, e in zip(RANKS, values, strict=True) if e and e >= 0.8)} ranks."
        for name, values in projected.items()
    ]
    crowded = " More ranks than cores or GPUs: the fit means little." * study["oversubscribed"]
    return "\n\n".join(
        [
            "## Parameters",
            markdown.table(
                [
                    "model",
                    "ns a fused point",
                    "ns a staged point",
                    "ns a face point",
                    "launches, us a step",
                    "latency, us",
                    "link, GB/s",
                ],
                parameters,
            ),
            f"## Check: measured on {study['ranks']} ranks, planes of {study['plane']} x {study['plane']}{crowded}",
            markdown.table(["planes per rank", "measured ms", "modelled ms", "model's error"], checks),
            "## Efficiency: a projection, not a measurement",
            *map(efficiency_table, models(study)),
            "\n".join(limits) + "\n",
        ]
    )
