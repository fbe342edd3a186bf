"""NumPy or CuPy arrays, FFTs and all-to-all exchanges, for the work that goes through Fourier space."""

import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..discretization import boxes
from ..parallel.halo import Traffic
from ..parallel.world import World
from . import fftw
from .complex_fft import ComplexFft, NumpyStyleFft


class Arrays:
    """Array operations on the host. Do all work inside `with arrays as xp`, which gives the NumPy-like module."""

    piece_points = boxes.PIECE_POINTS  # the most points to work on at once, which keeps temporary arrays small
    fft_copies = 0  # the extra memory that an FFT needs, in copies of its input

    def __init__(self, traffic: Traffic, threads: int = 1) -> None:
        self._traffic = traffic
        self._threads = threads

    def __enter__(self) -> Any:
        return np

    def __exit__(self, *exception: object) -> None:
        pass

    def download(self, values: Any) -> np.ndarray:
        """Return the values as a NumPy array on the host."""
        return values

    def fft(self, name: str, values: Any, **options: Any) -> Any:
        """Return the result of the numpy.fft function with this name. It may overwrite `values`."""
        import scipy.fft

        return getattr(scipy.fft, name)(values, **options, overwrite_x=True, workers=self._threads)

    def complex_fft(self, shape: Sequence[int], world: World) -> ComplexFft:
        """Return the transform for any rank's part of a grid of this shape. All ranks must call it."""
        with world.fail_together():
            lacks_fftw = not fftw.is_wanted()
        return NumpyStyleFft(self.fft) if world.maximum(lacks_fftw)[0] else fftw.Transforms(shape, self._threads)

    def exchange(
        self, group: World, sent: Sequence[int], received: Sequence[int], values: Any, is_sparse: bool = False
    ) -> Any:
        """Send `sent[r]` consecutive values to each rank r, and return the `received[r]` from each, in rank order.

        All ranks of the group must call it; or, if it `is_sparse`, only those that send or receive anything.
        """
        return self._exchange_into(np.empty(sum(received), values.dtype), group, sent, received, values, is_sparse)

    def _exchange_into(
        self, out: Any, group: World, sent: Sequence[int], received: Sequence[int], values: Any, is_sparse: bool
    ) -> Any:
        """Run the exchange into `out`, add it to the traffic counts, and return `out`."""
        began = time.perf_counter()
        if is_sparse:
            group.exchange_in_pairs(values, sent, out, received)
        else:
            group.comm.Alltoallv([values, sent], [out, received])
        self._traffic.seconds += time.perf_counter() - began
        message_sizes = [count for rank, count in enumerate(sent) if count and rank != group.rank]
        self._traffic.messages += len(message_sizes)
        self._traffic.bytes += sum(message_sizes) * values.dtype.itemsize
        return out
