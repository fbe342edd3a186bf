"""CuPy arrays on the main stream, with cuFFT, and all-to-all exchanges from device memory or through the host."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...parallel.halo import Traffic
from ...parallel.world import World
from ..arrays import Arrays
from ..complex_fft import ComplexFft
from .exchange import FixedBuffer, StagedAllToAll
from .fft import CuFft, work_area_points
from .streams import Streams


class DeviceArrays(Arrays):
    """Array operations on the GPU. Inside `with arrays as xp`, xp is CuPy and the main stream is current."""

    piece_points = 1 << 21  # larger than on the host, so that each launch fills the GPU
    exchange_arrays = 3  # the fixed buffers for what is sent and what is received, and the array that is unpacked

    def __init__(self, traffic: Traffic, streams: Streams, staged: bool) -> None:
        super().__init__(traffic)
        self._streams, self._staged = streams, staged
        self.plain_fft = self._cufft = CuFft(streams)
        self.has_fixed_buffers = not staged
        self._leaving, self._arriving = FixedBuffer(streams), FixedBuffer(streams)

    @classmethod
    def fft_work_points(cls, points: int, longest_axis: int) -> int:
        return work_area_points(points, longest_axis)

    def __enter__(self) -> Any:
        self._streams.main.__enter__()
        return self._streams.cupy

    def __exit__(self, *exception: object) -> None:
        self._streams.main.__exit__(*exception)

    def download(self, values: Any) -> np.ndarray:
        with self._streams.main:  # which makes any contiguous copy
            return self._streams.download(values)

    def real_fft(self, values: Any) -> Any:
        return self._cufft.of_real(values)

    def inverse_real_fft(self, modes: Any, points: int) -> Any:
        return self._cufft.to_real(modes, points)

    def complex_fft(self, shape: Sequence[int], world: World) -> ComplexFft:
        return self._cufft

    def reserve_exchange(self, size: int) -> None:
        for buffer in (self._leaving, self._arriving) if self.has_fixed_buffers else ():
            buffer.reserve(size)

    def outgoing(self, size: int, dtype: np.dtype) -> Any:
        return self._leaving.array(size, dtype) if self.has_fixed_buffers else super().outgoing(size, dtype)

    @functools.cached_property
    def _through_host(self) -> StagedAllToAll:
        return StagedAllToAll(self._streams)

    def _deliver(self, group: World, sent: Sequence[int], received: Sequence[int], values: Any, is_sparse: bool) -> Any:
        if self._staged:
            return self._through_host.exchange(group, sent, received, values)
        out = self._arriving.array(sum(received), values.dtype)
        self._streams.main.synchronize()
        group.all_to_all(values, sent, out, received, is_sparse)
        return out
