"""Sums of doubles with no rounding, so that neither their order nor the cut of the grid can change them.

A sum is a whole number of the smallest double, 2^-1074, in limbs that each count for 2^32 of the one before.
Limbs are added as integers, on one rank or across all. The last counts the terms that were not finite.
"""

import math

import numpy as np

LIMBS = 68
LIMB_BITS = 32  # half of an int64, which leaves room for the carries of 2^31 terms
FRACTION_BITS = 52  # in an IEEE double
NOT_FINITE = 0x7FF  # the exponent field of an infinity or a NaN
UNIT_BITS = 1074  # 1.0 is 2^1074 of the smallest double
MAX_SUM_BITS = UNIT_BITS + 1023  # a longer sum is within a factor of 2 of overflow


def limbs_of(terms: np.ndarray) -> np.ndarray:
    """Return the exact sum of each row of `terms`, as integers of shape (rows, LIMBS)."""
    bits = np.ascontiguousarray(terms, float).view(np.int64)
    exponent = (bits >> FRACTION_BITS) & NOT_FINITE
    significand = (bits & ((1 << FRACTION_BITS) - 1)) + ((exponent > 0) << FRACTION_BITS)
    significand *= np.where(bits < 0, -1, 1)
    significand[exponent == NOT_FINITE] = 0
    # Shifted into place, a significand lies across three limbs.
    first_limb, shift = np.divmod(np.maximum(exponent, 1) - 1, LIMB_BITS)
    upper = significand >> (LIMB_BITS - shift)
    lower = (significand - (upper << (LIMB_BITS - shift))) << shift
    limbs = np.zeros((len(terms), LIMBS), np.int64)
    rows = np.arange(len(terms))[:, None]
    for offset, digits in enumerate((lower, upper & ((1 << LIMB_BITS) - 1), upper >> LIMB_BITS)):
        np.add.at(limbs, (rows, first_limb + offset), digits)
    limbs[:, -1] = (exponent == NOT_FINITE).sum(axis=1)
    return limbs


def to_floats(limbs: np.ndarray) -> list[float]:
    """Return each row of limbs rounded to a float: infinity if the sum overflows, or if a term was not finite."""
    totals = [0] * len(limbs)
    rows, places = np.nonzero(limbs[:, :-1])
    for row, place, limb in zip(rows.tolist(), places.tolist(), limbs[rows, places].tolist(), strict=True):
        totals[row] += limb << (LIMB_BITS * place)
    not_finite_counts = limbs[:, -1].tolist()
    return [
        math.inf if not_finite or abs(total) >> MAX_SUM_BITS else total / (1 << UNIT_BITS)
        for total, not_finite in zip(totals, not_finite_counts, strict=True)
    ]
