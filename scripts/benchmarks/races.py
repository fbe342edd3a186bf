"""What the benchmark's parts share: a row of its table, and races between rivals on the standard problem."""

import functools
import math
import shlex
import subprocess
import sys
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from turns import take_turns

from dist2shoc.parallel.launcher import default_command

HERE = Path(__file__).parent
FIRST_RELEASE, SECOND_RELEASE = "2b84738", "7e90e7d"
CUBE = (192, 192, 192)
ROUNDS = 15
TURN_POINT_STEPS = 1.5e7
AGREEMENT = {"double": 1e-9, "single": 1e-6}  # Devito's own weights have nine digits

Rival = tuple[list[object], dict[str, str]]


class Row(NamedTuple):
    what: str
    figures: str
    value: float
    least: float = -math.inf
    most: float = math.inf

    def __str__(self) -> str:
        target = f">= {self.least}" if self.least > -math.inf else f"<= {self.most}" if self.most < math.inf else ""
        verdict = "" if self.least <= self.value <= self.most else ", MISSED"
        return f"| {self.what} | {self.figures} | {self.value:.3g} | {target}{verdict} |"


def compared(what: str, ours: np.ndarray, theirs: np.ndarray, least: float) -> Row:
    """From the rates in each round."""
    return Row(what, f"{np.median(ours):.1f}, {np.median(theirs):.1f}", float(np.median(ours / theirs)), least)


def launcher(ranks: int) -> list[str]:
    return shlex.split(default_command().format(ranks=ranks)) if ranks > 1 else []


def rival(script: str, *options: object, ranks: int = 1, **variables: str) -> Rival:
    return [*launcher(ranks), sys.executable, HERE / script, *options], variables


@functools.cache
def release(commit: str) -> tempfile.TemporaryDirectory[str]:
    folder = tempfile.TemporaryDirectory()
    archive = subprocess.check_output(["git", "archive", commit, "dist2shoc"], cwd=HERE.parents[1])
    subprocess.run(["tar", "-x", "-C", folder.name], input=archive, check=True)
    return folder


def both_releases(*options: object) -> dict[str, Rival]:
    return {
        "ours": rival("ours.py", *options),
        "first": rival("ours.py", *options, PYTHONPATH=release(FIRST_RELEASE).name),
    }


def devito_forms(name: str = "Devito", *options: object, **how: object) -> dict[str, Rival]:
    return {f"{name} {form}": rival("devito_peer.py", "--form", form, *options, **how) for form in ("own", "written")}


def turns_on(shape: Sequence[int], rivals: Mapping[str, Rival], rounds: int) -> tuple[int, dict[str, list[dict]]]:
    steps = max(2, round(TURN_POINT_STEPS / math.prod(shape)))
    problem = ["--shape", *shape, "--dt", 0.05 * (16 / max(shape)) ** 2, "--steps", steps]
    return steps, take_turns({name: ([*line, *problem], env) for name, (line, env) in rivals.items()}, rounds)


def race(shape: Sequence[int], rivals: Mapping[str, Rival], precision: str = "double") -> dict[str, np.ndarray]:
    """Rates by round, with the fastest of Devito's forms as "Devito" and as "leapfrog in Devito".

    A rival that reports its default step also has that, under "dt of" its name.
    """
    steps, results = turns_on(shape, rivals, ROUNDS)
    for is_leapfrog in {"leapfrog" in name for name in results}:
        lines = np.array([turns[0]["line"] for name, turns in results.items() if ("leapfrog" in name) == is_leapfrog])
        if not (difference := abs(lines - lines[0]).max()) < AGREEMENT[precision]:
            sys.exit(f"the answers differ by {difference:.2g} on {shape}")
    work = steps * math.prod(shape) / 1e6
    rates = {name: work / np.array([turn["seconds"] for turn in turns]) for name, turns in results.items()}
    rates |= {f"dt of {name}": turns[0]["dt"] for name, turns in results.items() if turns[0].get("dt")}
    for peer in ("Devito", "leapfrog in Devito"):
        if forms := [values for name, values in rates.items() if name.startswith(peer)]:
            rates[peer] = max(forms, key=np.median)
    return rates
