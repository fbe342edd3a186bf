"""Lists the arrays in a NetCDF 3 file. NetCDF 4 is HDF5, and is read as that."""

import contextlib
import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ...discretization import boxes
from ...discretization.boxes import Box
from ...errors import InputError
from .contents import Contents, FieldRequest, Variable
from .unpacking import netcdf_attributes


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[Any]:
    """Map the file, and turn its errors into InputError. Each read reopens it, so that it never stays mapped."""
    from scipy.io import netcdf_file

    try:
        with netcdf_file(path, mmap=True) as file:
            yield file
    except (OSError, ValueError, TypeError, IndexError, KeyError) as error:
        raise InputError(f"cannot read {path}; it may be truncated: {error}") from None


def _read(path: Path, name: str, box: Box) -> np.ndarray:
    with _opened(path) as file:
        return np.array(file.variables[name].data[boxes.slices(box)])


def _variable(path: Path, name: str, stored: Any) -> Variable:
    attributes = netcdf_attributes(lambda key: getattr(stored, key, None), stored.data.dtype)
    read = functools.partial(_read, path, name)
    return Variable(
        stored.shape, read, dimensions=stored.dimensions, attributes=attributes, is_label=name in stored.dimensions
    )


def netcdf3_contents(request: FieldRequest) -> Contents:
    """Return the variables of a file in NetCDF's classic or 64-bit offset format."""
    with _opened(request.path) as file:
        return Contents({name: _variable(request.path, name, stored) for name, stored in file.variables.items()})
