"""Plain arrays where a back end's fields lie, for the work that goes through Fourier space."""

import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..discretization import boxes
from ..parallel.halo import Traffic
from ..parallel.world import World


class Arrays:
    """On the host. `with arrays as xp` gives the module that makes them; all work on them goes within."""

    piece_points = boxes.PIECE_POINTS
    fft_copies = 0  # of its input, that a transform needs

    def __init__(self, traffic: Traffic, threads: int = 1) -> None:
        self._traffic, self._threads = traffic, threads

    def __enter__(self) -> Any:
        return np

    def __exit__(self, *exception: object) -> None:
        pass

    def download(self, values: Any) -> np.ndarray:
        return values

    def fft(self, name: str, values: Any, **options: Any) -> Any:
        """One of numpy.fft's functions. It may overwrite the values."""
        import scipy.fft

        return getattr(scipy.fft, name)(values, **options, overwrite_x=True, workers=self._threads)

    def exchange(self, group: World, sent: Sequence[int], received: Sequence[int], values: Any) -> Any:
        """All to all: so many values go to each rank of the group in turn, and come from each."""
        return self._exchange_into(np.empty(sum(received), values.dtype), group, sent, received, values)

    def _exchange_into(self, out: Any, group: World, sent: Sequence[int], received: Sequence[int], values: Any) -> Any:
        began, others = time.perf_counter(), [count for rank, count in enumerate(sent) if count and rank != group.rank]
        group.comm.Alltoallv([values, sent], [out, received])
        self._traffic.seconds += time.perf_counter() - began
        self._traffic.messages += len(others)
        self._traffic.bytes += sum(others) * values.dtype.itemsize
        return out
