"""The interface of a complex Fourier transform on one rank, and its form for SciPy and CuPy."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np


class ComplexFft(ABC):
    """Transforms along whole axes, without dividing by the number of points. It may overwrite the values given."""

    is_separable = False  # whether it has mode_filter(), which on each axis in turn is faster than whole transforms

    @abstractmethod
    def transform(self, values: Any, axes: Sequence[int], is_inverse: bool) -> Any:
        """Return the values after a transform along each of these axes in turn."""

    def mode_filter(self, axis: int, factor: np.ndarray) -> Callable[[Any], Any]:
        """Return a function that multiplies the modes along an axis by a vector, and transforms back."""
        raise NotImplementedError


class NumpyStyleFft(ComplexFft):
    """Uses `fft`, which calls a function like those of numpy.fft by its name."""

    def __init__(self, fft: Callable[..., Any]) -> None:
        self._fft = fft

    def transform(self, values: Any, axes: Sequence[int], is_inverse: bool) -> Any:
        name, norm = ("ifftn", "forward") if is_inverse else ("fftn", "backward")
        return self._fft(name, values, axes=axes, norm=norm)
