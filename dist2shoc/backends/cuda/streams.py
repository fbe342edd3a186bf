"""The two streams of a rank's GPU: the interior runs on the main one, and the faces on one with priority.

MPI knows nothing of streams, so three orderings are ours to make:
  - faces read what the interior wrote in earlier compact stages: they wait for an event;
  - the next exchange sends what the faces wrote, and the next interior reads it: the host waits for the faces;
  - an exchange may send what was written outside the stages: the host waits for the main stream, once per batch.
"""

from typing import Any

import numpy as np


class Streams:
    """The main stream and the faces' stream, with allocation and copies that are ordered on the main one."""

    def __init__(self, cupy: Any) -> None:
        self.cupy = cupy
        self.main = cupy.cuda.Stream(non_blocking=True)
        self.faces = cupy.cuda.Stream(non_blocking=True, priority=-1)

    def zeros(self, size: int, dtype: Any) -> Any:
        """Return a flat device array of zeros."""
        with self.main:
            return self.cupy.zeros(size, dtype)

    def upload(self, values: np.ndarray) -> Any:
        """Return a device copy of a host array."""
        with self.main:
            return self.cupy.asarray(values)

    def download(self, array: Any) -> np.ndarray:
        """Return a host copy of a device array, once the main stream's earlier work is done."""
        return array.get(stream=self.main)

    def event(self) -> Any:
        """Return a new CUDA event, with which one stream or the host can wait for another stream."""
        return self.cupy.cuda.Event(disable_timing=True)
