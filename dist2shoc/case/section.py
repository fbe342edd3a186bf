"""The base of each table of a case, and the kinds of value that tables hold."""

import difflib
import os
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Complex
from pathlib import Path
from typing import Annotated, Any, ClassVar

import numpy as np
import pydantic

from ..errors import InputError, suggestion
from ..formulas.formula import Formula

_FILE_KEYS = ("file", "dataset", "resample", "component")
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
    component: str | None = None  # of a state file


class ByComponent(dict[str, Any]):
    """A setting that differs from component to component."""


def is_table(value: Any) -> bool:
    """Whether it is by component. Else it may name a file."""
    return isinstance(value, dict) and bool(value) and value.keys().isdisjoint(_FILE_KEYS)


def by_component(table: dict[str, Any], check: Callable[[Any], Any]) -> ByComponent:
    checked = ByComponent()
    for name, item in table.items():
        try:
            checked[name] = check(item)
        except InputError as error:
            if difflib.get_close_matches(name, _FILE_KEYS, cutoff=0.7):
                raise InputError(f"unknown key '{name}'. {suggestion(name, _FILE_KEYS)}", error.key) from None
            raise InputError(f"for {name}: {error.message}", error.key) from None
    return checked


def for_each(check: Callable[[Any], Any]) -> pydantic.BeforeValidator:
    """A check of one value for all components, or of a table by component."""
    return pydantic.BeforeValidator(lambda value: by_component(value, check) if is_table(value) else check(value))


def setting(description: str, default: Any = ...) -> Any:
    return pydantic.Field(default=default, description=description, validate_default=default is not None)


def as_number(value: Any) -> Any:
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


def as_coefficient(value: Any) -> Any:
    """A real number where it is one; else a formula."""
    if isinstance(value, Complex) and not isinstance(value, bool):
        value = as_field(value)
    value = Formula(value) if isinstance(value, str) else value
    if not isinstance(value, Formula):
        raise InputError(f"should be a number or a formula; got {repr(value).lower()[:60]}")
    if value.tree.has_inf:
        raise InputError(f"should be finite; got {value.text}")
    return value if value.variables or value.tree.value.imag else float(value.tree.value.real)


def _file_input(table: dict[str, Any]) -> FileInput:
    for key in table:
        if key not in _FILE_KEYS:
            raise InputError(f"unknown key '{key}'. {suggestion(key, _FILE_KEYS)}")
    if not isinstance(table.get("resample", False), bool):
        raise InputError(f"resample should be true or false; got {table['resample']!r}")
    if not isinstance(table.get("file"), str | os.PathLike) or any(
        not isinstance(table.get(key, ""), str) for key in ("dataset", "component")
    ):
        raise InputError('name a file as { file = "psi.h5", dataset = "psi" }')
    return FileInput(
        Path(table["file"]).absolute(), table.get("dataset"), table.get("resample", False), table.get("component")
    )


def as_field(value: Any) -> Any:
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


Number = Annotated[float, pydantic.BeforeValidator(as_number)]
Positive = Annotated[float, pydantic.Field(gt=0), pydantic.BeforeValidator(as_number)]
NonNegative = Annotated[float, pydantic.Field(ge=0), pydantic.BeforeValidator(as_number)]
Count = Annotated[int, pydantic.Field(gt=0, lt=2**53), pydantic.BeforeValidator(as_number)]
# Once checked, a Formula, a FileInput, a callable or an array; or a table of them by component.
Field = Annotated[Any, for_each(as_field)]
