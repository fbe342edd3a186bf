"""Finds the FFTW library that the `fftw` extra brings, and makes plans that C kernels can run."""

import ctypes
import functools
import importlib.machinery
import importlib.util
import os
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError
from . import memory

FORWARD, BACKWARD, ESTIMATE = -1, 1, 1 << 6  # as in fftw3.h


class Plans(NamedTuple):
    """The addresses of FFTW's function that runs a plan on new arrays, and of the plans in both directions."""

    execute: int
    forward: int
    inverse: int


def is_wanted() -> bool:
    """Return whether FFTW is installed, and $DIST2SHOC_FFT does not ask for SciPy's transform."""
    wanted = os.environ.get("DIST2SHOC_FFT", "")
    if wanted not in ("", "scipy", "fftw"):
        raise InputError(f"DIST2SHOC_FFT should be scipy or fftw; got {wanted!r}")
    if wanted == "fftw" and not _library():
        raise InputError("DIST2SHOC_FFT asks for FFTW, which needs the `fftw` extra")
    return wanted != "scipy" and _library() is not None


@functools.cache
def _library() -> Any:
    """Return pyFFTW's extension module as a C library, through which FFTW's functions are found; or None."""
    package = importlib.util.find_spec("pyfftw")
    # Importing the package would take a third of a second, for its interfaces to SciPy.
    module = package and importlib.machinery.PathFinder.find_spec("pyfftw.pyfftw", package.submodule_search_locations)
    library = ctypes.CDLL(module.origin) if module else None
    return library if hasattr(library, "fftw_execute_dft") and hasattr(library, "fftwf_execute_dft") else None


@functools.cache
def plans_for(points: int, lines: int, row: int, real: np.dtype) -> Plans:
    """Return the plans between two aligned arrays of shape (points, row), for their first `lines` columns.

    They are estimated and not timed, so that they round alike in every process.
    """

    def function(name: str) -> Any:
        return getattr(_library(), f"fftw{'f' if real == np.float32 else ''}_{name}", None)

    if set_threads := function("plan_with_nthreads"):  # a script's own use of pyFFTW may have raised it
        set_threads(1)
    make_plan = function("plan_many_dft")
    make_plan.restype = ctypes.c_void_p
    arrays = [memory.allocate(2 * points * row, real) for _ in range(2)]
    layouts = [each for array in arrays for each in (ctypes.c_void_p(array.ctypes.data), None, row, 1)]
    size = ctypes.byref(ctypes.c_int(points))
    forward, inverse = (make_plan(1, size, lines, *layouts, sign, ESTIMATE) for sign in (FORWARD, BACKWARD))
    return Plans(ctypes.cast(function("execute_dft"), ctypes.c_void_p).value or 0, forward, inverse)
