"""What the readers of all formats share: the request that they take, and the array that they return."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ...case.grid import AXES, Grid, chunks
from ...discretization import boxes
from ...discretization.boxes import Box
from ...errors import InputError
from ..state_file import CHUNK_POINTS

Shape = tuple[int, ...]
# A column-major file is read in at most this many passes, each of which keeps at least this many x planes.
# Fewer passes are faster, but need more memory.
MAX_PASSES = 4
MIN_PLANES_PER_PASS = 8


@dataclass(frozen=True)
class FieldRequest:
    """Says which field to read from a file, and for which grid, rank and component."""

    path: Path
    dataset: str | None  # the array or column that the user named, if any
    grid: Grid
    local_box: Box  # this rank's points
    setting: str  # the last part of the case key, such as psi
    component: int | None = None  # an index of the first axis, if the array has one more than the grid
    components: int = 0  # the length that such an axis must have

    def select_array(self, shapes: Mapping[str, Shape]) -> str:
        """Return the name of the array to read, given the shapes of all the arrays in the file.

        That is `dataset` if given; else the only array that can be the field, or the one named like the setting.
        """
        listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items()) or "no array of numbers"
        if self.dataset:
            if self.dataset not in shapes:
                raise InputError(f"{self.path} has no array {self.dataset!r}; it holds: {listed}")
            return self.dataset
        fitting = [
            name
            for name, shape in shapes.items()
            if self.squeezed_shape(shape) == self.grid.shape or self.component_index(shape) is not None
        ]
        for candidates in (fitting, list(shapes)):
            fields = [name for name in candidates if name not in tuple(AXES)] or candidates
            if len(fields) == 1:
                return fields[0]
            if self.setting in fields:
                return self.setting
        raise InputError(f'{self.path} holds: {listed}. Name the field\'s with dataset = "...".')

    def component_index(self, shape: Shape) -> int | None:
        """Return the index to take on the first axis of an array of this shape; None if it has no component axis."""
        return self.component if shape == (self.components, *self.grid.shape) else None

    def squeezed_shape(self, shape: Shape) -> Shape:
        """Return (n,) for a row or a column of n values on a 1-D grid, and any other shape unchanged."""
        return (math.prod(shape),) if self.grid.dim == 1 and len(shape) == 2 and 1 in shape else shape


@dataclass
class StoredArray:
    """An array in a file, indexed (x, y, z) and read on demand. A selection must keep whole rows."""

    shape: Shape
    dtype: np.dtype
    read: Callable[[Box], np.ndarray]
    coordinate_ends: dict[str, tuple[float, float]] = field(default_factory=dict)  # the file's first and last x, y, z
    x_mesh_name: str | None = None  # the name of another array in the file that holds x at every point

    def __getitem__(self, selection: slice | tuple[slice, ...]) -> np.ndarray:
        slices = [selection] if isinstance(selection, slice) else selection
        sliced_axes = [range(indices.start, indices.stop) for indices in slices]
        return self.read((*sliced_axes, *boxes.from_shape(self.shape[len(slices) :])))

    def with_coordinates(self, shapes: Mapping[str, Shape], read: Callable[[str], Any]) -> "StoredArray":
        """Record the file's x, y and z, if any, and return this array. `shapes` and `read` give its arrays by name."""
        if len(self.shape) > 1:
            self.x_mesh_name = next((name for name in ("x", "X") if shapes.get(name) == self.shape), None)
        for name, points in zip(AXES, self.shape, strict=False):
            if name in shapes and points == math.prod(shapes[name]) == max(shapes[name], default=0):
                values = np.ravel(read(name))
                if values.dtype.kind in "iuf":
                    self.coordinate_ends[name] = float(values[0]), float(values[-1])
        return self


def in_memory(values: np.ndarray, local_box: Box, shape: Shape | None = None, first_plane: int = 0) -> StoredArray:
    """Keep only this rank's x planes of `values`, which are those from `first_plane` on of an array of `shape`."""
    planes = local_box[0]
    kept = values[planes.start - first_plane : planes.stop - first_plane].copy() if values.ndim else values
    kept_box = (planes, *boxes.from_shape(values.shape[1:]))
    return StoredArray(shape or values.shape, values.dtype, lambda box: kept[boxes.slices(box, kept_box)])


def column_major(shape: Shape, dtype: np.dtype, local_box: Box, read: Callable[[Box], np.ndarray]) -> StoredArray:
    """Return an array that is stored in Fortran order, with a cache of x planes in front of its `read`.

    Each x plane is spread over the whole file, so one pass through the file fetches many planes.
    """
    planes_per_pass = max(math.ceil(len(local_box[0]) / MAX_PASSES), MIN_PLANES_PER_PASS)
    empty_box = boxes.with_axis(local_box, 0, range(0))
    cached_box, cache = empty_box, np.empty(0)

    def read_ahead(box: Box) -> np.ndarray:
        nonlocal cached_box, cache
        if boxes.clip([box], cached_box) != [box]:
            stop = max(box[0].stop, min(box[0].start + planes_per_pass, local_box[0].stop))
            cached_box = boxes.with_axis(local_box, 0, range(box[0].start, stop))
            cache = np.empty(boxes.shape_of(cached_box), dtype)
            for layers in chunks(local_box[-1], shape[::-1], CHUNK_POINTS):
                cache[..., layers.start : layers.stop] = read((*cached_box[:-1], layers))
        values = cache[boxes.slices(box, cached_box)]
        is_last_piece = all(indices.stop == local.stop for indices, local in zip(box, local_box, strict=True))
        if is_last_piece:
            cached_box, cache = empty_box, np.empty(0)
        return values

    return StoredArray(shape, dtype, read_ahead)
