"""The CRC-32 of a whole dataset, from ranks that each see one stretch of its bytes."""

import functools
import operator
import zlib

import numpy as np

from ..parallel.world import World

_POLYNOMIAL = 0xEDB88320  # bit 31 stands for x^0


def _multiply(a: int, b: int) -> int:
    """Of two polynomials over GF(2), modulo the CRC's."""
    product = 0
    for bit in reversed(range(32)):
        product ^= b * (a >> bit & 1)
        b = b >> 1 ^ _POLYNOMIAL * (b & 1)
    return product


def _shifted(crc: int, following: int) -> int:
    """A stretch's part in the CRC of the whole: its own CRC times x^(8 following)."""
    power = 1 << 23  # x^8
    while following:
        if following & 1:
            crc = _multiply(crc, power)
        power, following = _multiply(power, power), following >> 1
    return crc


class Checksum:
    def __init__(self) -> None:
        self._crc = 0
        self._bytes = 0

    def add(self, values: np.ndarray) -> None:
        self._crc = zlib.crc32(np.ascontiguousarray(values).data, self._crc)
        self._bytes += values.nbytes

    def total(self, world: World) -> int:
        """Collective. Equals zlib.crc32 of all ranks' bytes, in rank order."""
        following = sum(world.gather_all(self._bytes)[world.rank + 1 :])
        return functools.reduce(operator.xor, world.gather_all(_shifted(self._crc, following)))
