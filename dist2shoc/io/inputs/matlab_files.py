"""MATLAB's formats before 7.3. SciPy reads a variable whole; the format limits one to 2 GB."""

import zlib

import numpy as np

from ...errors import InputError
from .stored import Request, Stored, in_memory

_NOT_NUMBERS = ("char", "cell", "struct", "object", "function", "opaque")


def open_old_matlab(request: Request) -> Stored:
    from scipy import io, sparse

    def read(name: str) -> np.ndarray:
        values = io.loadmat(request.path, variable_names=[name], appendmat=False)[name]
        return values.toarray() if sparse.issparse(values) else values

    try:
        listed = io.whosmat(request.path, appendmat=False)
        shapes = {name: shape for name, shape, kind in listed if kind not in _NOT_NUMBERS}
        if not shapes and any(kind == "struct" for *_, kind in listed):
            raise InputError(f"{request.path} holds a struct; save its fields, with save -struct")
        values = read(request.choose(shapes))
        return in_memory(values.reshape(request.as_vector(values.shape)), request.own).note_coordinates(shapes, read)
    except InputError:
        raise
    except (OSError, ValueError, TypeError, IndexError, KeyError, zlib.error, io.matlab.MatReadError) as error:
        raise InputError(f"cannot read {request.path}; it may be truncated, or not MATLAB's: {error}") from None
