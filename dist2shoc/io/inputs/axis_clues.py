"""Finds a file's coordinates, and what they say of the axes of an array beside them."""

import math
from typing import NamedTuple

import numpy as np

from ...case.grid import AXES
from ...discretization import boxes
from .contents import Contents, FieldRequest, Variable, axis_named
from .unpacking import unpacked


class Coordinate(NamedTuple):
    """An array that holds x, y or z: a vector, or a mesh that varies along one of its axes."""

    role: str
    variable: Variable
    along: int

    @property
    def size(self) -> int:
        """The number of its points."""
        return self.variable.shape[self.along]

    def values(self, request: FieldRequest) -> np.ndarray:
        """Read its values along that axis."""
        corner = boxes.from_shape([1] * len(self.variable.shape))
        values = np.ravel(unpacked(self.variable, request).read(boxes.with_axis(corner, self.along, range(self.size))))
        return values.real if values.dtype.kind == "c" and not values.imag.any() else values  # as in a complex table


def coordinates_in(contents: Contents) -> list[Coordinate]:
    """Return the arrays that are named like x, y or z and vary along one axis only."""
    found = []
    for name, variable in contents.variables.items():
        if axis_named(name) not in tuple(AXES) or not variable.shape:
            continue
        varying = [axis for axis, size in enumerate(variable.shape) if size > 1]
        if len(varying) > 1:
            corner = variable.read(tuple(range(min(size, 2)) for size in variable.shape))
            varying = [axis for axis in varying if corner.dtype.kind in "iuf" and np.diff(corner, axis=axis).any()]
        found += [Coordinate(axis_named(name), variable, varying[0])] if len(varying) == 1 else []
    return found


def role_of_dimension(dimension: str, contents: Contents) -> str:
    """Return "x", "y", "z" or "t" if a dimension's name, or a coordinate along it, says so; else ""."""
    along = {name: each for name, each in contents.variables.items() if tuple(each.dimensions) == (dimension,)}
    if dimension in contents.variables:
        along = {dimension: contents.variables[dimension], **along}
    declared = (np.ravel(each.attributes.get("axis", ""))[0] for each in along.values())  # as the CF conventions do
    names = [dimension, *(text.decode(errors="replace") if isinstance(text, bytes) else str(text) for text in declared)]
    roles = {axis_named(name) for name in along} - {""}
    return next(filter(None, map(axis_named, names)), roles.pop() if dimension and len(roles) == 1 else "")


def mesh_order(coordinates: list[Coordinate], dim: int) -> tuple[str, ...]:
    """Return the order of the grid's axes in which any meshes have them, as meshgrid's (y, x); else x, y, z."""
    names = tuple(AXES[:dim])
    meshes = [each for each in coordinates if len(each.variable.shape) == dim and each.role in names]
    found = {each.along: each.role for each in meshes}
    # MATLAB's vectors are all rows, and say nothing. A sparse mesh has one along each axis.
    is_whole = any(math.prod(each.variable.shape) > each.size for each in meshes)
    if not (is_whole or len(found) == dim) or len(set(found.values())) < len(found):
        return names
    remaining = (name for name in names if name not in found.values())
    return tuple(found.get(axis) or next(remaining) for axis in range(dim))
