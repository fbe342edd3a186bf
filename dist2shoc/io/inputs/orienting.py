"""Finds what each axis of a stored array stands for, from its names, from the file's coordinates, or from its shape."""

import itertools
import json
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...case.grid import AXES
from ...case.section import COMPLEX_AXIS, COMPONENT_AXIS, OTHER_AXIS
from ...discretization import boxes
from ...errors import InputError
from .axis_clues import Coordinate, coordinates_in, mesh_order, role_of_dimension
from .contents import Contents, FieldRequest, Shape, Variable, axis_named, split_name

_COMPLEX_NAMES = ("ri", "reim", "re_im", "complex", "_pfnc_complex")  # of an axis of length 2
_SERIES_NAMES = ("step", "frame", "snapshot", "iteration", "nt")
_DIMENSION_NAMES = {"nx": "x", "ny": "y", "nz": "z", "lon": "x", "longitude": "x", "lat": "y", "latitude": "y"}


class Orientation(NamedTuple):
    """What each axis of a stored array stands for: x, y, z, COMPONENT_AXIS, COMPLEX_AXIS or OTHER_AXIS."""

    roles: tuple[str, ...]
    notice: str = ""  # for the user, if the array is not read as it lies

    @property
    def spatial_axes(self) -> list[int]:
        """The array's axis for each of the grid's."""
        return [self.roles.index(name) for name in AXES if name in self.roles]


def orientation_of(variable: Variable, contents: Contents, request: FieldRequest) -> Orientation:
    """Return what the axes of an array stand for, or raise an InputError that names the key which would settle it."""
    if request.given.axes:
        return Orientation(_given_roles(variable.shape, request))
    dim, names = request.grid.dim, variable.dimensions or [""] * len(variable.shape)
    roles = [_role_by_name(name, size, contents) for name, size in zip(names, variable.shape, strict=True)]
    named = sorted(role for role in roles if role in tuple(AXES))
    if len(named) == len(set(named)) >= dim:
        renamed = dict(zip(named, [*AXES[:dim], OTHER_AXIS, OTHER_AXIS], strict=False))
        roles = [renamed.get(role, role) for role in roles]
        may_be_components = request.given.index is None or roles.count("") > 1 or _has_series(roles, variable)
        for axis, size in enumerate(variable.shape):
            is_for_components = may_be_components and size == len(request.components) and COMPONENT_AXIS not in roles
            roles[axis] = roles[axis] or (COMPONENT_AXIS if is_for_components else OTHER_AXIS)
        return Orientation(tuple(roles))

    unknown = [axis for axis, role in enumerate(roles) if role in ("", *AXES)]
    if len(unknown) < dim:  # a fibre's coordinate may well be called t
        unknown = [axis for axis, size in enumerate(variable.shape) if size > 1]
    coordinates = coordinates_in(contents)
    order = mesh_order(coordinates, dim)
    for axis, role in zip(unknown, _by_shape(variable, unknown, order, coordinates, contents, request), strict=True):
        roles[axis] = role
    notice = (
        f"its coordinates vary as meshgrid makes them, so x and y are swapped in the file, and are read as "
        f"axes = {json.dumps(roles)}. Give that key to confirm it."
    )
    return Orientation(tuple(roles), notice if list(order) != sorted(order) else "")


def _has_series(roles: Sequence[str], variable: Variable) -> bool:
    """Return whether an axis is already known to hold several states."""
    return any(role == OTHER_AXIS and size > 1 for role, size in zip(roles, variable.shape, strict=True))


def _role_by_name(name: str, size: int, contents: Contents) -> str:
    """Return what an axis of this name and length stands for, or "" if they do not say."""
    role, own_name = role_of_dimension(name, contents), split_name(name)[1].lower()
    if size == 1 or role == "t" or own_name in _SERIES_NAMES:
        return OTHER_AXIS
    if size == 2 and own_name in _COMPLEX_NAMES:
        return COMPLEX_AXIS
    return role or _DIMENSION_NAMES.get(own_name, "")


def _given_roles(shape: Shape, request: FieldRequest) -> tuple[str, ...]:
    """Return the roles in the key `axes`, which may leave out the axes of length 1."""
    given = request.given.axes or ()
    if len(given) == sum(size > 1 for size in shape):
        remaining = iter(given)
        given = tuple(next(remaining) if size > 1 else OTHER_AXIS for size in shape)
    wanted = AXES[: request.grid.dim]
    if len(given) != len(shape) or sorted(role for role in given if role in tuple(AXES)) != list(wanted):
        raise InputError(
            f"{request.path} has the shape {shape}, so `axes` needs {len(shape)} names, with each of "
            f"{', '.join(wanted)} once; got {', '.join(request.given.axes or ())}"
        )
    for role, size in ((COMPLEX_AXIS, 2), (COMPONENT_AXIS, len(request.components))):
        if role in given and shape[given.index(role)] != size:
            raise InputError(f"{request.path} has the shape {shape}, but its {role} axis should have the length {size}")
    return given


def _by_shape(
    variable: Variable,
    unknown: Sequence[int],
    order: tuple[str, ...],
    coordinates: Sequence[Coordinate],
    contents: Contents,
    request: FieldRequest,
) -> tuple[str, ...]:
    """Return the roles of the `unknown` axes that follow from their lengths. The grid's are expected in this order."""
    sizes, names = tuple(variable.shape[axis] for axis in unknown), tuple(sorted(order))
    in_file = tuple(next((each.size for each in coordinates if each.role == name), 0) for name in names)
    target = in_file if request.given.resample and all(in_file) else request.grid.shape

    def with_other(position: int, roles: Sequence[str]) -> tuple[str, ...]:
        return (*roles[:position], OTHER_AXIS, *roles[position:])

    def fits(roles: Sequence[str]) -> bool:
        return len(roles) == len(sizes) and tuple(sizes[roles.index(name)] for name in names) == target

    if fits(order):
        return order
    if sizes[:1] == (len(request.components),) and fits((COMPONENT_AXIS, *order)) and request.given.index is None:
        return COMPONENT_AXIS, *order
    if sorted(sizes) == sorted(in_file) and len(set(sizes)) == len(sizes):
        return tuple(names[in_file.index(size)] for size in sizes)
    in_order = [roles for position in range(len(sizes)) if fits(roles := with_other(position, order))]
    if len(in_order) == 1 and request.given.index is not None:
        return in_order[0]
    orders = list(itertools.permutations(order))
    options = [*orders, *(with_other(position, each) for each in orders for position in range(len(sizes)))]
    if not (possible := next(filter(fits, options), None)):
        if len(sizes) == len(names):
            return order  # the caller refuses its shape, with advice on the coordinates
        raise InputError(shape_mismatch(variable.shape, contents, request))
    advice = f'If its axes are {", ".join(possible)}, add axes = "{"".join(possible)}"'
    if OTHER_AXIS in possible:
        advice += f" and, for the last state along {OTHER_AXIS}, index = -1"
        position = possible.index(OTHER_AXIS)
        for role, size in ((COMPONENT_AXIS, len(request.components)), (COMPLEX_AXIS, 2)):
            if sizes[position] == size:
                advice += f"; or axes = {json.dumps([*possible[:position], role, *possible[position + 1 :]])}"
    raise InputError(f"{shape_mismatch(variable.shape, contents, request)} {advice}.")


def shape_mismatch(shape: Shape, contents: Contents, request: FieldRequest) -> str:
    """Return the sentence that says that an array has not the grid's shape."""
    shown = (math.prod(shape),) if request.grid.dim == 1 and math.prod(shape) == max(shape, default=0) else shape
    return f"{request.path} has the shape {shown}, but the grid is {request.grid.shape}. {contents.remark}".strip()


def coordinates_of(
    variable: Variable, orientation: Orientation, contents: Contents, request: FieldRequest
) -> list[np.ndarray | None]:
    """Return the file's own coordinates along each of the grid's axes, or None where it has none."""
    coordinates = coordinates_in(contents)
    found: list[np.ndarray | None] = []
    for role, axis in zip(AXES, orientation.spatial_axes, strict=False):
        dimension = variable.dimensions[axis] if variable.dimensions else ""
        options = [each for each in coordinates if each.role == (role_of_dimension(dimension, contents) or role)]
        if dimension in contents.variables and len(contents.variables[dimension].shape) == 1:
            options.insert(0, Coordinate(axis_named(dimension), contents.variables[dimension], 0))
        lines = ((each.role, each.values(request)) for each in options if each.size == variable.shape[axis])
        # A dimension of another name may only count its points.
        real = (
            x for named, x in lines if x.dtype.kind in "iuf" and (named or not np.array_equal(x, np.arange(len(x))))
        )
        found.append(next(real, None))
    return found


def component_index(variable: Variable, orientation: Orientation, contents: Contents, request: FieldRequest) -> int:
    """Return where the requested component lies along its axis: by the file's labels if they name it, else in order."""
    if COMPONENT_AXIS in orientation.roles and variable.dimensions:
        labels = contents.variables.get(variable.dimensions[orientation.roles.index(COMPONENT_AXIS)])
        values = labels.read(boxes.from_shape(labels.shape)).tolist() if labels and len(labels.shape) == 1 else []
        names = [value.decode(errors="replace") if isinstance(value, bytes) else str(value) for value in values]
        if sorted(names) == sorted(request.components):
            return names.index(request.components[request.component])
    return request.component
