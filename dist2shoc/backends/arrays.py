"""NumPy or CuPy arrays, FFTs and all-to-all exchanges, for the work that goes through Fourier space."""

import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..discretization import boxes
from ..parallel.halo import Traffic
from ..parallel.world import World
from .complex_fft import ComplexFft, ScipyFft


class Arrays:
    """Array operations on the host. Do all work inside `with arrays as xp`, which gives the NumPy-like module."""

    piece_points = boxes.PIECE_POINTS  # the most points to work on at once, which keeps temporary arrays small
    exchange_arrays = 2  # held during a transpose: what is sent, and what is received
    has_fixed_buffers = False  # whether exchange() takes only outgoing() arrays, and reuses the one that it returns

    def __init__(self, traffic: Traffic, threads: int = 1) -> None:
        self._traffic = traffic
        self._threads = threads
        self.plain_fft: ComplexFft = ScipyFft(threads)  # for arrays of any shape

    @classmethod
    def fft_work_points(cls, points: int, longest_axis: int) -> int:
        """Return how many complex values all transforms together may keep as work space, for arrays of this size."""
        return 0

    def __enter__(self) -> Any:
        return np

    def __exit__(self, *exception: object) -> None:
        pass

    def download(self, values: Any) -> np.ndarray:
        """Return the values as a NumPy array on the host."""
        return values

    def real_fft(self, values: Any) -> Any:
        """Return the first half of the modes along the last axis of a real array, which may be overwritten."""
        import scipy.fft

        return scipy.fft.rfft(values, overwrite_x=True, workers=self._threads)

    def inverse_real_fft(self, modes: Any, points: int) -> Any:
        """Undo real_fft(), for a last axis of so many points, without dividing by them."""
        import scipy.fft

        return scipy.fft.irfft(modes, points, norm="forward", overwrite_x=True, workers=self._threads)

    def complex_fft(self, shape: Sequence[int], world: World) -> ComplexFft:
        """Return the transform for any rank's part of a grid of this shape. All ranks must call it."""
        return self.plain_fft

    def reserve_exchange(self, size: int) -> None:
        """Prepare for exchanges of up to this many bytes each way."""

    def outgoing(self, size: int, dtype: np.dtype) -> Any:
        """Return a flat array to fill for the next exchange."""
        with self as xp:
            return xp.empty(size, dtype)

    def exchange(
        self, group: World, sent: Sequence[int], received: Sequence[int], values: Any, is_sparse: bool = False
    ) -> Any:
        """Send `sent[r]` consecutive values to each rank r, and return the `received[r]` from each, in rank order.

        All ranks of the group must call it; or, if it `is_sparse`, only those that send or receive anything.
        """
        began = time.perf_counter()
        out = self._deliver(group, sent, received, values, is_sparse)
        self._traffic.seconds += time.perf_counter() - began
        message_sizes = [count for rank, count in enumerate(sent) if count and rank != group.rank]
        self._traffic.messages += len(message_sizes)
        self._traffic.bytes += sum(message_sizes) * values.dtype.itemsize
        return out

    def _deliver(self, group: World, sent: Sequence[int], received: Sequence[int], values: Any, is_sparse: bool) -> Any:
        out = np.empty(sum(received), values.dtype)
        group.all_to_all(values, sent, out, received, is_sparse)
        return out
