"""The global grid and its boundaries."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, Self

import numpy as np
import pydantic

from ..discretization import boxes
from ..discretization.boxes import Box
from ..errors import InputError
from .section import Count, Number, Numbers, Section, one_of, signature_only

AXES = "xyz"
# Where two walls meet, the kind that is later in this list applies.
WALLS = ("laplacian-zero", "msd", "dirichlet")
BOUNDARIES = ("periodic", "neumann", *WALLS)


class Grid(Section):
    """A uniform grid in one, two or three dimensions, with a boundary condition on each axis.

    Lengths are in the units of the equation. Any number may be a formula of constants, such as ``"2 * pi"``.

    Parameters
    ----------
    shape : sequence of int
        Points along x, y and z; its length is the dimension. At least 3 on each axis, or 2 if it is periodic.
    bounds : sequence of (float, float)
        ``(low, high)`` for each axis. A walled axis has a point at both ends; a periodic one leaves out ``high``.
    boundary : str or sequence of str, default "dirichlet"
        ``"dirichlet"``, ``"msd"`` (modulus-squared Dirichlet), ``"laplacian-zero"``, ``"periodic"`` or ``"neumann"``:
        one for all axes, or one for each. The attribute always has one for each.

    Raises
    ------
    InputError
        If a setting is unknown, missing or invalid.
    """

    table: ClassVar[str] = "grid"

    shape: tuple[Count, ...] = pydantic.Field(description="Points per axis (x, y, z); its length is the dimension.")
    bounds: tuple[tuple[Number, Number], ...] = pydantic.Field(description="`[low, high]` per axis.")
    boundary: tuple[str, ...] = pydantic.Field(
        default="dirichlet",
        validate_default=True,
        description="`dirichlet`, `msd`, `laplacian-zero`, `periodic` or `neumann`; or a list, one per axis.",
    )

    @signature_only
    def __init__(self, shape: Numbers, bounds: Numbers, boundary: str | Sequence[str] = "dirichlet") -> None: ...

    @pydantic.field_validator("bounds", mode="before")
    @classmethod
    def _check_pairs(cls, bounds: Any) -> Any:
        """Refuse bounds given as a flat list, not as one [low, high] per axis."""
        if isinstance(bounds, list | tuple) and not all(hasattr(pair, "__len__") for pair in bounds):
            raise InputError("should hold one [low, high] per axis, as in [[-6, 6]]")
        return bounds

    @pydantic.field_validator("boundary", mode="before")
    @classmethod
    def _boundary_per_axis(cls, boundary: Any, info: pydantic.ValidationInfo) -> tuple[str, ...]:
        words = boundary if isinstance(boundary, list | tuple) else [boundary] * len(info.data.get("shape", ()))
        return tuple(map(one_of(*BOUNDARIES), words))

    @pydantic.model_validator(mode="after")
    def _check_axes(self) -> Self:
        if not 1 <= self.dim <= 3:
            raise InputError(f"needs 1, 2 or 3 axes; got {self.dim}", "grid.shape")
        for key, given in (("bounds", self.bounds), ("boundary", self.boundary)):
            if len(given) != self.dim:
                raise InputError(f"has {len(given)} entries, but grid.shape has {self.dim} axes", f"grid.{key}")
        for name, points, (low, high), kind in zip(AXES, self.shape, self.bounds, self.boundary, strict=False):
            min_points = 2 if kind == "periodic" else 3
            if points < min_points:
                raise InputError(f"a {kind} axis needs {min_points} points or more; {name} has {points}", "grid.shape")
            if not low < high:
                raise InputError(f"{name} runs from {low:g} to {high:g}; low must be below high", "grid.bounds")
        if not all(1e-100 < h < 1e100 for h in self.spacing):
            raise InputError(f"the spacing {self.spacing} is outside 1e-100 to 1e100", "grid.bounds")
        return self

    @property
    def dim(self) -> int:
        """The number of axes: 1, 2 or 3."""
        return len(self.shape)

    @property
    def box(self) -> Box:
        """The whole grid as a box: a range of indices for each axis."""
        return boxes.from_shape(self.shape)

    @property
    def points(self) -> int:
        """The total number of grid points."""
        return math.prod(self.shape)

    @property
    def lengths(self) -> tuple[float, ...]:
        """The length of each axis, ``high - low``."""
        return tuple(high - low for low, high in self.bounds)

    @property
    def spacing(self) -> tuple[float, ...]:
        """The distance h between neighbouring points, for each axis."""
        return tuple(
            (high - low) / (points if kind == "periodic" else points - 1)
            for points, (low, high), kind in zip(self.shape, self.bounds, self.boundary, strict=True)
        )

    def coordinates(self, axis: int, indices: range | None = None) -> np.ndarray:
        """Return the coordinates of the points along one axis.

        Parameters
        ----------
        axis : int
            0, 1 or 2, for x, y or z.
        indices : range, optional
            The points wanted; by default all. A point's coordinate is the same to the last bit in any range.

        Returns
        -------
        ndarray, shape (len(indices),)
            The coordinates, in the units of `bounds`.
        """
        if indices is None:
            indices = range(self.shape[axis])
        return self.bounds[axis][0] + self.spacing[axis] * np.arange(indices.start, indices.stop, indices.step)

    def positions(self, indices: np.ndarray) -> list[np.ndarray]:
        """Return x, y and z, each of shape (n,), of the points whose indices are the rows of an (n, dim) array."""
        return [low + h * index for (low, _), h, index in zip(self.bounds, self.spacing, indices.T, strict=True)]

    def stored_index(self, axis: int, index: Any) -> Any:
        """Return the index of the point that a ghost point copies: wrapped on a periodic axis, else mirrored."""
        size = self.shape[axis]
        if self.boundary[axis] == "periodic":
            return index % size
        last = size - 1
        return last - abs(last - abs(index))

    def layers(self, box: Box, kinds: Sequence[str], depth: int = 0) -> list[tuple[int, int]]:
        """Return (axis, index within the box) of each layer `depth` points in from a boundary of one of `kinds`."""
        layers = []
        for axis, (size, indices) in enumerate(zip(self.shape, box, strict=True)):
            if self.boundary[axis] in kinds:
                layers += [(axis, index - indices.start) for index in (depth, size - 1 - depth) if index in indices]
        return layers

    @property
    def has_evolving_walls(self) -> bool:
        """Whether psi on some wall changes by a rule of its own."""
        return bool({"laplacian-zero", "msd"} & set(self.boundary))

    def is_fixed(self, box: Box) -> np.ndarray:
        """Return a mask, with the box's shape, of the points that lie on a Dirichlet wall."""
        fixed = np.zeros(boxes.shape_of(box), bool)
        for axis, index in self.layers(box, ["dirichlet"]):
            np.moveaxis(fixed, axis, 0)[index] = True
        return fixed

    def mesh(self, where: Box | range | None = None) -> tuple[np.ndarray, ...]:
        """Return the coordinates of a part of the grid, as arrays that broadcast against each other.

        Parameters
        ----------
        where : tuple of range, or range, optional
            The grid indices along each axis, or along x alone. By default the whole grid.

        Returns
        -------
        tuple of ndarray
            One for each axis: in 3-D, of shapes (nx, 1, 1), (1, ny, 1) and (1, 1, nz).
        """
        box = boxes.with_axis(self.box, 0, where) if isinstance(where, range) else where or self.box
        return np.ix_(*(self.coordinates(axis, indices) for axis, indices in enumerate(box)))


def chunks(planes: range, shape: tuple[int, ...], points: int = boxes.PIECE_POINTS) -> Iterator[range]:
    """Split a range of x indices into runs of whole planes, each of at most `points` points or else one plane."""
    return (box[0] for box in boxes.pieces((planes, *boxes.from_shape(shape[1:])), points, whole_planes=True))
