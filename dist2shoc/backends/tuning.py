"""Auto-tuning: times a few tile or block shapes for the same work, and keeps the fastest in the cache.

Each rank decides alone, because hosts may differ and no result depends on the choice.
"""

import contextlib
import json
import time
from collections.abc import Callable, Sequence
from typing import TypeVar

from ..parallel.world import World
from .cache import cache_folder, entry_name, publish

Shape = TypeVar("Shape", bound=tuple[int, ...])

ROUNDS = 3  # timings of each shape, of which the shortest counts
BUDGET_SECONDS = 4.0  # for all timings together, so that tuning never delays a run by much
CLEAR_GAIN = 0.03  # over the first candidate; less than this may be noise


def fastest(
    world: World,
    identity: Sequence[object],
    candidates: Sequence[Shape],
    trial: Callable[[Shape], Callable[[], object]],
) -> tuple[Shape, str]:
    """Return the fastest candidate, and a phrase for the log that says how it was chosen.

    The first candidate is the default. `trial(shape)` returns the function to time. `identity` is the cache's key.
    """
    if len(candidates) == 1:
        return candidates[0], "the only shape that suits"
    path = cache_folder() / f"{entry_name(*identity, candidates, len(world.ranks_on_host))}.json"
    with contextlib.suppress(OSError, ValueError, TypeError):
        cached = candidates[candidates.index(tuple(json.loads(path.read_bytes())))]
        return cached, f"the fastest of {len(candidates)} shapes, from the cache"
    seconds = _time(candidates, trial)
    if len(seconds) == 1:
        return candidates[0], "the default; timing others would take too long"
    seconds[candidates[0]] *= 1 - CLEAR_GAIN
    best = min(seconds, key=lambda shape: seconds[shape])
    if world.rank == world.ranks_on_host[0]:
        with contextlib.suppress(OSError):
            publish(path, json.dumps(best).encode(), replaces=True)
    return best, f"the fastest of {len(seconds)} shapes, timed now"


def _time(candidates: Sequence[Shape], trial: Callable[[Shape], Callable[[], object]]) -> dict[Shape, float]:
    """Return each shape's shortest time in seconds. They take turns, so that a spell of noise falls on all."""
    seconds: dict[Shape, float] = {}
    spent = 0.0
    for shape in [*candidates] * ROUNDS:
        work = trial(shape)
        began = time.perf_counter()
        work()
        took = time.perf_counter() - began
        del work  # with its memory, before the next is prepared
        seconds[shape] = min(took, seconds.get(shape, took))
        spent += took
        if spent + took > BUDGET_SECONDS:
            break
    return seconds
