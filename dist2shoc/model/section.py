"""The base of each table of a case, and the kinds of value that tables hold."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Complex
from pathlib import Path
from typing import Annotated, Any, ClassVar

import numpy as np
import pydantic

from ..errors import InputError, suggestion
from .formula import FIELD, Formula

# Hidden from type checkers, which would take each field's checked type for the only one accepted.
_Model: Any = pydantic.BaseModel


class Section(_Model):
    """Settings that are checked once, then fixed. A fault is an InputError that names its key."""

    model_config = pydantic.ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)
    table: ClassVar[str]

    def __init__(self, /, *values: Any, **named: Any) -> None:
        keys = list(type(self).model_fields)
        positional = dict(zip(keys, values, strict=False))
        if len(values) > len(keys) or positional.keys() & named.keys():
            raise TypeError(f"{type(self).__name__} takes each of {', '.join(keys)} at most once")
        for key in named:
            if key not in keys:
                raise InputError(f"unknown key. {suggestion(key, keys)}", f"{self.table}.{key}")
        try:
            super().__init__(**positional, **named)
        except pydantic.ValidationError as error:
            raise self._explained(error.errors()[0]) from None

    def _explained(self, fault: Any) -> InputError:
        key = ".".join([self.table, *map(str, fault["loc"][:1])])
        cause = fault.get("ctx", {}).get("error")
        if isinstance(cause, InputError):
            return InputError(cause.message, cause.key or key)
        if fault["type"] == "missing":
            return InputError("is required" if len(fault["loc"]) == 1 else "has too few values", key)
        wanted = fault["msg"].replace("Input should", "should").replace("valid tuple", "list")
        return InputError(f"{wanted}; got {repr(fault['input'])[:60]}", key)


@dataclass(frozen=True)
class FileInput:
    """A field stored in a file."""

    file: Path
    dataset: str | None = None
    resample: bool = False


def _number(value: Any) -> Any:
    """Lets a formula of constants stand for a number."""
    if isinstance(value, bool):
        raise InputError(f"should be a number; got {str(value).lower()}")
    if isinstance(value, str):
        value = Formula(value)
    if not isinstance(value, Formula):
        return value
    if value.variables or np.iscomplexobj(value.tree.value):
        raise InputError(f"should be one real number; got {value.text!r}")
    return float(value.tree.value)


def _coefficient(value: Any) -> Any:
    """A real number where it is one; else a formula."""
    if isinstance(value, Complex) and not isinstance(value, bool):
        value = _field(value)
    value = Formula(value) if isinstance(value, str) else value
    if not isinstance(value, Formula):
        raise InputError(f"should be a number or a formula; got {repr(value).lower()[:60]}")
    if value.tree.has_inf:
        raise InputError(f"should be finite; got {value.text}")
    return value if value.variables or value.tree.value.imag else float(value.tree.value.real)


def _term(value: Any) -> Any:
    value = Formula(value, fields=[FIELD]) if isinstance(value, str) else value
    value = _coefficient(value)
    return value if isinstance(value, Formula) else Formula(repr(value))


def _per_axis(value: Any) -> Any:
    is_list = isinstance(value, list | tuple | np.ndarray) and np.ndim(np.array(value, object)) == 1
    found = [_coefficient(_number(item)) for item in (value if is_list else [value])]
    if not all(isinstance(item, float) for item in found):
        raise InputError(f"should be real; got {value!r}")
    return tuple(found) if is_list else found[0]


def _file_input(table: dict[str, Any]) -> FileInput:
    for key in table:
        if key not in (keys := ("file", "dataset", "resample")):
            raise InputError(f"unknown key '{key}'. {suggestion(key, keys)}")
    if not isinstance(table.get("resample", False), bool):
        raise InputError(f"resample should be true or false; got {table['resample']!r}")
    if not isinstance(table.get("file"), str | os.PathLike) or not isinstance(table.get("dataset", ""), str):
        raise InputError('name a file as { file = "psi.h5", dataset = "psi" }')
    return FileInput(Path(table["file"]).absolute(), table.get("dataset"), table.get("resample", False))


def _field(value: Any) -> Any:
    if isinstance(value, Complex) and not isinstance(value, bool):
        number = complex(value)
        if not np.isfinite(number):
            raise InputError(f"should be finite; got {value}")
        return Formula(repr(number if number.imag else number.real))
    if isinstance(value, str):
        return Formula(value)
    if isinstance(value, dict | os.PathLike):
        return _file_input(value if isinstance(value, dict) else {"file": value})
    if isinstance(value, Formula | FileInput) or callable(value) or hasattr(value, "shape"):
        return value
    raise InputError(f'should be a number, a formula or {{ file = "..." }}; got {repr(value)[:60]}')


def one_of(*words: str) -> Callable[[Any], str]:
    """A check for a fixed word, forgiving about case, spaces and underscores."""

    def check(value: Any) -> str:
        word = str(value).strip().lower().replace("_", "-").replace(" ", "-")
        if word not in words:
            raise InputError(f"unknown value {value!r}. {suggestion(word, words)}")
        return word

    return check


Number = Annotated[float, pydantic.BeforeValidator(_number)]
Positive = Annotated[float, pydantic.Field(gt=0), pydantic.BeforeValidator(_number)]
NonNegative = Annotated[float, pydantic.Field(ge=0), pydantic.BeforeValidator(_number)]
Count = Annotated[int, pydantic.Field(gt=0, lt=2**53), pydantic.BeforeValidator(_number)]
PerAxis = Annotated[Any, pydantic.BeforeValidator(_per_axis)]  # once checked, a float or a tuple of them
Coefficient = Annotated[Any, pydantic.BeforeValidator(_coefficient)]  # a float or a Formula
Term = Annotated[Any, pydantic.BeforeValidator(_term)]  # a Formula, which may hold the field
# Once checked, a Formula, a FileInput, a callable or an array.
Field = Annotated[Any, pydantic.BeforeValidator(_field)]
