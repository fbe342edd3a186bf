"""A small model of the time per step, which is fitted and checked on this machine, and projected to many ranks.

    step = launches + points + face kernels + 8 max(0, latency + all faces' bytes / link - hidden)

There are 8 exchanges in an RK4 step and 4 in a leapfrog step, and all of a rank's faces share its one link. On a GPU
each exchange hides behind its share of the interior; on a CPU the core that copies the message is the one that
computes, so nothing is hidden.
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
from ..physics.fourier import TransformPlan
from ..simulation.problem import Problem
from . import bench, hardware, markdown

FORMAT = "dist2shoc-projection-2"
STAGE_EXCHANGES = 2  # at fourth order
RANKS = [2**n for n in range(11)]
GOOD_EFFICIENCY = 0.8
DEFAULT_SOLVER = Solver()
VALUE_BYTES = 16  # a complex double
# By integrator: the stages in a step, and the bytes through memory for each point if they are taken one by one.
STAGES, STEP_BYTES = {"rk4": 4, "leapfrog": 2}, {"rk4": 240, "leapfrog": 80}
# Through a GPU's memory, for each point of a split step: two local half steps with a stored V; three FFT passes each
# way and the kinetic factor; and the copies into and out of the transform.
SPLIT_STEP_BYTES = 2 * 40 + 8 * 32 + 2 * 32
PACKING_BYTES = 48  # for each point that one transpose packs and unpacks
GPU_LAUNCHES = (8, 24, 40)  # in an RK4 step: alone, on slabs and on pencils
GPU_LAUNCH_SECONDS = 12e-6  # what a launch through the real CuPy costs the host, measured without a GPU
GPU_BANDWIDTH_FRACTION = 0.9  # of the memory bandwidth, which the bulk kernels aim to reach


class Work(NamedTuple):
    """The numbers of points of each kind that the busiest rank updates in a step."""

    fused: int  # in the CPU's wavefront
    staged: int  # taken stage by stage
    faces: int  # on all faces, one layer deep
    interior: int  # far enough from the faces to need no halo
    cut_axes: int  # 0 on one rank, 1 on slabs and 2 on pencils

    @classmethod
    def on_busiest_rank(
        cls, grid: Grid, split: Split, has_wavefront: bool, stages: int, solver: Solver = DEFAULT_SOLVER
    ) -> "Work":
        """Count the busiest rank's points when a grid is divided by `split`."""
        domain = Domain(grid, busiest_patch(grid, split), solver, fused_stages=stages)
        points = boxes.count_points([domain.box])
        fused = BACKENDS["cpu"].fused_points(domain) if has_wavefront else 0
        faces = sum(sum(sides) * points // len(span) for sides, span in zip(domain.halos, domain.box, strict=True))
        interior = boxes.count_points([boxes.shrink(domain.box, domain.scheme.shell, domain.halos)])
        return cls(fused, points - fused, faces, interior, len(domain.patch.cut_axes))


@dataclass(frozen=True)
class CostModel:
    """The costs from which the time of a step is predicted. The field names are keys in projection.json."""

    fused_point: float  # seconds per step, for a point in the CPU's wavefront
    staged_point: float  # seconds per step, for a point taken stage by stage
    face_point: float  # extra seconds per step on a face: the first compact step, packing and the slower kernel
    launches: list[float]  # seconds per step: alone, on slabs and on pencils
    latency: float  # seconds per exchange
    link: float  # bytes per second, out of one rank
    is_gpu: bool
    integrator: str = "rk4"

    @property
    def exchanges(self) -> int:
        """The halo exchanges in a step at fourth order."""
        return STAGE_EXCHANGES * STAGES[self.integrator]

    def halo_wait_seconds(self, work: Work, exchange_ratio: float = 1) -> float:
        """Return the seconds of a step's halo exchanges that are not hidden behind work on the interior."""
        exchanges = exchange_ratio * self.exchanges
        if not work.faces:
            return 0.0
        hidden = work.interior * self.staged_point / exchanges if self.is_gpu else 0.0
        return exchanges * max(0.0, self.latency + VALUE_BYTES * work.faces / self.link - hidden)

    def step_seconds(self, grid: Grid, split: Split, solver: Solver = DEFAULT_SOLVER) -> float:
        """Predict the seconds of one step.

        A higher order adds exchanges and work on the faces, but no cost per point, which is true only of a GPU.
        """
        work = Work.on_busiest_rank(grid, split, not self.is_gpu, STAGES[self.integrator], solver)
        exchange_ratio = solver.laplacian.exchanges / STAGE_EXCHANGES  # relative to fourth order
        points = work.fused * self.fused_point + work.staged * self.staged_point
        faces = exchange_ratio * (self.launches[work.cut_axes] + work.faces * self.face_point)
        return points + faces + self.halo_wait_seconds(work, exchange_ratio)

    def split_step_seconds(self, grid: Grid, split: Split, solver: Solver) -> float:
        """Predict the seconds of one split step on GPUs. Its transposes are not hidden, but get each link in full."""
        domain = Domain(grid, busiest_patch(grid, split), solver)
        route = TransformPlan(domain)
        exchanges = 2 * len(route.transposes)
        messages = route.message_sizes()
        moved = boxes.count_points([domain.box]) * (SPLIT_STEP_BYTES + exchanges * PACKING_BYTES)
        launches = self.launches[0] + len(messages) * GPU_LAUNCH_SECONDS
        memory = moved * self.staged_point / STEP_BYTES[self.integrator]
        return launches + memory + exchanges * self.latency + VALUE_BYTES * sum(messages) / self.link

    def best_seconds_on_cube(self, side: int, ranks: int, solver: Solver, cost: Callable[..., float]) -> float:
        """Predict the seconds of a step on a periodic cube, on whichever of slabs and pencils is faster.

        `cost` is the method of this class that suits the solver: step_seconds or split_step_seconds.
        """
        grid = _periodic_cube(side)
        seconds = []
        for request in ("slabs", "pencils"):
            with contextlib.suppress(InputError):  # the patches would be too thin
                seconds.append(cost(self, grid, choose_split(grid, ranks, request, solver.laplacian), solver))
        return min(seconds)

    def strong_efficiency(self, side: int, ranks: int, request: SplitRequest) -> float | None:
        """Predict the parallel efficiency on a periodic cube of side^3 points, or None if patches would be too thin."""
        grid = _periodic_cube(side)
        try:
            split = choose_split(grid, ranks, request)
        except InputError:
            return None
        return self.step_seconds(grid, (1, 1)) / (ranks * self.step_seconds(grid, split))

    def weak_efficiency(self, side: int, ranks: int, request: SplitRequest) -> float | None:
        """Predict the parallel efficiency with side^3 points per rank, on a grid that stays a cube as it grows."""
        return self.strong_efficiency(round(side * ranks ** (1 / 3)), ranks, request)


def _periodic_cube(side: int) -> Grid:
    return Grid([side] * 3, [(0, 1)] * 3, "periodic")


def assumed_gpu(
    memory_bandwidth: float = 1800e9, latency: float = 20e-6, link: float = 25e9, integrator: str = "rk4"
) -> CostModel:
    """Return the cost model of a GPU with these bandwidths, in bytes per second, and this latency, in seconds.

    In each stage a face's point moves 48 bytes for the first compact step and, on half of the faces, 96 to be packed
    and unpacked. The two layers beside it are taken to cost half as much again as others.
    """
    per_byte = 1 / (GPU_BANDWIDTH_FRACTION * memory_bandwidth)
    stages, step_bytes = STAGES[integrator], STEP_BYTES[integrator]
    face_point = (stages * (48 + 96 / 2) + 2 * step_bytes / 2) * per_byte
    launches = [count * stages / STAGES["rk4"] * GPU_LAUNCH_SECONDS for count in GPU_LAUNCHES]
    return CostModel(0, step_bytes * per_byte, face_point, launches, latency, link, True, integrator)


def _fit_costs(features: np.ndarray, seconds: np.ndarray) -> list[float]:
    """Return the non-negative cost of each column of `features` that minimises the relative errors in `seconds`."""
    from scipy.optimize import nnls

    scales = np.maximum(features.max(axis=0), 1)
    scaled_costs, _ = nnls(features / scales / seconds[:, None], np.ones(len(seconds)))
    return (scaled_costs / scales).tolist()


def _fit_computation(
    network: CostModel, works: list[Work], seconds: list[float], tiny_grid_seconds: float
) -> CostModel:
    """Complete a model that has only its latency and link, from the measured seconds per step of each of `works`."""
    # On a tiny grid a step is all launches and latency.
    launch_seconds = max(tiny_grid_seconds - network.exchanges * network.latency, 0)
    waits = [0 if network.is_gpu else network.halo_wait_seconds(work) for work in works]
    # The floors here and below keep noisy timings from giving a cost of zero, by which later steps would divide.
    compute_seconds = np.maximum(np.array(seconds) - launch_seconds - waits, 1e-9)
    points = np.array([[work.fused, work.staged, work.faces] for work in works], float)
    fused, staged, face = _fit_costs(points, compute_seconds)
    launch_ratios = [count / GPU_LAUNCHES[works[0].cut_axes] for count in GPU_LAUNCHES]
    model = replace(network, face_point=face, launches=[launch_seconds * ratio for ratio in launch_ratios])
    return replace(model, fused_point=fused or staged or 1e-12, staged_point=staged or fused or 1e-12)


def measure(
    machine: Machine, world: World, quick: bool, say: Callable[[str], None], integrator: str = "rk4"
) -> dict[str, Any]:
    """Fit the cost model to timed exchanges and steps, and check it on other sizes of patch.

    Return the measured part of projection.json. All ranks must call it.
    """
    side, seconds, rounds = (24, 0.002, 3) if quick else (128, 0.08, 21)
    fit_sizes = [(3, 128), (6, 128), (12, 128), (24, 128), (48, 128), (96, 96), (20, 64)]  # planes, and their side
    check_planes = [2, 4, 8, 16, 32, 64]
    if quick:
        fit_sizes, check_planes = [(4, 24), (16, 12)], [8]
    split = bench.split_for_any_grid(machine, world)

    def prepare(planes: int, side: int) -> Problem:
        shape, boundary = bench.ring_grid(split, planes, side)
        case = bench.bench_case(shape, boundary=boundary, integrator=integrator)
        return bench.warm_up(case, replace(machine, split=split), world)

    def work_of(problem: Problem) -> Work:
        return Work.on_busiest_rank(problem.model.grid, split, not problem.model.backend.on_device, STAGES[integrator])

    say("timing exchanges")
    senders = [prepare(4, face_side) for face_side in (4, side // 4, side // 2, side, 2 * side)]
    times = np.array([_exchange_seconds(problem, 5 if quick else 100) for problem in senders])
    latency, per_byte = _fit_costs(np.array([[1, VALUE_BYTES * work_of(problem).faces] for problem in senders]), times)
    backend = senders[0].model.backend
    network = CostModel(0, 0, 0, [0, 0, 0], latency, 1 / max(per_byte, 1e-18), backend.on_device, integrator)

    say("timing steps")
    fitted = [prepare(*size) for size in fit_sizes]
    checked = [prepare(planes, side) for planes in check_planes]
    timings = bench.time_in_turns([senders[0], *fitted, *checked], rounds, seconds=seconds)
    tiny_grid_seconds, *medians = (timing.seconds for timing in timings)
    model = _fit_computation(network, list(map(work_of, fitted)), medians[: len(fitted)], tiny_grid_seconds)
    checks = [
        {"planes": planes, "measured": measured, "modelled": model.step_seconds(problem.model.grid, split)}
        for planes, problem, measured in zip(check_planes, checked, medians[len(fitted) :], strict=True)
    ]
    study = {"format": FORMAT, "backend": backend.name, "ranks": world.size, "split": split, "plane": side}
    study["oversubscribed"] = hardware.is_oversubscribed(backend)
    return study | {"fitted": asdict(model), "checks": checks} | hardware.describe(backend)


def _exchange_seconds(problem: Problem, count: int) -> float:
    """Return the seconds of one halo exchange with no computation, as the median of five runs of `count`."""
    halo = problem.model.workspace.halo(problem.model.workspace.psi)
    assert halo

    def exchange() -> None:
        for _ in range(count):
            halo.start()
            halo.finish()
            problem.model.backend.wait_for_faces()

    return statistics.median(bench.time_on_slowest_rank(problem.model.world, exchange) for _ in range(5)) / count


def _load_model(saved: dict[str, Any]) -> CostModel:
    """Return the cost model that projection.json holds, in either of its formats."""
    if "rate" not in saved:
        return CostModel(**saved)
    # Format 1 has one rate, no face kernels, and a link to each neighbour.
    point = 1 / saved["rate"]
    return CostModel(
        point, point, 0, [saved["overhead"]] * 3, saved["latency"], 2 * saved["bandwidth"], saved["overlaps"]
    )


def _cost_models(study: dict[str, Any]) -> dict[str, CostModel]:
    """Return a study's models by name: the fitted one, and the assumed GPU unless a real one was measured."""
    models = {f"fitted {study['backend']}": _load_model(study["fitted"])}
    if study["backend"] != "cuda":
        models["assumed GPU"] = _load_model(study["assumed_gpu"])
    return models


def efficiency_curves(study: dict[str, Any]) -> dict[str, list[float | None]]:
    """Return the projected efficiency at each of RANKS, keyed by "model, scaling, slabs or pencils"."""
    side, weak_side = study["side"], study["weak_side"]
    curves = {}
    for name, model in _cost_models(study).items():
        for title, efficiency, size in (
            (f"strong {side}^3", model.strong_efficiency, side),
            (f"weak {weak_side}^3 a rank", model.weak_efficiency, weak_side),
        ):
            for request in ("slabs", "pencils"):
                curves[f"{name}, {title}, {request}"] = [efficiency(size, ranks, request) for ranks in RANKS]
    return curves


def _parameter_table(models: dict[str, CostModel]) -> str:
    """Return a Markdown table of each model's costs."""
    rows = []
    for name, model in models.items():
        points = [f"{seconds * 1e9:.3g}" for seconds in (model.fused_point, model.staged_point, model.face_point)]
        launches = ", ".join(f"{seconds * 1e6:.3g}" for seconds in model.launches)
        rows.append([name, *points, launches, f"{model.latency * 1e6:.3g}", f"{model.link / 1e9:.3g}"])
    header = ["model", "ns a fused point", "ns a staged point", "ns a face point"]
    return markdown.table([*header, "launches, us a step", "latency, us", "link, GB/s"], rows)


def _efficiency_table(model_name: str, curves: dict[str, list[float | None]]) -> str:
    """Return a Markdown table of those efficiency curves that belong to one model."""
    prefix = f"{model_name}, "
    columns = {title.removeprefix(prefix): curve for title, curve in curves.items() if title.startswith(prefix)}
    rows = []
    for ranks, *efficiencies in zip(RANKS, *columns.values(), strict=True):
        rows.append([ranks, *("too thin" if value is None else f"{value:.0%}" for value in efficiencies)])
    return markdown.table([f"ranks, {model_name}", *columns], rows)


def report(study: dict[str, Any]) -> str:
    """Return a study's cost models, their check and their projections as a Markdown page."""
    models = _cost_models(study)
    curves = efficiency_curves(study)
    checks = []
    for check in study["checks"]:
        measured, modelled = check["measured"], check["modelled"]
        error = modelled / measured - 1
        checks.append([check["planes"], f"{measured * 1e3:.3g}", f"{modelled * 1e3:.3g}", f"{error:+.0%}"])
    limits = []
    for title, curve in curves.items():
        max_ranks = max(ranks for ranks, value in zip(RANKS, curve, strict=True) if value and value >= GOOD_EFFICIENCY)
        limits.append(f"- {title}: {100 * GOOD_EFFICIENCY:g} % or more up to {max_ranks} ranks.")
    warning = " More ranks than cores or GPUs: the fit means little." if study["oversubscribed"] else ""
    sections = [
        f"## Parameters, for {_load_model(study['fitted']).integrator}",
        _parameter_table(models),
        f"## Check: measured on {study['ranks']} ranks, planes of {study['plane']} x {study['plane']}{warning}",
        markdown.table(["planes per rank", "measured ms", "modelled ms", "model's error"], checks),
        "## Efficiency: a projection, not a measurement",
        *(_efficiency_table(name, curves) for name in models),
        "\n".join(limits),
    ]
    return "\n\n".join(sections) + "\n"
