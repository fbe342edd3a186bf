"""Times a few ways to lay out the same work, and keeps the best in the cache.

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

ROUNDS = 3
BUDGET_SECONDS = 4.0
CLEAR_GAIN = 0.03  # over the first candidate; less than this may be noise


def fastest(
    world: World,
    identity: Sequence[object],
    candidates: Sequence[Shape],
    trial: Callable[[Shape], Callable[[], object]],
) -> tuple[Shape, str]:
    """The best candidate, and how it was chosen. The first is the default; `trial` prepares what is timed."""
    if len(candidates) == 1:
        return candidates[0], "the only shape that suits"
    path = cache_folder() / f"{entry_name(*identity, candidates, len(world.ranks_on_host))}.json"
    with contextlib.suppress(OSError, ValueError, TypeError):
        kept = candidates[candidates.index(tuple(json.loads(path.read_bytes())))]
        return kept, f"the fastest of {len(candidates)} shapes, from the cache"
    seconds = _time(candidates, trial)
    if len(seconds) == 1:
        return candidates[0], "the default; timing others would take too long"
    best = min(seconds, key=lambda shape: seconds[shape] * (1 - CLEAR_GAIN * (shape == candidates[0])))
    if world.rank == world.ranks_on_host[0]:
        with contextlib.suppress(OSError):
            publish(path, json.dumps(best).encode(), replaces=True)
    return best, f"the fastest of {len(seconds)} shapes, timed now"


def _time(candidates: Sequence[Shape], trial: Callable[[Shape], Callable[[], object]]) -> dict[Shape, float]:
    """In turns, so that a noisy spell falls on all."""
    seconds: dict[Shape, float] = {}
    spent = 0.0
    for shape in [*candidates] * ROUNDS:
        work = trial(shape)
        began = time.perf_counter()
        work()
        took = time.perf_counter() - began
        del work  # with its memory, before the next is prepared
        seconds[shape] = min(took, seconds.get(shape, took))
        if (spent := spent + took) + took > BUDGET_SECONDS:
            break
    return seconds
