"""Memory layouts, thread blocks and launch grids for kernels.cu.

In the bulk kernels each thread marches along x through several planes, and so reuses what it has read.
"""

import math
from typing import NamedTuple

from ...discretization.boxes import Box
from ..domain import Domain
from ..layout import Layout

BLOCK = 128  # threads in a block
MAX_STRIDING_BLOCKS = 1 << 16  # enough to fill any GPU
MIN_ALIGNED_COLUMNS = 32  # shorter rows would be largely padding
SECTOR = 32  # bytes in one memory transaction
# Enough blocks to fill the largest GPU a few times; within that, long marches, which reread the least.
WANTED_BLOCKS = 4096
MIN_MARCH = 8  # planes; a shorter march would mostly reread its neighbours' planes


class Block(NamedTuple):
    """The shape of a thread block of the bulk kernels."""

    width: int  # threads along the contiguous axis
    march: int  # planes to a thread, at most


def padded_layout(domain: Domain, shape: tuple[int, ...], parts: int, has_ghosts: bool = True) -> Layout:
    """Return an interleaved layout whose rows, unless they are short, each begin on a memory transaction."""
    row_multiple = SECTOR // domain.complex.itemsize if shape[-1] >= MIN_ALIGNED_COLUMNS else 1
    return Layout.interleaved(shape, parts, domain.ghosts(shape, has_ghosts), row_multiple)


def blocks_to_try(shape: tuple[int, ...]) -> list[Block]:
    """Return the block shapes for tuning to time on a patch of this shape. The first is the default."""
    if len(shape) == 1:
        return [Block(BLOCK, 64)]
    if len(shape) == 2:
        return [Block(BLOCK, march) for march in (64, 16, 256)]
    widest = 1 << (shape[-1] - 1).bit_length()  # the first power of two that covers a row
    shapes = ((32, 64), (64, 64), (128, 64), (16, 64), (32, 16), (32, 256))
    return list(dict.fromkeys(Block(min(width, widest), march) for width, march in shapes))


def blocks_for(points: int) -> int:
    """Return the number of blocks for a kernel that covers `points` points in a grid-stride loop."""
    return min(math.ceil(points / BLOCK), MAX_STRIDING_BLOCKS)


def bulk_grid(shape: tuple[int, ...], box: Box, block: Block) -> tuple[int, int]:
    """Return the number of blocks that cover a box, and the planes that each thread marches through."""
    planes = len(box[0])
    if len(shape) == 1:
        return math.ceil(planes / BLOCK), 1
    per_plane = math.ceil(shape[-1] / block.width) * math.ceil(math.prod(shape[1:-1]) / (BLOCK // block.width))
    march = min(max(planes * per_plane // WANTED_BLOCKS, MIN_MARCH), block.march)
    # CUDA's limit on the number of blocks is beyond any GPU's memory.
    return per_plane * math.ceil(planes / march), march
