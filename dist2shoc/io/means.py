"""The running mean of many arrays, with its standard error."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..discretization import boxes
from ..parallel import watchdog
from .scratch import scratch_array

STDERR = "_stderr"  # ends the name of a column or dataset that holds the standard errors of another


def pieces_of(shape: tuple[int, ...]) -> Iterator[tuple[slice, ...]]:
    """Yield slices that cover an array, each small enough to work on at once."""
    for box in boxes.pieces(boxes.from_shape(shape)) if all(shape) else ():
        yield boxes.slices(box)
        watchdog.note_progress()


class Means:
    """Adds up arrays by Welford's method, which loses no digits where they differ little. `folder` is for scratch."""

    def __init__(self, shape: tuple[int, ...], is_complex: bool, folder: Path) -> None:
        self.mean = scratch_array(shape, complex if is_complex else float, folder)
        self.squares = scratch_array(shape, float, folder)  # the sum of the squared distances from the mean

    @np.errstate(all="ignore")
    def add(self, values: Any, count: int) -> None:
        """Take in anything that slices like an array. `count` is how many there are with it."""
        for where in pieces_of(self.mean.shape):
            distance = values[where] - self.mean[where]
            self.mean[where] += distance / count
            self.squares[where] += abs(distance) ** 2 * (1 - 1 / count)

    @np.errstate(all="ignore")
    def standard_error(self, count: int, where: Any = ...) -> np.ndarray:
        """Return the standard error of the mean of so many. It is NaN for one."""
        return np.sqrt(self.squares[where] / np.float64(count * (count - 1)))
