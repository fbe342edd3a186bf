"""What the readers of all formats share."""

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
PASSES, FEWEST_AHEAD = 4, 8


@dataclass(frozen=True)
class Request:
    path: Path
    dataset: str | None
    grid: Grid
    own: Box  # this rank's points
    role: str  # the setting's own name, such as psi
    component: int | None = None  # an index of the first axis, if the array has one more than the grid
    components: int = 0  # that such an axis must have

    def choose(self, shapes: Mapping[str, Shape]) -> str:
        """The variable that is named, or else the only one that it can be."""
        listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items()) or "no array of numbers"
        if self.dataset and self.dataset not in shapes:
            raise InputError(f"{self.path} has no array {self.dataset!r}; it holds: {listed}")
        fitting = [
            name
            for name, shape in shapes.items()
            if self.as_vector(shape) == self.grid.shape or self.component_in(shape) is not None
        ]
        for names in ([self.dataset] if self.dataset else [], fitting, list(shapes)):
            fields = [name for name in names if name not in tuple(AXES)] or names
            if len(fields) == 1:
                return fields[0]
            if self.role in fields:
                return self.role
        raise InputError(f'{self.path} holds: {listed}. Name the field\'s with dataset = "...".')

    def component_in(self, shape: Shape) -> int | None:
        """None if an array of this shape has no first axis for the components."""
        return self.component if shape == (self.components, *self.grid.shape) else None

    def as_vector(self, shape: Shape) -> Shape:
        """On a 1-D grid, a row or a column is a field."""
        return (math.prod(shape),) if self.grid.dim == 1 and len(shape) == 2 and 1 in shape else shape


@dataclass
class Stored:
    """An array in a file, indexed (x, y, z). It slices by boxes with whole rows."""

    shape: Shape
    dtype: np.dtype
    read: Callable[[Box], np.ndarray]
    ends: dict[str, tuple[float, float]] = field(default_factory=dict)  # of the coordinates stored beside it
    x_array: str | None = None  # the name of one that holds x at every point

    def __getitem__(self, selection: slice | tuple[slice, ...]) -> np.ndarray:
        parts = [selection] if isinstance(selection, slice) else selection
        return self.read(
            (*(range(part.start, part.stop) for part in parts), *boxes.from_shape(self.shape[len(parts) :]))
        )

    def note_coordinates(self, shapes: Mapping[str, Shape], read: Callable[[str], Any]) -> "Stored":
        """From the vectors called x, y and z, if there are such."""
        self.x_array = next((name for name in "xX" if len(self.shape) > 1 and shapes.get(name) == self.shape), None)
        for name, points in zip(AXES, self.shape, strict=False):
            if name in shapes and points == math.prod(shapes[name]) == max(shapes[name], default=0):
                values = np.ravel(read(name))
                if values.dtype.kind in "iuf":
                    self.ends[name] = float(values[0]), float(values[-1])
        return self


def in_memory(values: np.ndarray, own: Box, shape: Shape | None = None, first: int = 0) -> Stored:
    """Keeps this rank's planes only. `values` begins at the plane `first` of an array of that shape."""
    kept = values[own[0].start - first : own[0].stop - first].copy() if values.ndim else values
    held = (own[0], *boxes.from_shape(values.shape[1:]))
    return Stored(shape or values.shape, values.dtype, lambda box: kept[boxes.slices(box, held)])


def column_major(shape: Shape, dtype: np.dtype, own: Box, read: Callable[[Box], np.ndarray]) -> Stored:
    """Each x plane is spread over the whole file, so one pass through it fetches many: all, in at most PASSES."""
    ahead = max(math.ceil(len(own[0]) / PASSES), FEWEST_AHEAD)
    held, values = (range(0), *own[1:]), np.empty(0)

    def read_ahead(box: Box) -> np.ndarray:
        nonlocal held, values
        if boxes.clip([box], held) != [box]:
            planes = range(box[0].start, max(box[0].stop, min(box[0].start + ahead, own[0].stop)))
            held, values = (planes, *own[1:]), np.empty((len(planes), *boxes.shape_of(own[1:])), dtype)
            for part in chunks(own[-1], shape[::-1], CHUNK_POINTS):
                values[..., part.start : part.stop] = read((*held[:-1], part))
        found = values[boxes.slices(box, held)]
        if all(part.stop == whole.stop for part, whole in zip(box, own, strict=True)):
            held, values = (range(0), *own[1:]), np.empty(0)
        return found

    return Stored(shape, dtype, read_ahead)
