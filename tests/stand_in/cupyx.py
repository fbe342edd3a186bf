import cupy
import numpy as np


def empty_pinned(shape, dtype=float):
    array = np.full(shape, np.nan, dtype)
    cupy._state.pinned.append(array)
    return array
