"""Weak and strong scaling: a folder of bench results, and the table made from it."""

import json
import math
import operator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..discretization.schemes import Scheme
from ..errors import InputError
from ..formatting import shape_text
from ..parallel.patch import Split, split_text
from . import markdown
from .bench import FORMAT


@dataclass(frozen=True)
class Point:
    result: dict[str, Any]
    speedup: float | None  # None where ranks took turns on a core or a GPU
    efficiency: float | None

    @property
    def ranks(self) -> int:
        return self.result["ranks"]

    @property
    def split(self) -> Split:
        return _split(self.result)


def _split(result: dict[str, Any]) -> Split:
    along_x, along_y = result.get("split", (result["ranks"], 1))
    return along_x, along_y


def result_path(folder: Path, mode: str, split: Split) -> Path:
    return folder / f"{mode}-{math.prod(split):05d}{f'-{split[0]}x{split[1]}' * (split[1] > 1)}.json"


def read_results(folder: Path) -> list[dict[str, Any]]:
    results = []
    for path in sorted(folder.glob("*.json")):
        try:
            result = json.loads(path.read_bytes())
        except (OSError, ValueError) as error:
            raise InputError(f"cannot read {path}: {error}") from None
        if isinstance(result, dict) and result.get("format") == FORMAT:
            results.append(result)
    return results


def gather(folder: Path) -> dict[str, list[Point]]:
    """The results by study. Runs are compared only with runs of the same problem."""
    groups: dict[str, list[dict[str, Any]]] = {}
    for result in read_results(folder):
        weak = result["scaling"] == "weak"
        divisors = (*_split(result), 1) if weak else (1, 1, 1)
        shape = shape_text(tuple(map(operator.floordiv, result["shape"], divisors))) + " per rank" * weak
        settings = [
            Scheme.named(result["scheme"], result.get("order", 4)).label,
            result["precision"],
            result["backend"],
        ]
        settings += ["/".join(dict.fromkeys(result["boundary"])), f"{result['threads']} thread(s)"]
        groups.setdefault(f"{result['scaling']} scaling, {shape}, {', '.join(settings)}", []).append(result)
    if not groups:
        raise InputError(f"{folder} holds no results of `dist2shoc bench`")
    return {
        title: _points(sorted(results, key=lambda result: (result["ranks"], _split(result)[1])))
        for title, results in groups.items()
    }


def _points(results: list[dict[str, Any]]) -> list[Point]:
    base = next((result for result in results if not result["oversubscribed"]), None)
    points = []
    for result in results:
        speedup = None if base is None or result["oversubscribed"] else result["rate"] / base["rate"]
        efficiency = None if base is None or speedup is None else speedup * base["ranks"] / result["ranks"]
        points.append(Point(result, speedup, efficiency))
    return points


def scaling_table(title: str, points: list[Point]) -> str:
    rows = [
        [
            f"{point.ranks}{' *' * point.result['oversubscribed']}",
            split_text(point.split),
            math.ceil(point.result["shape"][0] / point.split[0]),
            f"{point.result['seconds_per_step'] * 1e3:.3g}",
            f"{point.result['rate'] / 1e6:.4g}",
            f"{point.result['halo_wait_seconds_per_step'] / point.result['seconds_per_step']:.0%}",
            "" if point.speedup is None else f"{point.speedup:.2f}",
            "" if point.efficiency is None else f"{point.efficiency:.0%}",
        ]
        for point in points
    ]
    header = [
        "ranks",
        "split",
        "planes per rank",
        "ms per step",
        "M point-steps/s",
        "halo wait",
        "speed-up",
        "efficiency",
    ]
    crowded = any(point.result["oversubscribed"] for point in points)
    note = "\n\\* More ranks than cores or GPUs: left out of speed-up and efficiency.\n" * crowded
    return f"## {title}\n\n{markdown.table(header, rows)}\n{note}"
