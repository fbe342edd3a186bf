"""The base class of a case's tables, and the types and checks of the values that they hold."""

import difflib
import functools
import os
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from numbers import Complex, Integral, Real
from pathlib import Path
from typing import (
    Annotated,
    Any,
    ClassVar,
    Protocol,
    SupportsComplex,
    SupportsFloat,
    TypeVar,
    cast,
    get_args,
    get_origin,
)

import numpy as np
import pydantic

from ..errors import InputError, suggestion
from ..formulas.formula import UNKNOWN_NAME_ADVICE, Formula

_FILE_KEYS = ("file", "dataset", "resample", "component")  # any of these marks a table as one that names a file
_LAYOUT_KEYS = ("axes", "index", "missing")  # these do not, so that a component may have such a name
# What an axis of a stored array may stand for, beside x, y and z. The last is one that `index` chooses along.
COMPONENT_AXIS, COMPLEX_AXIS, OTHER_AXIS = "component", "complex", "t"
# Hidden from type checkers, which would take each field's checked type for the only one accepted.
_Model: Any = pydantic.BaseModel
_Init = TypeVar("_Init", bound=Callable[..., None])


class Section(_Model):
    """One table of a case: settings that are checked once, and then cannot change.

    A subclass names its `table`, and declares each setting as a pydantic field. Settings are passed by name, or by
    position in the order of the fields. A bad one raises an InputError that names its key. To show users the arguments,
    add an `__init__` that is decorated with `signature_only`.
    """

    model_config = pydantic.ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)
    table: ClassVar[str]
    may_use_definitions: ClassVar[bool] = False  # if so, an unknown name is refused only once a case is made of it
    field_keys: ClassVar[tuple[str, ...]] = ()  # those whose formulas may use the components
    wave_number_keys: ClassVar[tuple[str, ...]] = ()  # those whose formulas are of the wave numbers
    _unknown_name: tuple[str, str] | None = None  # that error's message and key

    def __init__(self, /, *values: Any, **named: Any) -> None:
        """Check the settings, and raise InputError for one that is unknown, missing or invalid."""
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
            fault = self._input_error(error.errors()[0])
            if not (self.may_use_definitions and UNKNOWN_NAME_ADVICE in fault.message):
                raise fault from None
            self.__setstate__(self.model_construct(**positional, **named).__getstate__())
            self._unknown_name = fault.message, fault.key

    @classmethod
    def takes_words(cls, key: str) -> bool:
        """Return whether text under this key is taken as it stands, and not as a formula."""
        return _is_of_words(cls.model_fields[key].annotation)

    @classmethod
    def parsed(cls, key: str, value: Any, parse: Callable[[Any, str], Any]) -> Any:
        """Return a setting as it was written, with its formulas parsed by `parse(value, dotted key)`."""
        return value if cls.takes_words(key) else parse(value, f"{cls.table}.{key}")

    @property
    def awaits_names(self) -> bool:
        """Whether its formulas use names that only a Simulation's `definitions` could give, so that it is unchecked."""
        return self._unknown_name is not None

    def require_known_names(self) -> None:
        """Raise the InputError for an unknown name in one of its formulas, if there is one."""
        if self._unknown_name:
            raise InputError(*self._unknown_name)

    def _input_error(self, fault: Any) -> InputError:
        """Translate one of pydantic's validation errors into an InputError with the case key."""
        key = ".".join([self.table, *map(str, fault["loc"][:1])])
        cause = fault.get("ctx", {}).get("error")
        if isinstance(cause, InputError):
            return InputError(cause.message, cause.key or key)
        if fault["type"] == "missing":
            return InputError("is required" if len(fault["loc"]) == 1 else "has too few values", key)
        expected = fault["msg"].replace("Input should", "should").replace("valid tuple", "list")
        return InputError(f"{expected}; got {repr(fault['input'])[:60]}", key)


def _is_of_words(annotation: Any) -> bool:
    """Return whether a type holds nothing but text, or true and false."""
    arguments = get_args(annotation)
    if get_origin(annotation) is Annotated:
        return _is_of_words(arguments[0])
    if arguments:
        return all(_is_of_words(each) for each in arguments if each not in (..., type(None)))
    return annotation in (str, bool)


def signature_only(declaration: _Init) -> _Init:
    """Turn a Section's empty `__init__` into one that shows its signature, but runs `Section.__init__`.

    The signature is for help(), editors and type checkers. Python does not bind the arguments to it, so an unknown or
    missing key is still an InputError. It must repeat the names, order and defaults of the fields, which
    tests/case/test_signatures.py checks.
    """

    @functools.wraps(declaration)
    def __init__(self: Section, /, *values: Any, **named: Any) -> None:
        Section.__init__(self, *values, **named)

    return cast(_Init, __init__)


class Array(Protocol):
    """Anything that has a shape and slices like an array: a NumPy or CuPy array, a memory map or an HDF5 dataset."""

    @property
    def shape(self) -> Any: ...


@dataclass(frozen=True)
class FileInput:
    """A field stored in a file."""

    file: Path
    dataset: str | None = None
    resample: bool = False
    component: str | None = None  # of a state file
    axes: tuple[str, ...] | None = None  # what each axis of the stored array stands for
    index: int | None = None  # along an axis that holds several states
    missing: float | None = None  # what stands where the file has no value


class ByComponent(dict[str, Any]):
    """A setting that differs from component to component."""


def is_table(value: Any) -> bool:
    """Return whether a value is a table by component, as opposed to a plain value or a table that names a file."""
    return isinstance(value, dict) and bool(value) and value.keys().isdisjoint(_FILE_KEYS)


def by_component(table: dict[str, Any], check: Callable[[Any], Any]) -> ByComponent:
    """Apply a check to each value of a table by component, and name the component in any error."""
    checked = ByComponent()
    for name, item in table.items():
        try:
            checked[name] = check(item)
        except InputError as error:
            if difflib.get_close_matches(name, _FILE_KEYS, cutoff=0.7):
                raise InputError(f"unknown key '{name}'. {suggestion(name, _FILE_KEYS)}", error.key) from None
            raise InputError(f"for {name}: {error.message}", error.key) from None
    return checked


def checked_by(check: Callable[[Any], Any]) -> pydantic.GetPydanticSchema:
    """Return an annotation that stores whatever `check` returns. The annotated type is for type checkers only."""
    unchecked: Any = Annotated[Any, pydantic.BeforeValidator(check)]
    return pydantic.GetPydanticSchema(lambda _, handler: handler.generate_schema(unchecked))


def for_each(check: Callable[[Any], Any]) -> pydantic.GetPydanticSchema:
    """Return an annotation that applies `check` to one value for all components, or to each in a table by component."""
    return checked_by(lambda value: by_component(value, check) if is_table(value) else check(value))


def setting(description: str, default: Any = ...) -> Any:
    """Declare a field of a Section, with its line in docs/case-file.md. Without a default it is required."""
    return pydantic.Field(default=default, description=description, validate_default=default is not None)


def as_number(value: Any) -> Any:
    """Evaluate a formula of constants to a real number. Leave other values for pydantic to check."""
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
    """Return a number or formula as a float if it is a real constant, and otherwise as a Formula."""
    if isinstance(value, Complex) and not isinstance(value, bool):
        value = as_field(value)
    if isinstance(value, str):
        value = Formula(value)
    if not isinstance(value, Formula):
        raise InputError(f"should be a number or a formula; got {repr(value).lower()[:60]}")
    if value.tree.has_inf:
        raise InputError(f"should be finite; got {value.text}")
    return value if value.variables or value.tree.value.imag else float(value.tree.value.real)


_LENIENT = (("dataset", int, str), ("missing", str, as_number))  # a column's number, and a formula such as "inf"


def _file_input(table: dict[str, Any]) -> FileInput:
    """Check a table such as { file = "psi.h5", dataset = "psi" }, and return it with an absolute path."""
    for key in table:
        if key not in (*_FILE_KEYS, *_LAYOUT_KEYS):
            raise InputError(f"unknown key '{key}'. {suggestion(key, (*_FILE_KEYS, *_LAYOUT_KEYS))}")
    table = table | {key: convert(table[key]) for key, kind, convert in _LENIENT if type(table.get(key)) is kind}
    for key, kind, words in (("index", Integral, "a whole number"), ("missing", Real, "a number")):
        if isinstance(table.get(key), bool) or not isinstance(table.get(key, 0), kind):
            raise InputError(f"{key} should be {words}; got {table[key]!r}")
    if not isinstance(table.get("resample", False), bool):
        raise InputError(f"resample should be true or false; got {table['resample']!r}")
    has_path = isinstance(table.get("file"), str | os.PathLike)
    if not has_path or not all(isinstance(table.get(key, ""), str) for key in ("dataset", "component")):
        raise InputError('name a file as { file = "psi.h5", dataset = "psi" }')
    checked: dict[str, Any] = table | {"file": Path(table["file"]).absolute()}
    for key, convert in (("axes", _axis_roles), ("index", int), ("missing", float)):
        if key in table:
            checked[key] = convert(table[key])
    return FileInput(**checked)


def _axis_roles(axes: Any) -> tuple[str, ...]:
    """Check the key `axes`: letters such as "tyx", or a list of words."""
    if not isinstance(axes, str | list | tuple):
        raise InputError(f'axes should be letters such as "yx", or a list of words; got {axes!r}')
    words = re.findall(f"{COMPONENT_AXIS}|{COMPLEX_AXIS}|[^ ,]", axes.lower()) if isinstance(axes, str) else axes
    roles = tuple(map(one_of("x", "y", "z", OTHER_AXIS, COMPONENT_AXIS, COMPLEX_AXIS), words))
    if len(set(roles)) < len(roles):
        raise InputError(f"axes names one twice: {', '.join(roles)}")
    return roles


def as_field(value: Any) -> Any:
    """Return a field in its checked form: a Formula (also for a number), a FileInput, a callable or an array."""
    if isinstance(value, Complex) and not isinstance(value, bool):
        number = complex(value)
        if not np.isfinite(number):
            raise InputError(f"should be finite; got {value}")
        return Formula(repr(number if number.imag else number.real))
    if isinstance(value, str):
        return Formula(value)
    if isinstance(value, dict):
        return _file_input(value)
    if isinstance(value, os.PathLike):
        return _file_input({"file": value})
    if isinstance(value, Formula | FileInput) or callable(value) or hasattr(value, "shape"):
        return value
    raise InputError(f'should be a number, a formula or {{ file = "..." }}; got {repr(value)[:60]}')


def one_of(*words: str) -> Callable[[Any], str]:
    """Return a check that accepts only these words, in any case and with spaces or underscores for hyphens."""

    def check(value: Any) -> str:
        word = str(value).strip().lower().replace("_", "-").replace(" ", "-")
        if word not in words:
            raise InputError(f"unknown value {value!r}. {suggestion(word, words)}")
        return word

    return check


# What settings hold once they are checked.
Number = Annotated[float, pydantic.BeforeValidator(as_number)]
Positive = Annotated[float, pydantic.Field(gt=0), pydantic.BeforeValidator(as_number)]
NonNegative = Annotated[float, pydantic.Field(ge=0), pydantic.BeforeValidator(as_number)]
Count = Annotated[int, pydantic.Field(gt=0, lt=2**53), pydantic.BeforeValidator(as_number)]
Coefficient = Annotated[float | Formula | ByComponent, for_each(as_coefficient)]
Field = Annotated[Formula | FileInput | Callable[..., Any] | Array | ByComponent, for_each(as_field)]

# What a script may pass. Containers hold Any, because a type checker takes a mixed one, such as [0, "2 * pi"], to hold
# plain objects, and would refuse it.
Numbers = Iterable[Any]  # or pairs of them
Table = Mapping[str, Any]
BoolLike = bool | np.bool_ | int | str
NumberLike = SupportsFloat | str | Formula
ComplexLike = NumberLike | complex | SupportsComplex
FieldLike = ComplexLike | Callable[..., Any] | Array | os.PathLike[str] | FileInput | Table
