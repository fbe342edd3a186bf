"""The CRC-32 of a whole dataset, from ranks that each see some stretches of its bytes."""

import functools
import math
import operator
import zlib
from collections.abc import Iterator

import numpy as np

from ..discretization.boxes import Box
from ..parallel.world import World

_POLYNOMIAL = 0xEDB88320  # bit 31 stands for x^0


def _multiply(a: int, b: int) -> int:
    """Of two polynomials over GF(2), modulo the CRC's."""
    product = 0
    for bit in reversed(range(32)):
        product ^= b * (a >> bit & 1)
        b = b >> 1 ^ _POLYNOMIAL * (b & 1)
    return product


@functools.lru_cache(256)
def _power(count: int) -> int:
    """x^(8 count)"""
    if count < 2:
        return 1 << 31 - 8 * count
    half = _power(count // 2)
    return _multiply(_multiply(half, half), _power(count % 2))


def _shifted(crc: int, following: int) -> int:
    """A stretch's part in the CRC of the whole: its own CRC times x^(8 following)."""
    return _multiply(crc, _power(following))


def stretches(box: Box, shape: tuple[int, ...], component: int = 0) -> Iterator[tuple[int, slice]]:
    """The parts of a box with whole rows that lie together in a dataset: the first point of each, and its planes."""
    plane, before = math.prod(shape[1:]), component * math.prod(shape)
    if len(box) < 3 or len(box[1]) == shape[1]:
        yield before + box[0].start * plane, slice(None)
        return
    for number, x in enumerate(box[0]):
        yield before + x * plane + box[1].start * shape[2], slice(number, number + 1)


class Checksum:
    """Of a dataset with components of this shape. Boxes are added in order."""

    def __init__(self, shape: tuple[int, ...], components: int = 1) -> None:
        self._shape, self._points = shape, components * math.prod(shape)
        self.crc = self._end = self._itemsize = 0

    def add(self, box: Box, values: np.ndarray, component: int = 0) -> None:
        self._itemsize = values.itemsize
        for first, planes in stretches(box, self._shape, component):
            stretch = np.ascontiguousarray(values[planes])
            end = (first + stretch.size) * values.itemsize
            self.crc, self._end = _shifted(self.crc, end - self._end) ^ zlib.crc32(stretch.data), end

    def total(self, world: World) -> int:
        """Collective. Equals zlib.crc32 of the dataset's bytes, if the ranks' boxes cover it once."""
        own = _shifted(self.crc, self._points * self._itemsize - self._end)
        return functools.reduce(operator.xor, world.gather_all(own))
