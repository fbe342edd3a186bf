"""One V-cycle for (diagonal - Lap) x = b, with a sweep of Jacobi's method before and after each coarse correction.

A coarse point stays with the rank that holds it on the fine grid, and nothing is gathered. So on a coarse level many
ranks may hold nothing: they sit that level out, and the others exchange one layer with the nearest ranks that do.
The arithmetic at a point does not depend on the ranks.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ...backends.base import Backend
from ...backends.box_copy import BoxCopy
from ...backends.launch import Launch
from ...backends.multigrid import FLOAT, SPARE_FLOATS, GhostedArray, Stencil, Sweep, Transfer
from ...discretization import boxes
from .axis import Axis
from .levels import Level, levels_for, steps_between

COARSEST_SWEEPS = 3
# A diagonal this far above the Laplacian's already acts as a wall. More would spread the wall as it is averaged.
WALL_HEIGHT = 8

Weights = Callable[[Axis, int], Any]  # one of Axis's methods that return tables


class Multigrid:
    """Holds the arrays of a cycle, and prepares its launches. All ranks must run those, in `with backend.arrays`.

    Fill `diagonal` first. `scratch` has two arrays of the patch's shape that are free between cycles.
    """

    def __init__(self, backend: Backend, couplings: Sequence[float]) -> None:
        self._backend = backend
        self._kernels = backend.multigrid_kernels()
        self._levels = levels_for(backend.domain, couplings)
        self._split = backend.domain.patch.split
        self._positions = (*divmod(backend.world.rank, self._split[1]), 0)
        self._tables: dict[tuple[Weights, Axis, int], list[Any]] = {}
        self._ghost_copies: dict[tuple[Axis, Axis, int, tuple[int, ...]], BoxCopy] = {}
        with backend.world.fail_together():
            self._diagonals = [self.new_array(level) for level in self._levels]
            self._coarse_sides = [self.new_array(level) for level in self._levels[1:]]
            self.scratch = self.new_array(), self.new_array()
        self.diagonal = self._diagonals[0]

    def new_array(self, level: Level | None = None) -> GhostedArray:
        """Return an array of zeros for this rank's part of a level, by default the finest."""
        shape = self._shape(level or self._levels[0])
        return GhostedArray(self._backend.allocate(GhostedArray.size_for(shape), FLOAT), shape)

    def coarsen_diagonal(self, scales: Sequence[float]) -> list[Launch]:
        """Return the launches that average the diagonal on every level. `scales` are the Laplacian's, by axis."""
        launches = []
        for depth in range(len(self._levels) - 1):
            limit = WALL_HEIGHT * self._strength(depth, scales)
            launches += self._restrict(depth, self._diagonals[depth], self._diagonals[depth + 1], limit)
        return launches

    def cycle(self, b: GhostedArray, scales: Sequence[float], depth: int = 0) -> list[Launch]:
        """Return the launches that replace b by an estimate of x. The map is linear, symmetric and positive."""
        level = self._levels[depth]
        weights = [self._table(Axis.stencil_weights, level, axis)[0] for axis in range(len(level))]
        stencil = Stencil(self._diagonals[depth], scales, weights)
        x, other = (self._scratch_on(level, number) for number in range(2))

        def sweep(result: Any, source: GhostedArray, out: GhostedArray) -> list[Launch]:
            axes = range(len(level)) if result in ("residual", "next") else ()
            ghosts = [launch for axis in axes for launch in self._fill_ghosts(source, level, axis, level[axis])]
            return [*ghosts, self._kernels.sweep(Sweep(stencil, result, source, b, out))] if all(b.shape) else []

        launches = sweep("first", x, x)
        if depth == len(self._levels) - 1:
            for _ in range(COARSEST_SWEEPS - 2):
                launches += sweep("next", x, other)
                x, other = other, x
            return launches + sweep("next", x, b)
        coarse = self._coarse_sides[depth]
        launches += sweep("residual", x, other) + self._restrict(depth, other, coarse)
        launches += self.cycle(coarse, scales, depth + 1) + self._interpolate(depth, coarse, x)
        # The first sweep is made again, so that no level has to keep an x of its own.
        return launches + sweep("plus_first", x, x) + sweep("next", x, b)

    def _strength(self, depth: int, scales: Sequence[float]) -> float:
        """Return the typical diagonal of the Laplacian on a level."""
        return 2 * sum(scale * axis.strength for scale, axis in zip(scales, self._levels[depth], strict=True))

    def _restrict(self, depth: int, source: GhostedArray, out: GhostedArray, limit: float = math.inf) -> list[Launch]:
        """Return the launches that average an array on the next level. The source must not be the first scratch."""
        launches, steps = [], steps_between(*self._levels[depth : depth + 2])
        for number, (axis, finer, coarser) in enumerate(steps):
            target = out if number == len(steps) - 1 else self._scratch_on(coarser, number % 2)
            launches += self._fill_ghosts(source, finer, axis, coarser[axis])
            launches += self._transfer(source, target, axis, self._table(Axis.restriction, finer, axis), limit)
            source = target
        return launches

    def _interpolate(self, depth: int, source: GhostedArray, out: GhostedArray) -> list[Launch]:
        """Return the launches that interpolate an array from the next level, into the first scratch array `out`."""
        launches, steps = [], steps_between(*self._levels[depth : depth + 2])
        for number, (axis, finer, coarser) in reversed(list(enumerate(steps))):
            target = self._scratch_on(finer, number % 2) if number else out
            launches += self._fill_ghosts(source, coarser, axis, finer[axis])
            launches += self._transfer(source, target, axis, self._table(Axis.interpolation, finer, axis))
            source = target
        return launches

    def _transfer(
        self, source: GhostedArray, out: GhostedArray, axis: int, tables: Sequence[Any], limit: float = math.inf
    ) -> list[Launch]:
        first, weights = tables
        return [self._kernels.transfer(Transfer(source, out, axis, first, weights, limit))] if all(out.shape) else []

    def _shape(self, level: Level) -> tuple[int, ...]:
        return tuple(len(axis.indices(position)) for axis, position in zip(level, self._positions, strict=False))

    def _scratch_on(self, level: Level, number: int) -> GhostedArray:
        return GhostedArray(self.scratch[number].memory, self._shape(level))

    def _table(self, weights: Weights, level: Level, axis: int) -> list[Any]:
        """Return this rank's tables for an axis, as arrays of the back end that live as long as the launches."""
        key = weights, level[axis], self._positions[axis]
        if key not in self._tables:
            tables = weights(level[axis], self._positions[axis])
            with self._backend.arrays as xp:
                self._tables[key] = [
                    xp.asarray(_padded(each)) for each in (tables if isinstance(tables, tuple) else [tables])
                ]
        return self._tables[key]

    def _fill_ghosts(self, array: GhostedArray, level: Level, axis: int, readers: Axis) -> list[Launch]:
        """Return the launches that fill an array's two ghost layers along an axis, on the ranks that hold `readers`."""
        across = array.shape[:axis] + array.shape[axis + 1 :]
        if not all(across) or (len(readers.cuts) == 2 and not level[axis].period):
            return []
        inner = (slice(1, -1),) * len(across)
        layers = [array.with_ghosts[(*inner[:axis], end, *inner[axis:])] for end in (slice(1), slice(-1, None))]
        key = level[axis], readers, axis, array.shape
        if key not in self._ghost_copies:
            self._ghost_copies[key] = self._plan_ghost_copy(*key)
        return self._ghost_copies[key].launches(array.values, layers)

    def _plan_ghost_copy(self, held: Axis, readers: Axis, axis: int, shape: tuple[int, ...]) -> BoxCopy:
        """Return the copy of the layers next to each rank's points, among the ranks in line with this one."""
        box, stride = boxes.from_shape(shape), self._split[1] if axis == 0 else 1
        owned, wanted = {}, {}
        for position in range(len(held.cuts) - 1):
            rank = self._backend.world.rank + (position - self._positions[axis]) * stride
            own = held.indices(position)
            beside = (own.start - 1, own.stop) if readers.indices(position) else ()
            owned[rank] = boxes.with_axis(box, axis, own)
            wanted[rank] = [boxes.with_axis(box, axis, range(index, index + 1)) for index in beside]
        return BoxCopy(self._backend, owned, wanted, [held.period * (other == axis) for other in range(len(box))])


def _padded(table: np.ndarray) -> np.ndarray:
    """Return a table in the kernels' types, with room after each row for whole vectors."""
    padded = np.zeros((*table.shape[:-1], table.shape[-1] + SPARE_FLOATS), FLOAT if table.ndim == 2 else np.int32)
    padded[..., : table.shape[-1]] = table
    return padded
