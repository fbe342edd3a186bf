"""The interface of a complex Fourier transform on one rank, and its form for SciPy."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..errors import InputError


class MissingFft(InputError):
    """The library for Fourier transforms is not installed, as opposed to one that fails."""


class ComplexFft(ABC):
    """Transforms along whole axes, without dividing by the number of points. It may overwrite the values given."""

    is_separable = False  # whether it has mode_filter(), which on each axis in turn is faster than whole transforms

    @abstractmethod
    def transform(self, values: Any, axes: Sequence[int], is_inverse: bool) -> Any:
        """Return the values after a transform along each of these axes in turn."""

    def mode_filter(self, axis: int, factor: np.ndarray) -> Callable[[Any], Any]:
        """Return a function that multiplies the modes along an axis by a vector, and transforms back."""
        raise NotImplementedError


class ScipyFft(ComplexFft):
    """Uses SciPy, on this many threads."""

    def __init__(self, threads: int) -> None:
        self._threads = threads

    def transform(self, values: Any, axes: Sequence[int], is_inverse: bool) -> Any:
        import scipy.fft

        function, norm = (scipy.fft.ifftn, "forward") if is_inverse else (scipy.fft.fftn, "backward")
        return function(values, axes=axes, norm=norm, overwrite_x=True, workers=self._threads)
