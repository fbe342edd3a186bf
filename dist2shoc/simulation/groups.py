"""Divides the ranks into groups, each of which runs one trajectory or one point of a sweep at a time."""

import contextlib
import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

from ..backends.choice import Machine
from ..case.case import Case
from ..errors import InputError
from ..parallel.resources import default_threads
from ..parallel.world import World
from .plan import Plan

KEY = "ranks_per_run"


class Groups(NamedTuple):
    """This rank's place among equal groups of ranks."""

    world: World  # of its own group
    number: int
    total: int  # of groups
    machine: Machine  # with this rank's share of the cores that all groups have


def into_groups(world: World, machine: Machine, cases: Sequence[Case], runs: int, requested: int | None) -> Groups:
    """Return the groups for this many runs of these cases. All ranks must call it.

    A group has the `requested` ranks; by default the fewest whose memory holds a case, or more if some would be idle.
    """
    refuse_ranks_per_run(requested, world.size)
    machine = dataclasses.replace(machine, threads=machine.threads or default_threads(world))
    size = requested or 1
    if not requested and world.size > 1:
        sizes = world.on_root(functools.partial(group_sizes, cases, machine, world.size, runs))
        largest = max(cases, key=lambda case: case.grid.points * len(case.equation.names))
        size = next((each for each in sizes if _fits(world, machine, largest, each)), sizes[-1])
    return Groups(world.in_groups_of(size), world.rank // size, world.size // size, machine)


def refuse_ranks_per_run(requested: int | None, ranks: int) -> None:
    """Raise an InputError unless so many ranks can be divided into groups of the requested size."""
    if requested is not None and (requested < 1 or ranks % requested):
        raise InputError(f"should divide the number of ranks, which is {ranks}; got {requested}", KEY)


def group_sizes(cases: Sequence[Case], machine: Machine, ranks: int, runs: int) -> list[int]:
    """Return the sizes of group that can cut every case's grid, rising. They begin where no rank would be idle."""
    distinct = {(case.grid, case.solver, bool(case.mean_fields)): case for case in cases}.values()

    def can_cut(size: int) -> bool:
        with contextlib.suppress(InputError):
            # In a sweep, a point that is an ensemble divides its group further.
            return all(
                (len(cases) > 1 and case.ensemble) or Plan(case, size, "numpy", machine.split) for case in distinct
            )
        return False

    sizes = [size for size in range(1, ranks + 1) if ranks % size == 0 and can_cut(size)] or [1]
    return [size for size in sizes if ranks // size <= runs] or sizes[-1:]


def _fits(world: World, machine: Machine, case: Case, size: int) -> bool:
    """Return whether all groups of this size have room for a case at once."""
    try:
        domain = world.on_root(lambda: Plan(case, size, "numpy", machine.split).domain)
        backend = machine.backend_for(world, domain)
        backend.require_memory(world.on_root(lambda: Plan(case, size, backend.name, machine.split).bytes_per_rank()))
    except InputError:
        return False
    return True
