"""A small model of the time per step, fitted here, checked here, and projected to many ranks.

    step = overhead + points / rate + 8 max(0, latency + plane bytes / bandwidth - hidden)

There are 8 exchanges in a step. On a GPU each hides behind an eighth of the interior; on a CPU the
core that copies the message is the one that computes, so nothing is hidden.
"""

import math
import statistics
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from ..backends.choice import Machine
from ..model.schemes import SHELL
from ..parallel.slab import MIN_PLANES
from ..parallel.world import World, alone
from . import bench, hardware, markdown

FORMAT = "dist2shoc-projection-1"
EXCHANGES = 8
RANKS = [2**n for n in range(11)]


@dataclass(frozen=True)
class Model:
    rate: float  # point-steps a second
    overhead: float  # seconds a step
    latency: float  # seconds an exchange
    bandwidth: float  # bytes a second, to each of the two neighbours
    overlaps: bool

    def step_seconds(self, planes: int, plane_points: int, exchanges: bool = True) -> float:
        compute = self.overhead + planes * plane_points / self.rate
        hidden = self.overlaps * max(planes - 2 * SHELL, 0) * plane_points / self.rate / EXCHANGES
        return compute + exchanges * EXCHANGES * max(0.0, self.latency + 16 * plane_points / self.bandwidth - hidden)

    def strong(self, side: int, ranks: int) -> float | None:
        """Efficiency on side^3 points; None where the slabs would be too thin to exist."""
        if side < MIN_PLANES * ranks:
            return None
        shared = self.step_seconds(math.ceil(side / ranks), side**2, ranks > 1)
        return self.step_seconds(side, side**2, False) / (ranks * shared)

    def weak(self, side: int, ranks: int) -> float | None:
        """Efficiency with side^3 points a rank, on a grid that stays a cube: its planes grow and its slabs thin."""
        return self.strong(round(side * ranks ** (1 / 3)), ranks)


def assumed_gpu(memory_bandwidth: float, latency: float, link_bandwidth: float) -> Model:
    """A GPU whose kernels reach the aim of 90 % of its bandwidth, at 5 microseconds for each of 24 launches."""
    return Model(0.9 * memory_bandwidth / 240, 24 * 5e-6, latency, link_bandwidth, overlaps=True)


def _fit_line(x: list[float], y: list[float]) -> tuple[float, float]:
    """Intercept and slope, both positive, that make the relative errors least."""
    from scipy.optimize import nnls

    scale = max(x)
    (intercept, slope), _ = nnls(np.array([[1 / b, a / scale / b] for a, b in zip(x, y, strict=True)]), np.ones(len(x)))
    return float(intercept), max(float(slope) / scale, 1e-18)


def _exchange_seconds(machine: Machine, world: World, side: int, count: int) -> tuple[float, float]:
    """The bytes of one plane, and the time to exchange it with both neighbours."""
    system = bench.prepare(bench.bench_case((4 * world.size, side, side), boundary="periodic"), machine, world)

    def exchange() -> None:
        for _ in range(count):
            system.space.refresh_ghosts()

    return 16.0 * side**2, statistics.median(bench.slowest(world, exchange) for _ in range(5)) / count


def measure(machine: Machine, world: World, quick: bool, say: Callable[[str], None]) -> dict[str, Any]:
    """Collective. The kernels are timed with no exchange and the exchanges with no kernel; the check has both."""
    side, fitted, checked, seconds = (
        (24, (4, 16), (8,), 0.005) if quick else (128, (3, 6, 12, 24, 48), (2, 4, 8, 16, 32, 64), 0.1)
    )
    say("timing exchanges")
    messages = [
        _exchange_seconds(machine, world, n, 5 if quick else 100) for n in (4, side // 4, side // 2, side, 2 * side)
    ]
    latency, per_byte = _fit_line(*map(list, zip(*messages, strict=True)))
    say("timing kernels, and whole steps")
    boundary = ("periodic", "dirichlet", "dirichlet")
    apart = [bench.prepare(bench.bench_case((n, side, side), boundary=boundary), machine, alone()) for n in fitted]
    joined = [
        bench.prepare(bench.bench_case((n * world.size, side, side), boundary=boundary), machine, world)
        for n in checked
    ]
    rounds = [[bench.time_steps(e, None, 1, seconds, world).seconds for e in (*apart, *joined)] for _ in range(9)]
    times = np.median(rounds, axis=0).tolist()
    overhead, per_point = _fit_line([n * side**2 for n in fitted], times[: len(fitted)])
    backend = joined[0].backend
    model = Model(1 / per_point, overhead, latency, 1 / per_byte, backend.on_device)
    checks = [
        {"planes": n, "measured": measured, "modelled": model.step_seconds(n, side**2)}
        for n, measured in zip(checked, times[len(fitted) :], strict=True)
    ]
    about = {"format": FORMAT, "backend": backend.name, "ranks": world.size, "plane": side}
    about["oversubscribed"] = hardware.is_oversubscribed(backend)
    return about | {"fitted": asdict(model), "checks": checks} | hardware.describe(backend)


def models(study: dict[str, Any]) -> dict[str, Model]:
    fitted = {f"fitted {study['backend']}": Model(**study["fitted"])}
    return fitted if study["backend"] == "cuda" else fitted | {"assumed GPU": Model(**study["assumed_gpu"])}


def curves(study: dict[str, Any]) -> dict[str, list[float | None]]:
    side, weak_side = study["side"], study["weak_side"]
    result: dict[str, list[float | None]] = {}
    for name, model in models(study).items():
        result[f"{name}, strong {side}^3"] = [model.strong(side, ranks) for ranks in RANKS]
        result[f"{name}, weak {weak_side}^3 a rank"] = [model.weak(weak_side, ranks) for ranks in RANKS]
    return result


def report(study: dict[str, Any]) -> str:
    parameters = [
        [
            name,
            f"{m.rate / 1e6:.4g}",
            f"{m.overhead * 1e6:.3g}",
            f"{m.latency * 1e6:.3g}",
            f"{m.bandwidth / 1e9:.3g}",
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
    efficiency = [
        [ranks, *("too thin" if value is None else f"{value:.0%}" for value in values)]
        for ranks, *values in zip(RANKS, *projected.values(), strict=True)
    ]
    limits = [
        f"- {name}: 80 % or more up to {max(r for r, e in zip(RANKS, values, strict=True) if e and e >= 0.8)} ranks."
        for name, values in projected.items()
    ]
    crowded = " More ranks than cores or GPUs: the fit means little." * study["oversubscribed"]
    return "\n\n".join(
        [
            "## Parameters",
            markdown.table(
                ["model", "M point-steps/s", "overhead, us a step", "latency, us", "link, GB/s"], parameters
            ),
            f"## Check: measured on {study['ranks']} ranks, planes of {study['plane']} x {study['plane']}{crowded}",
            markdown.table(["planes per rank", "measured ms", "modelled ms", "model's error"], checks),
            "## Efficiency: a projection, not a measurement",
            markdown.table(["ranks", *projected], efficiency),
            "\n".join(limits) + "\n",
        ]
    )
