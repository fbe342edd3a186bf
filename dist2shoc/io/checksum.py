"""Computes the CRC-32 of a whole dataset from ranks that each see only some blocks of its bytes."""

import functools
import math
import operator
import zlib
from collections.abc import Iterator

import numpy as np

from ..discretization.boxes import Box
from ..parallel.world import World

_POLYNOMIAL = 0xEDB88320  # the CRC-32 generator; bit 31 stands for x^0


def _multiply(a: int, b: int) -> int:
    """Return the product of two polynomials over GF(2), modulo the CRC's generator."""
    product = 0
    for bit in reversed(range(32)):
        if (a >> bit) & 1:
            product ^= b
        b = (b >> 1) ^ _POLYNOMIAL if b & 1 else b >> 1  # b times x
    return product


@functools.lru_cache(256)
def _power_of_x(byte_count: int) -> int:
    """Return x^(8 byte_count) modulo the generator, by repeated squaring."""
    if byte_count < 2:
        return 1 << (31 - 8 * byte_count)
    half = _power_of_x(byte_count // 2)
    return _multiply(_multiply(half, half), _power_of_x(byte_count % 2))


def _shift_crc(crc: int, bytes_after: int) -> int:
    """Return what a block with this CRC adds, by XOR, to the CRC of data that goes on for `bytes_after` bytes."""
    return _multiply(crc, _power_of_x(bytes_after))


def contiguous_blocks(box: Box, shape: tuple[int, ...], component: int = 0) -> Iterator[tuple[int, slice]]:
    """Split a box of whole rows into blocks that are contiguous in a dataset whose components have this shape.

    Yield the flat index of each block's first point, and the slice of the box's x planes that it covers.
    """
    plane_points = math.prod(shape[1:])
    component_start = component * math.prod(shape)
    if len(box) < 3 or len(box[1]) == shape[1]:
        yield component_start + box[0].start * plane_points, slice(None)
        return
    for index, x in enumerate(box[0]):
        yield component_start + x * plane_points + box[1].start * shape[2], slice(index, index + 1)


class Checksum:
    """Accumulates one rank's contribution to the CRC-32 of a dataset whose components each have `shape`."""

    def __init__(self, shape: tuple[int, ...], components: int = 1) -> None:
        self._shape = shape
        self._points = components * math.prod(shape)
        self.crc = self._end_byte = self._itemsize = 0

    def add(self, box: Box, values: np.ndarray, component: int = 0) -> None:
        """Include the values on one box. Boxes must come in the order in which they lie in the dataset."""
        self._itemsize = values.itemsize
        for first_point, planes in contiguous_blocks(box, self._shape, component):
            block = np.ascontiguousarray(values[planes])
            end_byte = (first_point + block.size) * values.itemsize
            self.crc = _shift_crc(self.crc, end_byte - self._end_byte) ^ zlib.crc32(block.data)
            self._end_byte = end_byte

    def total(self, world: World) -> int:
        """Return zlib.crc32 of the dataset, which the ranks' boxes must cover once. All ranks must call it."""
        local_crc = _shift_crc(self.crc, self._points * self._itemsize - self._end_byte)
        return functools.reduce(operator.xor, world.gather_all(local_crc))
