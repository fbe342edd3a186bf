"""Works out, along one axis, which points go into each value of a reduced field, and with what weights."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from ..backends.evaluation import Groups
from ..case.field_output import AxisRule
from ..discretization.stencils import lagrange_weights
from .spaces import Axis

CUT_POINTS = 8  # a cut between planes interpolates through so many, which errs by less than any scheme does
ON_POINT = 1e-9  # of the spacing: a cut that is this close to a point lies on it


class Run(NamedTuple):
    """Some consecutive values along one axis, to which this rank contributes."""

    local: slice  # among this rank's values
    values: range  # among all
    members: int  # this rank's points in each; or, if no other rank has any, 1
    all_members: int  # the same for all ranks


class Selection:
    """Applies a rule to an axis. It is anchored to the whole axis, so it does not depend on the cut of the grid.

    If not `interpolates`, a cut is made at the nearest point.
    """

    def __init__(self, axis: Axis, rule: AxisRule, interpolates: bool) -> None:
        self.axis, self.rule = axis, rule
        self.block = min(int(rule.value), axis.size) if rule.is_kept else axis.size  # the points that one value spans
        self.size = math.ceil(axis.size / self.block)
        self.max_members = 1 if rule.kind == "stride" else self.block
        own = axis.own
        self._weights = np.ones(len(own))  # of this rank's points; 0 for one that is left out
        if rule.kind == "stride":
            self._weights *= own % self.block == 0
        elif rule.kind == "mean":
            self._weights /= self._block_sizes(own // self.block)
        elif rule.kind == "integrate":
            self._weights *= np.where(axis.has_walls & ((own == 0) | (own == axis.size - 1)), 0.5, 1) * axis.spacing
        else:
            self._cut_at, weights = self._cut(interpolates)
            self.max_members = len(weights)
            self._weights = sum((weight * (own == point) for point, weight in weights.items()), 0 * self._weights)

    def _block_sizes(self, values: np.ndarray) -> np.ndarray:
        """Return the number of points in the block of each of these values. The last may be short."""
        return np.minimum(self.block, self.axis.size - values * self.block)

    def _cut(self, interpolates: bool) -> tuple[float, dict[int, float]]:
        """Return the coordinate at which the cut is made, and the weight of each point that it reads."""
        axis = self.axis
        place = (self.rule.value - axis.low) / axis.spacing + axis.origin
        nearest = math.floor(place + 0.5)
        if not interpolates or abs(place - nearest) < ON_POINT:
            return axis.coordinates(nearest), {nearest % axis.size: 1.0}
        count = min(CUT_POINTS, axis.size)
        first = math.floor(place) - (count - 1) // 2
        if axis.has_walls:
            first = min(max(first, 0), axis.size - count)
        points = range(first, first + count)
        weights = lagrange_weights([point - place for point in points]).tolist()
        return self.rule.value, {point % axis.size: weight for point, weight in zip(points, weights, strict=True)}

    def coordinates(self) -> np.ndarray | float | None:
        """Return the coordinates of the values along a kept axis, or that of a cut; None for an integral."""
        if not self.rule.is_kept:
            return self._cut_at if self.rule.kind == "cut" else None
        values = np.arange(self.size)
        offsets = (self._block_sizes(values) - 1) / 2 if self.rule.kind == "mean" else 0
        return self.axis.coordinates(values * self.block + offsets)

    def local_groups(self) -> tuple[Groups, list[Run]]:
        """Return this rank's points for each value to which it contributes, and where those values belong."""
        (indices,) = np.nonzero(self._weights)
        indices = indices[np.argsort(self.axis.own[indices])]
        values, first, counts = np.unique(self.axis.own[indices] // self.block, return_index=True, return_counts=True)
        if self.rule.kind == "integrate" and not len(values):  # a rank with no modes still takes part in the sum
            values, counts = np.zeros(1, int), np.zeros(1, int)
        shape = len(values), max(counts, default=0)
        groups = Groups(np.full(shape, -1), np.zeros(shape))
        where = np.repeat(np.arange(len(first)), counts[: len(first)])
        places = where, np.arange(len(indices)) - first[where]
        groups.indices[places], groups.weights[places] = indices, self._weights[indices]
        return groups, self._runs(values, counts)

    def _runs(self, values: np.ndarray, counts: np.ndarray) -> list[Run]:
        """Split this rank's values into runs. One that other ranks contribute to as well is a run of its own."""
        all_counts = self._block_sizes(values) if self.rule.kind == "mean" else np.full(len(values), self.max_members)
        is_shared = (counts < all_counts) & (self.rule.kind != "integrate")  # an integral is completed among the ranks
        starts = np.flatnonzero((np.diff(values, prepend=-2) > 1) | is_shared | np.roll(is_shared, 1)).tolist()
        return [
            Run(
                slice(start, stop),
                range(values[start], values[stop - 1] + 1),
                *((int(counts[start]), int(all_counts[start])) if is_shared[start] else (1, 1)),
            )
            for start, stop in itertools.pairwise([*starts, len(values)])
        ]
