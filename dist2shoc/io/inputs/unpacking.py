"""Turns stored values into true ones: compounds of two parts, scaled integers, and marks for a missing value."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from ...discretization.boxes import Box
from ...errors import InputError
from .contents import FieldRequest, Variable

_KEYS = ("scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned", "axis")
# What NetCDF leaves where no value was written, by type. Bytes have too few values to spare one.
_DEFAULT_FILLS = {"f4": 9.969209968386869e36, "f8": 9.969209968386869e36, "i2": -(2**15) + 1, "i4": -(2**31) + 1}
_DEFAULT_FILLS |= {"u2": 2**16 - 1, "u4": 2**32 - 1}
_PART_NAMES = (
    ("real", "imag"),
    ("real", "imaginary"),
    ("re", "im"),
    ("r", "i"),
)  # of a compound type that is a complex number


def packing_attributes(get: Callable[[str], Any]) -> dict[str, Any]:
    """Return the attributes that say how a variable is packed. `get` gives one by its name, or None."""
    return {key: value for key in _KEYS if (value := get(key)) is not None}


def netcdf_attributes(get: Callable[[str], Any], dtype: np.dtype) -> dict[str, Any]:
    """Return the same for a NetCDF variable, which has a fill value even if it names none."""
    default = _DEFAULT_FILLS.get(dtype.str[1:])
    return ({"_FillValue": default} if default else {}) | packing_attributes(get)


def _with_compound_joined(values: np.ndarray) -> np.ndarray:
    """Return a compound of a real and an imaginary part as complex numbers, and other values as they are."""
    names = sorted(values.dtype.names or (), key=str.lower, reverse=True)  # which puts the real part first
    if tuple(map(str.lower, names)) not in _PART_NAMES:
        return values
    joined = np.empty(values.shape, complex)
    joined.real, joined.imag = (values[name] for name in names)
    return joined


def unpacked(variable: Variable, request: FieldRequest) -> Variable:
    """Return the variable with its true values. A missing one is refused, unless `missing` says what stands there."""
    attributes, replacement = variable.attributes, request.given.missing
    marks = np.concatenate([np.ravel(attributes.get(key, [])) for key in ("_FillValue", "missing_value")])

    def read(box: Box) -> np.ndarray:
        values = _with_compound_joined(variable.read(box))
        if (
            (not attributes and replacement is None)
            or values.dtype.kind not in "iufc"
            or marks.dtype.kind not in "iufc"
        ):
            return values
        is_missing = np.isin(values, marks.astype(values.dtype) if values.dtype.kind == "f" else marks)
        if is_missing.any() and replacement is None:
            index = tuple(span[n] for span, n in zip(box, np.argwhere(is_missing)[0], strict=True))
            raise InputError(
                f"{request.path} has no value at its index {index}, only the fill value {values[is_missing][0]:g}. "
                "Say what stands there, with missing = 0 or, for a hard wall in V, missing = inf."
            )
        if values.dtype.kind == "i" and attributes.get("_Unsigned") in ("true", b"true"):
            values = values.view(values.dtype.str.replace("i", "u"))
        if "scale_factor" in attributes or "add_offset" in attributes:
            scale, offset = (
                _number(attributes.get(key, plain)) for key, plain in (("scale_factor", 1), ("add_offset", 0))
            )
            values = values.astype(np.result_type(values, float)) * scale + offset
        return values if replacement is None else np.where(is_missing | np.isnan(values), replacement, values)

    return dataclasses.replace(variable, read=read, attributes={})


def _number(attribute: Any) -> float:
    try:
        return float(np.ravel(attribute)[0])
    except (ValueError, IndexError):
        raise InputError(f"a scale_factor or an add_offset should be a number; got {attribute!r}") from None
