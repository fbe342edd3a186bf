"""Parses a number as spreadsheets, NumPy, MATLAB, Fortran and Mathematica write it."""

import contextlib
import re

Number = float | complex

_UNSIGNED = r"(?:\d+\.?\d*|\.\d+)(?:`[\d.]*)?(?:(?:[eEdDqQ]|\*\^)[-+]?\d+|[-+]\d{3}(?![\d.]))?"
# Fortran's and C++'s (1.0,0.5). Brackets round the whole of a line are a pair too, and not a row.
_PAIR = re.compile(rf"\(\s*([-+]?{_UNSIGNED})\s*,\s*([-+]?{_UNSIGNED})\s*\)")
# A sign that stands apart, before an imaginary part, as in 1. + 0.5*I and 1 - 2i.
_SPACED_PART = re.compile(rf"(?<=[\d.]) +([-+]) +((?:{_UNSIGNED}\*?)?(?:im|[iIj]))\b")
_BARE_EXPONENT = re.compile(r"([-+]?\d*\.\d+)([-+]\d{3})")  # Fortran drops the E to make room for a third digit


def with_complex_numbers_joined(line: str) -> str:
    """Return a line in which no complex number holds a comma or a space, so that it can be split into cells."""
    if "(" in line:
        line = _PAIR.sub(_as_sum, line)
    return _SPACED_PART.sub(r"\1\2", line) if " + " in line or " - " in line else line


def _as_sum(pair: re.Match[str]) -> str:
    real, imaginary = map(parse_number, pair.groups())
    return f" {real!r}{imaginary:+}j "


def parse_number(cell: str) -> Number | None:
    """Return the real or complex number in a cell, or None. It may be written like 1,5 or 1D-3 or 1 + 2i or 2.5*^-6."""
    with contextlib.suppress(ValueError):
        return None if "_" in cell else float(cell)
    text = re.sub(r" *([-+]) *", r"\1", cell.replace(",", "."))
    text = re.sub(r"(?<=[\d.])`[\d.]*", "", text)  # Mathematica's mark of precision
    text = re.sub(r"(?<=[\d.])(?:[dDqQ]|\*\^)(?=[-+]?\d)", "e", text)
    if " " not in cell and (bare := _BARE_EXPONENT.fullmatch(text)):
        text = "e".join(bare.groups())
    with contextlib.suppress(ValueError):
        return float(text)
    with contextlib.suppress(ValueError):
        text = re.sub(r"\*?(?:im|[iI])(?=\)?$)", "j", text.replace("+-", "-"))
        # Python would also take (1.5), which an accountant means to be negative, and a lone j, which is a heading.
        return complex(text) if re.search(r"[-+\d.]j", text) else None
    return None
