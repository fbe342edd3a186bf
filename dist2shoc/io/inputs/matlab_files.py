"""Reads fields from MATLAB's formats before 7.3. SciPy reads a variable whole, but these limit one to 2 GB."""

import zlib

import numpy as np

from ...errors import InputError
from .stored import FieldRequest, StoredArray, in_memory

_NON_NUMERIC_CLASSES = ("char", "cell", "struct", "object", "function", "opaque")


def open_old_matlab(request: FieldRequest) -> StoredArray:
    """Read the requested variable of a .mat file older than format 7.3, and keep this rank's planes of it."""
    from scipy import io, sparse

    def read(name: str) -> np.ndarray:
        values = io.loadmat(request.path, variable_names=[name], appendmat=False)[name]
        return values.toarray() if sparse.issparse(values) else values

    try:
        variables = io.whosmat(request.path, appendmat=False)
        shapes = {name: shape for name, shape, kind in variables if kind not in _NON_NUMERIC_CLASSES}
        if not shapes and any(kind == "struct" for *_, kind in variables):
            raise InputError(f"{request.path} holds a struct; save its fields, with save -struct")
        values = read(request.select_array(shapes))
        stored = in_memory(values.reshape(request.squeezed_shape(values.shape)), request.local_box)
        return stored.with_coordinates(shapes, read)
    except InputError:
        raise
    except (OSError, ValueError, TypeError, IndexError, KeyError, zlib.error, io.matlab.MatReadError) as error:
        raise InputError(f"cannot read {request.path}; it may be truncated, or not MATLAB's: {error}") from None
