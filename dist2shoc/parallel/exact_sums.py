"""Sums of doubles with no rounding, so that neither their order nor the cut of the grid can change them.

A sum is a whole number of the smallest double, 2^-1074, in limbs that each count for 2^32 of the one before.
Limbs are added as integers, on one rank or across all. The last counts the terms that were not finite.
"""

import math

import numpy as np

LIMBS = 68


def limbs_of(terms: np.ndarray) -> np.ndarray:
    """A row of limbs for each row of terms."""
    bits = np.ascontiguousarray(terms, float).view(np.int64)
    exponent = bits >> 52 & 0x7FF
    digits = ((bits & (1 << 52) - 1) + ((exponent > 0) << 52)) * np.where(bits < 0, -1, 1) * (exponent < 0x7FF)
    limb, shift = np.divmod(np.maximum(exponent, 1) - 1, 32)
    rest = digits >> (32 - shift)
    limbs, rows = np.zeros((len(terms), LIMBS), np.int64), np.arange(len(terms))[:, None]
    for offset, part in enumerate((digits - (rest << (32 - shift)) << shift, rest & 0xFFFFFFFF, rest >> 32)):
        np.add.at(limbs, (rows, limb + offset), part)
    limbs[:, -1] = (exponent == 0x7FF).sum(axis=1)
    return limbs


def to_floats(limbs: np.ndarray) -> list[float]:
    """Each row's sum; infinite if it, or any of its terms, is not finite."""
    totals = [0] * len(limbs)
    rows, places = np.nonzero(limbs[:, :-1])
    for row, place, limb in zip(rows.tolist(), places.tolist(), limbs[rows, places].tolist(), strict=True):
        totals[row] += limb << 32 * place
    faults = limbs[:, -1].tolist()
    return [
        math.inf if bad or abs(total) >> 2097 else total / (1 << 1074)
        for total, bad in zip(totals, faults, strict=True)
    ]
