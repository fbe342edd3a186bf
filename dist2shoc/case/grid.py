"""The global grid and its boundaries."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, Self

import numpy as np
import pydantic

from ..discretization import boxes
from ..discretization.boxes import Box
from ..errors import InputError
from .section import Count, Number, Section, one_of

AXES = "xyz"
# Where two walls meet, the later kind rules.
WALLS = ("laplacian-zero", "msd", "dirichlet")
BOUNDARIES = ("periodic", "neumann", *WALLS)


class Grid(Section):
    """Points, bounds and boundary per axis. A periodic axis leaves its upper end out."""

    table: ClassVar[str] = "grid"

    shape: tuple[Count, ...] = pydantic.Field(description="Points per axis (x, y, z); its length is the dimension.")
    bounds: tuple[tuple[Number, Number], ...] = pydantic.Field(description="`[low, high]` per axis.")
    boundary: tuple[str, ...] = pydantic.Field(
        default="dirichlet",
        validate_default=True,
        description="`dirichlet`, `msd`, `laplacian-zero`, `periodic` or `neumann`; or a list, one per axis.",
    )

    @pydantic.field_validator("bounds", mode="before")
    @classmethod
    def _pairs(cls, bounds: Any) -> Any:
        if isinstance(bounds, list | tuple) and not all(hasattr(pair, "__len__") for pair in bounds):
            raise InputError("should hold one [low, high] per axis, as in [[-6, 6]]")
        return bounds

    @pydantic.field_validator("boundary", mode="before")
    @classmethod
    def _per_axis(cls, boundary: Any, info: pydantic.ValidationInfo) -> tuple[str, ...]:
        words = boundary if isinstance(boundary, list | tuple) else [boundary] * len(info.data.get("shape", ()))
        return tuple(map(one_of(*BOUNDARIES), words))

    @pydantic.model_validator(mode="after")
    def _consistent(self) -> Self:
        if not 1 <= self.dim <= 3:
            raise InputError(f"needs 1, 2 or 3 axes; got {self.dim}", "grid.shape")
        for key, given in (("bounds", self.bounds), ("boundary", self.boundary)):
            if len(given) != self.dim:
                raise InputError(f"has {len(given)} entries, but grid.shape has {self.dim} axes", f"grid.{key}")
        for name, points, (low, high), kind in zip(AXES, self.shape, self.bounds, self.boundary, strict=False):
            least = 2 if kind == "periodic" else 3
            if points < least:
                raise InputError(f"a {kind} axis needs {least} points or more; {name} has {points}", "grid.shape")
            if not low < high:
                raise InputError(f"{name} runs from {low:g} to {high:g}; low must be below high", "grid.bounds")
        if not all(1e-100 < h < 1e100 for h in self.spacing):
            raise InputError(f"the spacing {self.spacing} is outside 1e-100 to 1e100", "grid.bounds")
        return self

    @property
    def dim(self) -> int:
        return len(self.shape)

    @property
    def box(self) -> Box:
        return boxes.from_shape(self.shape)

    @property
    def points(self) -> int:
        return math.prod(self.shape)

    @property
    def lengths(self) -> tuple[float, ...]:
        return tuple(high - low for low, high in self.bounds)

    @property
    def spacing(self) -> tuple[float, ...]:
        return tuple(
            (high - low) / (points if kind == "periodic" else points - 1)
            for points, (low, high), kind in zip(self.shape, self.bounds, self.boundary, strict=True)
        )

    def coordinates(self, axis: int, indices: range | None = None) -> np.ndarray:
        """Positions along one axis. A point's value does not depend on the range asked for."""
        if indices is None:
            indices = range(self.shape[axis])
        return self.bounds[axis][0] + self.spacing[axis] * np.arange(indices.start, indices.stop, indices.step)

    def positions(self, indices: np.ndarray) -> list[np.ndarray]:
        """x, y, z of the points whose indices are the rows."""
        return [low + h * index for (low, _), h, index in zip(self.bounds, self.spacing, indices.T, strict=True)]

    def stored_index(self, axis: int, index: Any) -> Any:
        """The point that stands for an index just beyond the grid: wrapped if the axis is periodic, else mirrored."""
        size = self.shape[axis]
        return index % size if self.boundary[axis] == "periodic" else size - 1 - abs(size - 1 - abs(index))

    def layers(self, box: Box, kinds: Sequence[str], depth: int = 0) -> list[tuple[int, int]]:
        """The axis and index, within the box, of each layer `depth` points in from a boundary of these kinds."""
        return [
            (axis, index - own.start)
            for axis, (size, own) in enumerate(zip(self.shape, box, strict=True))
            for index in (depth, size - 1 - depth)
            if self.boundary[axis] in kinds and index in own
        ]

    def is_fixed(self, box: Box) -> np.ndarray:
        """Whether each of its points lies on a dirichlet wall."""
        fixed = np.zeros(boxes.shape_of(box), bool)
        for axis, index in self.layers(box, ["dirichlet"]):
            np.moveaxis(fixed, axis, 0)[index] = True
        return fixed

    def mesh(self, where: Box | range | None = None) -> tuple[np.ndarray, ...]:
        """x, y, z in a box or on some planes, shaped to broadcast against each other."""
        box = boxes.with_axis(self.box, 0, where) if isinstance(where, range) else where or self.box
        return np.ix_(*(self.coordinates(axis, indices) for axis, indices in enumerate(box)))


def chunks(planes: range, shape: tuple[int, ...], points: int = boxes.PIECE_POINTS) -> Iterator[range]:
    """Whole planes, a few at a time."""
    return (box[0] for box in boxes.pieces((planes, *boxes.from_shape(shape[1:])), points, whole_planes=True))
