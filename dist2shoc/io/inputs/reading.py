"""The one way from a file's contents to a field: choose the array, orient it, slice it, and check its coordinates."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from ...case.section import COMPLEX_AXIS, COMPONENT_AXIS, OTHER_AXIS
from ...discretization.boxes import Box
from ...errors import InputError
from . import coordinates
from .choosing import beside, choose, doubt_about
from .contents import Contents, FieldRequest, Shape, Storage, Variable
from .orienting import Orientation, component_index, coordinates_of, orientation_of, shape_mismatch
from .resample import Resampler
from .stored import Reader, StoredArray, kept_in_memory, read_ahead


def read_field(contents: Contents, request: FieldRequest, tolerance: float = coordinates.TOLERANCE) -> StoredArray:
    """Return the requested field. `tolerance`, in spacings, is how far the file's ends may be from the grid's."""
    grid = request.grid
    name, variable = choose(contents, request, functools.partial(_fits, contents, request))
    doubt = functools.partial(doubt_about, name, contents=contents, request=request)
    contents = beside(contents, name)
    orientation = orientation_of(variable, contents, request)
    request = dataclasses.replace(request, component=component_index(variable, orientation, contents, request))
    in_file = coordinates_of(variable, orientation, contents, request)
    is_falling = [values is not None and values[0] > values[-1] for values in in_file]
    in_file = [
        None if values is None else values[:: -1 if falls else 1]
        for values, falls in zip(in_file, is_falling, strict=True)
    ]
    read = _oriented_reader(variable, orientation, is_falling, request)

    if request.given.resample:
        resampler = Resampler(
            [coordinates.saved_axis(each, axis, request) for axis, each in enumerate(in_file)], grid.mesh()
        )
        needed = tuple(indices or range(1) for indices in resampler.needed_box(request.local_box))
        read, dtype = _cached(read, variable, orientation, needed)
        warning = orientation.notice or doubt(dtype.kind != "c")
        return StoredArray(grid.shape, dtype, functools.partial(resampler.values, read), warning)

    if (shape := _spatial_shape(variable, orientation)) != grid.shape:
        advice = coordinates.RESAMPLE_ADVICE if all(values is not None for values in in_file) else ""
        raise InputError(f"{shape_mismatch(shape, contents, request)} {advice}".strip())
    warnings = [orientation.notice]
    warnings += [
        coordinates.mismatch(each, axis, request, tolerance) for axis, each in enumerate(in_file) if each is not None
    ]
    read, dtype = _cached(read, variable, orientation, request.local_box)
    return StoredArray(grid.shape, dtype, read, next(filter(None, warnings), doubt(dtype.kind != "c")))


def _spatial_shape(variable: Variable, orientation: Orientation) -> Shape:
    return tuple(variable.shape[axis] for axis in orientation.spatial_axes)


def _fits(contents: Contents, request: FieldRequest, variable: Variable) -> bool:
    """Return whether a variable can be the field, to judge by its shape."""
    try:
        shape = _spatial_shape(variable, orientation_of(variable, contents, request))
    except InputError:
        return False
    return request.given.resample or shape == request.grid.shape


def _other_axes(variable: Variable, orientation: Orientation, request: FieldRequest) -> dict[int, range]:
    """Return the indices to read along each axis that is not the grid's."""
    index = request.given.index
    series = [axis for axis, role in enumerate(orientation.roles) if role == OTHER_AXIS and variable.shape[axis] > 1]
    where = f"{request.path} has the shape {variable.shape}"
    if len(series) > 1:
        raise InputError(f"{where}, with {len(series)} axes beside the grid's. Say what they are with `axes`.")
    count = variable.shape[series[0]] if series else 1
    if series and index is None:
        raise InputError(f"{where}, and holds {count} states. Choose one with index = 0, or the last with index = -1.")
    if not -count <= (index or 0) < count:
        raise InputError(f"{where}, and holds {count} state(s), so index = {index} is out of range")
    first = {COMPONENT_AXIS: request.component, COMPLEX_AXIS: 0, OTHER_AXIS: (index or 0) % count}
    return {
        axis: range(start := first[role] % variable.shape[axis], start + (2 if role == COMPLEX_AXIS else 1))
        for axis, role in enumerate(orientation.roles)
        if role in first
    }


def _oriented_reader(
    variable: Variable, orientation: Orientation, is_falling: Sequence[bool], request: FieldRequest
) -> Reader:
    """Return a reader of the field that takes boxes in the order (x, y, z), with each coordinate rising."""
    others, spatial = _other_axes(variable, orientation, request), orientation.spatial_axes

    def read(box: Box) -> np.ndarray:
        stored_box = dict(others)
        for axis, indices, falls in zip(spatial, box, is_falling, strict=True):
            size = variable.shape[axis]
            stored_box[axis] = range(size - indices.stop, size - indices.start) if falls else indices
        values = variable.read(tuple(stored_box[axis] for axis in sorted(stored_box))).transpose(*spatial, *others)
        values = values.reshape(*values.shape[: len(box)], -1)
        if COMPLEX_AXIS in orientation.roles and values.dtype.kind in "iuf":
            values = np.ascontiguousarray(values, float).view(complex)
        elif COMPLEX_AXIS in orientation.roles:
            raise InputError(f"{request.path} holds values of type {values.dtype}, so no axis can be for their parts")
        return np.flip(values[..., 0], tuple(np.flatnonzero(is_falling)))

    return read


def _cached(read: Reader, variable: Variable, orientation: Orientation, local_box: Box) -> tuple[Reader, np.dtype]:
    """Return a reader of `local_box` that suits how the variable is stored, and the type of its values."""
    if variable.storage is Storage.WHOLE:
        read = kept_in_memory(read, local_box)
    dtype = read(tuple(indices[:1] for indices in local_box)).dtype
    spatial = orientation.spatial_axes
    slowest_axis = spatial.index(min(spatial) if variable.storage is Storage.ROW_MAJOR else max(spatial))
    if slowest_axis and variable.storage is not Storage.WHOLE:
        read = read_ahead(read, local_box, dtype, slowest_axis)
    return read, dtype
