"""Grids and blocks for kernels/cuda.cu, within CUDA's launch limits for any shape."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

BLOCK = 128
MAX_BLOCKS = 2**31 - 1
# Enough blocks to fill the largest GPU a few times; within that, long marches, which reread the least.
WANTED_BLOCKS = 4096
MARCH_LIMITS = (8, 64)

PLANES = np.dtype([(name, np.int64) for name in ("begin", "end", "length", "pitch", "chunks")])


@dataclass(frozen=True)
class Sweep:
    blocks: int
    block: tuple[int, int]
    planes: np.ndarray  # the Planes struct


def blocks_for(points: int) -> int:
    """For a kernel whose threads stride over a flat range."""
    return min(-(-points // BLOCK), 1 << 16)


def _block_shape(shape: tuple[int, ...]) -> tuple[int, int]:
    width = min(32, 1 << (shape[-1] - 1).bit_length()) if len(shape) == 3 else BLOCK
    return width, BLOCK // width


def sweeps(shape: tuple[int, ...], ranges: Sequence[range]) -> list[Sweep]:
    """One launch per range of planes, or one for both faces."""
    block = _block_shape(shape)
    tiles = math.prod(-(-points // threads) for points, threads in zip(shape[:0:-1], block, strict=False))

    def sweep(begin: int, end: int, length: int, pitch: int, chunks: int) -> Sweep:
        blocks = tiles * chunks if len(shape) > 1 else blocks_for(length * chunks)
        return Sweep(min(blocks, MAX_BLOCKS), block, np.array([(begin, end, length, pitch, chunks)], PLANES))

    if len(ranges) == 2 and len(ranges[0]) == len(ranges[1]) <= MARCH_LIMITS[0]:
        low, high = ranges
        return [sweep(low.start, high.stop, len(low), high.start - low.start, 2)]
    result = []
    for planes in ranges:
        length = min(max(len(planes) * tiles // WANTED_BLOCKS, MARCH_LIMITS[0]), MARCH_LIMITS[1])
        result.append(sweep(planes.start, planes.stop, length, length, -(-len(planes) // length)))
    return result
