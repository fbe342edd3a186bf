"""The global grid and its boundaries."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, Self

import numpy as np
import pydantic

from ..errors import InputError
from .section import Count, Number, Section, one_of

AXES = "xyz"
# Where two walls meet, the later kind rules.
WALLS = ("laplacian-zero", "msd", "dirichlet")
BOUNDARIES = ("periodic", "neumann", *WALLS)
CHUNK_POINTS = 1 << 16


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
    def points(self) -> int:
        return math.prod(self.shape)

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

    def layers(self, planes: range, kinds: Sequence[str], depth: int = 0) -> list[tuple[int, int]]:
        """The axis and index, within these planes, of each layer `depth` points in from a boundary of these kinds."""
        found = []
        for axis, size in enumerate(self.shape):
            own = planes if axis == 0 else range(size)
            if self.boundary[axis] in kinds:
                found += [(axis, index - own.start) for index in (depth, size - 1 - depth) if index in own]
        return found

    def is_fixed(self, planes: range) -> np.ndarray:
        """Whether each point of these planes lies on a dirichlet wall."""
        fixed = np.zeros((len(planes), *self.shape[1:]), bool)
        for axis, index in self.layers(planes, ["dirichlet"]):
            np.moveaxis(fixed, axis, 0)[index] = True
        return fixed

    def mesh(self, planes: range | None = None) -> tuple[np.ndarray, ...]:
        """x, y, z on the given planes, shaped to broadcast against each other."""
        return np.ix_(*(self.coordinates(axis, planes if axis == 0 else None) for axis in range(self.dim)))


def chunks(planes: range, shape: tuple[int, ...], points: int = CHUNK_POINTS) -> Iterator[range]:
    """Cuts planes into pieces small enough that temporaries the size of one do not matter."""
    length = max(1, points // math.prod(shape[1:]))
    for start in range(0, len(planes), length):
        yield planes[start : start + length]
