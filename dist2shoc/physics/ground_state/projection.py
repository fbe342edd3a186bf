"""Gives the preconditioner's result a state's symmetries, to the bit, by averaging it with its images."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...backends.base import Backend
from ...backends.box_copy import BoxCopy
from ...backends.launch import Launch
from ...backends.multigrid import FLOAT, GhostedArray
from ...discretization import boxes
from ...discretization.boxes import Box
from ...parallel.patch import patch_of_rank
from .grid_maps import GridMap, periods_of
from .symmetries import Symmetries, Symmetry

MESSAGE_PIECES = 4  # in which an image comes from other ranks, so that the buffers stay small


class Projection:
    """Has `launches` that project `parts` on some symmetries. All ranks must run them, in `with backend.arrays`."""

    def __init__(
        self, backend: Backend, symmetries: Symmetries, parts: Sequence[GhostedArray], scratch: Sequence[GhostedArray]
    ) -> None:
        self._backend = backend
        self._parts = parts
        self._scratch = scratch
        self._grid, self._patch = grid, patch = backend.domain.grid, backend.domain.patch
        self._owned = {rank: patch_of_rank(grid, patch.split, rank).box for rank in range(backend.world.size)}
        with backend.arrays as xp:
            self._half = xp.asarray(np.array(0.5, FLOAT))
        self.launches = [launch for symmetry in symmetries.generators for launch in self._launches_for(symmetry)]

    def _launches_for(self, symmetry: Symmetry) -> list[Launch]:
        grid_map, launches = symmetry.grid_map, []
        copies = self._copies(grid_map)
        within = boxes.slices(self._with_image(grid_map, self._patch.box), self._patch.box)
        # Parts that are each other's image go together, because each needs the other as it was.
        for pair in dict.fromkeys(frozenset(relation[:2]) for relation in symmetry.relations):
            relations = [relation for relation in symmetry.relations if relation[0] in pair]
            updates: list[Launch] = []
            for (part, source, sign), scratch in zip(relations, self._scratch, strict=False):
                for piece, copy in copies:
                    target = _seen_from_image(grid_map, scratch.values[boxes.slices(piece, self._patch.box)])
                    launches += copy.launches(self._parts[source].values, [target])
                updates.append(self._update(grid_map, self._parts[part].values[within], scratch.values[within], sign))
            launches += updates
        return launches

    def _update(self, grid_map: GridMap, values: Any, image: Any, sign: int) -> Launch:
        """Return a launch that makes the values the mean of themselves and their image; or uniform along an axis."""
        if 0 in grid_map.signs:
            return functools.partial(values.__setitem__, ..., _first_layer(grid_map, image))

        return functools.partial(_average, values, image, sign, self._half)

    def _copies(self, grid_map: GridMap) -> list[tuple[Box, BoxCopy]]:
        """Return each piece of this rank's points, with the copy that fetches the values at their images."""
        keeps_patches = all(axis == grid_map.axes[axis] and grid_map.signs[axis] == 1 for axis in self._patch.cut_axes)
        count = 1 if keeps_patches or 0 in grid_map.signs else MESSAGE_PIECES
        whole = {rank: self._with_image(grid_map, box) for rank, box in self._owned.items()}
        copies = []
        for number in range(count):
            pieces = {
                rank: boxes.with_axis(box, 0, boxes.even_pieces(box[0], count)[number]) for rank, box in whole.items()
            }
            wanted = {rank: [_image_of(grid_map, box)] if all(box) else [] for rank, box in pieces.items()}
            copy = BoxCopy(self._backend, self._owned, wanted, periods_of(self._grid))
            copies.append((pieces[self._backend.world.rank], copy))
        return copies

    def _with_image(self, grid_map: GridMap, box: Box) -> Box:
        """Return the points of a box whose images lie in the grid. About the box's centre that is all of them."""
        limits = list(self._grid.box)
        for points, period, axis, sign, offset in zip(self._grid.shape, periods_of(self._grid), *grid_map, strict=True):
            if sign and not period:
                limits[axis] = range(-offset, points - offset) if sign > 0 else range(offset - points + 1, offset + 1)
        common = boxes.intersection(box, tuple(limits))
        return common if all(common) else tuple(indices[:0] for indices in box)


def _average(values: Any, image: Any, sign: int, half: Any) -> None:
    if sign > 0:
        values += image
    else:
        values -= image
    values *= half


def _image_of(grid_map: GridMap, box: Box) -> Box:
    """Return the image of a box, without wrapping it round."""
    ends = ([sign * box[axis][end] + offset for end in (0, -1)] for axis, sign, offset in zip(*grid_map, strict=True))
    return tuple(range(min(pair), max(pair) + 1) for pair in ends)


def _first_layer(grid_map: GridMap, values: Any) -> Any:
    """Return the first layer of an array along the axis that a map flattens."""
    return values[tuple(slice(None) if sign else slice(1) for sign in grid_map.signs)]


def _seen_from_image(grid_map: GridMap, values: Any) -> Any:
    """Return a view of the values on a box, in which they have the order of their points' images."""
    turned = _first_layer(grid_map, values).transpose(grid_map.axes)
    return turned[tuple(slice(None, None, sign or 1) for sign in grid_map.signs)]
