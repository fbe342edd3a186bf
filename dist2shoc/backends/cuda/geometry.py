"""Layouts, grids and blocks for kernels.cu."""

import math
from typing import NamedTuple

from ...discretization.boxes import Box
from ..domain import Domain
from ..layout import Layout

BLOCK = 128
SECTOR = 32  # bytes in one memory transaction
# Enough blocks to fill the largest GPU a few times; within that, long marches, which reread the least.
WANTED_BLOCKS = 4096
SHORTEST_MARCH = 8


class Block(NamedTuple):
    width: int  # threads along the contiguous axis
    march: int  # planes to a thread, at most


def padded_layout(domain: Domain, shape: tuple[int, ...], parts: int, has_ghosts: bool = True) -> Layout:
    """Rows begin on a memory transaction, unless they are so short that padding would be much of them."""
    row_multiple = SECTOR // domain.complex.itemsize if shape[-1] >= 32 else 1
    return Layout.interleaved(shape, parts, domain.ghosts(shape, has_ghosts), row_multiple)


def blocks_to_try(shape: tuple[int, ...]) -> list[Block]:
    """The first is the default."""
    if len(shape) < 3:
        return [Block(BLOCK, march) for march in (64, 16, 256)[: 2 * len(shape) - 1]]
    widest = 1 << (shape[-1] - 1).bit_length()
    shapes = ((32, 64), (64, 64), (128, 64), (16, 64), (32, 16), (32, 256))
    return list(dict.fromkeys(Block(min(width, widest), march) for width, march in shapes))


def blocks_for(points: int) -> int:
    """For a kernel whose threads stride over its points."""
    return min(math.ceil(points / BLOCK), 1 << 16)


def bulk_grid(shape: tuple[int, ...], box: Box, block: Block) -> tuple[int, int]:
    """The number of blocks, and the length of a march. CUDA's limit on blocks is beyond any GPU's memory."""
    planes = len(box[0])
    if len(shape) == 1:
        return math.ceil(planes / BLOCK), 1
    per_plane = math.ceil(shape[-1] / block.width) * math.ceil(math.prod(shape[1:-1]) / (BLOCK // block.width))
    march = min(max(planes * per_plane // WANTED_BLOCKS, SHORTEST_MARCH), block.march)
    return per_plane * math.ceil(planes / march), march
