"""Adds white noise in NumPy, piece by piece. It reads any layout in host memory."""

import functools
import math
import operator
from collections.abc import Sequence

import numpy as np

from ...discretization import boxes
from ...formulas.expression import evaluate_all
from ...formulas.local_terms import coordinate_values
from ..domain import Domain
from ..layout import Field
from ..noise import Increment, Key, NoiseJob, NoiseKernel, wall_weights
from .points import is_in_hard_wall

ROUNDS = 13
ROTATIONS = ((10, 26), (11, 21), (13, 27), (23, 5), (6, 20), (17, 11), (25, 10), (18, 20))  # Threefry4x32's, by round
KEY_PARITY = 0x1BD11BDA
WORD = 0xFFFFFFFF
_f = np.float32


@np.errstate(over="ignore")
def threefry(counter: Sequence[np.ndarray | int], key: Key, rounds: int = ROUNDS) -> list[np.ndarray]:
    """Return the four words of 32 bits that Threefry4x32 makes of a counter's four."""
    x = list(np.broadcast_arrays(*(np.asarray(word).astype(np.uint32) for word in counter)))
    schedule = [*key, functools.reduce(operator.xor, key, KEY_PARITY)]
    for done in range(rounds + 1):
        if done % 4 == 0:
            x = [
                word + np.uint32((schedule[(done // 4 + n) % 5] + (n == 3) * done // 4) & WORD)
                for n, word in enumerate(x)
            ]
        pairs = ((0, 3), (2, 1)) if done % 2 else ((0, 1), (2, 3))
        for (first, second), bits in zip(pairs, ROTATIONS[done % 8], strict=True) if done < rounds else ():
            x[first] = x[first] + x[second]
            x[second] = (x[second] << bits | x[second] >> 32 - bits) ^ x[first]
    return x


def gaussian(for_size: np.ndarray, for_angle: np.ndarray) -> np.ndarray:
    """Return complex Gaussians of variance 1, from two random words each, by Box and Muller's transform.

    The series are summed in single precision, as the kernels sum them, so that all back ends draw the same bits.
    """
    fraction, exponent = np.frexp(((for_size >> 1).astype(_f) + _f(0.5)) * _f(2.0**-31))
    is_low = fraction < _f(math.sqrt(0.5))
    fraction, exponent = np.where(is_low, 2 * fraction, fraction), exponent - is_low
    s = (fraction - 1) / (fraction + 1)
    log = exponent.astype(_f) * _f(math.log(2)) + s * _series(s * s, [2 / n for n in (1, 3, 5, 7, 9)])
    quarter = for_angle.view(np.int32).astype(_f) * _f(math.pi / 4 * 2.0**-31)
    sin, cos = (
        _series(quarter * quarter, [(-1) ** n / math.factorial(2 * n + odd) for n in range(5)]) for odd in (1, 0)
    )
    sin = quarter * sin
    for _ in range(2):
        cos, sin = cos * cos - sin * sin, 2 * cos * sin
    size = np.sqrt(-log)
    return (size * cos).astype(float) + 1j * (size * sin).astype(float)


def _series(x: np.ndarray, coefficients: Sequence[float]) -> np.ndarray:
    return np.polyval(np.array(coefficients[::-1], _f), x)


class NumpyNoise(NoiseKernel):
    """Does a noise job with NumPy."""

    def __init__(self, domain: Domain, job: NoiseJob) -> None:
        super().__init__(domain, job)
        self._weights = wall_weights(domain)
        self.set_keys(())

    def set_keys(self, keys: Sequence[Key]) -> None:
        self._keys, self._has_fault = keys, False

    def has_fault(self) -> bool:
        return self._has_fault

    @np.errstate(all="ignore")
    def add(self, psi: Field, increment: Increment) -> None:
        domain, variances = self.domain, self.job.variances
        fields = list(map(psi.component, range(domain.components)))
        for box in boxes.pieces(domain.box):
            in_grid, before = domain.patch.to_global(box), [field.layout.read(field.memory, box) for field in fields]
            weight = math.prod(
                np.ix_(*(along[cut] for along, cut in zip(self._weights, boxes.slices(box), strict=True)))
            )
            *outer, column = np.ix_(*in_grid)
            row = np.ravel_multi_index(outer, domain.grid.shape[:-1]) if outer else 0
            operands = {
                part: values.astype(float)
                for operand in variances.operands
                for part, values in zip(
                    operand.parts, (before[operand.array].real, before[operand.array].imag), strict=True
                )
            }
            by_half = {
                half: evaluate_all(variances.parts, coordinate_values(domain.grid.mesh(in_grid), time) | operands)
                for half, time in enumerate((increment.closing_time, increment.opening_time))
                if not math.isnan(time)
            }
            for number, (field, values) in enumerate(zip(fields, before, strict=True)):
                words = threefry((column, row, increment.step & WORD, increment.step >> 32 & WORD), self._keys[number])
                is_free = (weight > 0) & ~(self.job.has_hard_walls & is_in_hard_wall(values))
                for half, parts in by_half.items():
                    self._has_fault |= bool(((weight > 0) & ~(np.asarray(parts[number]) >= 0)).any())
                    change = (
                        np.sqrt(parts[number] * increment.scale) * np.sqrt(weight) * gaussian(*words[2 * half :][:2])
                    )
                    values = np.where(is_free & (parts[number] > 0), (values + change).astype(domain.complex), values)
                field.layout.write(field.memory, box, values)
