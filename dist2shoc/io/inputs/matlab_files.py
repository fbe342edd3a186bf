"""Lists the arrays in MATLAB's formats before 7.3. SciPy reads a variable whole, but these limit one to 2 GB."""

import contextlib
import functools
import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ...discretization import boxes
from ...discretization.boxes import Box
from ...errors import InputError
from .contents import Contents, FieldRequest, Storage, Variable

_NON_NUMERIC_CLASSES = ("char", "cell", "struct", "object", "function", "opaque")


@contextlib.contextmanager
def _reading(path: Path) -> Iterator[None]:
    """Turn the errors of reading a broken file, within the block, into InputError."""
    from scipy.io.matlab import MatReadError

    try:
        yield
    except (OSError, ValueError, TypeError, IndexError, KeyError, zlib.error, MatReadError) as error:
        raise InputError(f"cannot read {path}; it may be truncated, or not MATLAB's: {error}") from None


def _read(path: Path, name: str, box: Box) -> np.ndarray:
    from scipy import io, sparse

    with _reading(path):
        values = io.loadmat(path, variable_names=[name], appendmat=False)[name]
        return (values.toarray() if sparse.issparse(values) else values)[boxes.slices(box)].copy()


def old_matlab_contents(request: FieldRequest) -> Contents:
    """Return the numeric variables of a .mat file older than format 7.3."""
    from scipy import io

    with _reading(request.path):
        listed = io.whosmat(request.path, appendmat=False)
    variables = {
        name: Variable(shape, functools.partial(_read, request.path, name), Storage.WHOLE)
        for name, shape, kind in listed
        if kind not in _NON_NUMERIC_CLASSES
    }
    has_struct = any(kind == "struct" for *_, kind in listed)
    return Contents(variables, remark="It holds a struct; save its fields, with save -struct." if has_struct else "")
