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
class ScalingPoint:
    """One `bench` result, with its speed-up and parallel efficiency."""

    result: dict[str, Any]
    speedup: float | None  # None where ranks took turns on a core or a GPU
    efficiency: float | None

    @property
    def ranks(self) -> int:
        """The number of ranks in the run."""
        return self.result["ranks"]

    @property
    def split(self) -> Split:
        """The ranks along x and y."""
        return _split(self.result)


def _split(result: dict[str, Any]) -> Split:
    """Return the ranks along x and y of a `bench` result."""
    along_x, along_y = result.get("split", (result["ranks"], 1))  # a result with no split is on slabs
    return along_x, along_y


def result_path(folder: Path, mode: str, split: Split) -> Path:
    """Return the file for the result of one run of a weak or strong scaling study."""
    pencils = f"-{split[0]}x{split[1]}" if split[1] > 1 else ""
    return folder / f"{mode}-{math.prod(split):05d}{pencils}.json"


def read_results(folder: Path) -> list[dict[str, Any]]:
    """Return the `bench` results in a folder. Other JSON files are ignored."""
    results = []
    for path in sorted(folder.glob("*.json")):
        try:
            result = json.loads(path.read_bytes())
        except (OSError, ValueError) as error:
            raise InputError(f"cannot read {path}: {error}") from None
        if isinstance(result, dict) and result.get("format") == FORMAT:
            results.append(result)
    return results


def _problem_title(result: dict[str, Any]) -> str:
    """Return a title that is the same for all runs of one scaling study, whatever their ranks."""
    size = shape_text(result["shape"])
    if result["scaling"] == "weak":
        size = shape_text(tuple(map(operator.floordiv, result["shape"], (*_split(result), 1)))) + " per rank"
    scheme = Scheme.named(result["scheme"], result.get("order", 4)).label
    if result.get("integrator") == "leapfrog":
        scheme += " by leapfrog"
    boundary = "/".join(dict.fromkeys(result["boundary"]))
    settings = f"{scheme}, {result['precision']}, {result['backend']}, {boundary}, {result['threads']} thread(s)"
    return f"{result['scaling']} scaling, {size}, {settings}"


def gather(folder: Path) -> dict[str, list[ScalingPoint]]:
    """Return the scaling curves of the `bench` results in a folder: one for each problem, keyed by its title."""
    groups: dict[str, list[dict[str, Any]]] = {}
    for result in read_results(folder):
        groups.setdefault(_problem_title(result), []).append(result)
    if not groups:
        raise InputError(f"{folder} holds no results of `dist2shoc bench`")
    return {title: _scaling_points(results) for title, results in groups.items()}


def _scaling_points(results: list[dict[str, Any]]) -> list[ScalingPoint]:
    """Sort runs of one problem by ranks, and compare each with the smallest that is not oversubscribed."""
    results = sorted(results, key=lambda result: (result["ranks"], _split(result)[1]))
    baseline = next((result for result in results if not result["oversubscribed"]), None)
    points = []
    for result in results:
        if baseline is None or result["oversubscribed"]:
            points.append(ScalingPoint(result, None, None))
        else:
            speedup = result["rate"] / baseline["rate"]
            points.append(ScalingPoint(result, speedup, speedup * baseline["ranks"] / result["ranks"]))
    return points


def scaling_table(title: str, points: list[ScalingPoint]) -> str:
    """Return one scaling curve as a Markdown heading and table."""
    rows = [
        [
            f"{point.ranks} *" if point.result["oversubscribed"] else point.ranks,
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
    header = ["ranks", "split", "planes per rank", "ms per step", "M point-steps/s"]
    header += ["halo wait", "speed-up", "efficiency"]
    text = f"## {title}\n\n{markdown.table(header, rows)}\n"
    if any(point.result["oversubscribed"] for point in points):
        text += "\n\\* More ranks than cores or GPUs: left out of speed-up and efficiency.\n"
    return text
