"""CuPy arrays on the main stream, with cuFFT, and all-to-all exchanges from device memory or through the host."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...errors import InputError
from ...parallel.halo import Traffic
from ...parallel.world import World
from ..arrays import Arrays
from ..complex_fft import ComplexFft, NumpyStyleFft
from .streams import Streams


class DeviceArrays(Arrays):
    """Array operations on the GPU. Inside `with arrays as xp`, xp is CuPy and the main stream is current."""

    piece_points = 1 << 21  # larger than on the host, so that each launch fills the GPU
    fft_copies = 3  # the input with the transformed axis last, the result, and cuFFT's work space

    def __init__(self, traffic: Traffic, streams: Streams, staged: bool) -> None:
        super().__init__(traffic)
        self._streams, self._staged = streams, staged
        self._arriving = None  # kept out of its pool until the next exchange has waited for the stream

    def __enter__(self) -> Any:
        self._streams.main.__enter__()
        return self._streams.cupy

    def __exit__(self, *exception: object) -> None:
        self._streams.main.__exit__(*exception)

    def download(self, values: Any) -> np.ndarray:
        return self._streams.download(values)

    def fft(self, name: str, values: Any, **options: Any) -> Any:
        try:
            return getattr(self._streams.cupy.fft, name)(values, **options)
        except (ImportError, RuntimeError) as error:
            cause = str(error).partition("\n")[0]
            raise InputError(f"CuPy cannot run cuFFT, which the cuda12 and cuda13 extras bring: {cause}") from None

    def complex_fft(self, shape: Sequence[int], world: World) -> ComplexFft:
        return NumpyStyleFft(self.fft)

    def exchange(
        self, group: World, sent: Sequence[int], received: Sequence[int], values: Any, is_sparse: bool = False
    ) -> Any:
        import cupyx

        main = self._streams.main
        out = self._streams.cupy.empty(sum(received), values.dtype)
        if not self._staged:
            main.synchronize()
            return self._exchange_into(out, group, sent, received, values, is_sparse)
        leaving, arriving = (cupyx.empty_pinned(array.shape, array.dtype) for array in (values, out))
        values.get(stream=main, out=leaving)
        out.set(self._exchange_into(arriving, group, sent, received, leaving, is_sparse), stream=main)
        self._arriving = arriving
        return out
