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

    @property
    def is_separable(self) -> bool:
        """Whether mode_filter() on each axis in turn is faster than whole transforms. All ranks must ask together."""
        return False

    @abstractmethod
    def transform(self, values: Any, axes: Sequence[int], is_inverse: bool) -> Any:
        """Return the values after a transform along each of these axes in turn."""

    def mode_filter(self, axis: int, factor: np.ndarray) -> Callable[[Any], Any]:
        """Return a function that multiplies the modes of a host array along one axis by a vector of factors."""

        def filtered(values: Any) -> Any:
            modes = self.transform(values, [axis], is_inverse=False)
            modes *= (factor / len(factor)).astype(modes.dtype).reshape(-1, *[1] * (modes.ndim - 1 - axis))
            return self.transform(modes, [axis], is_inverse=True)

        return lambda values: filtered(values) if values.size else values


class ScipyFft(ComplexFft):
    """Uses SciPy, on this many threads."""

    def __init__(self, threads: int) -> None:
        self._threads = threads

    def transform(self, values: Any, axes: Sequence[int], is_inverse: bool) -> Any:
        import scipy.fft

        function, norm = (scipy.fft.ifftn, "forward") if is_inverse else (scipy.fft.fftn, "backward")
        return function(values, axes=axes, norm=norm, overwrite_x=True, workers=self._threads)
