"""The tables [constants] and [definitions], which give names to numbers and to formulas."""

import graphlib
import keyword
from collections.abc import Mapping, Sequence
from typing import Any

from ..errors import InputError
from ..formulas.formula import FIELD, VARIABLES, Formula, known_spelling, names_in
from ..formulas.functions import RESERVED

NAMING_TABLES = ("constants", "definitions")


def read_names(tables: Mapping[str, Any]) -> tuple[dict[str, complex], dict[str, Formula]]:
    """Return the constants and the definitions of a case's parsed tables."""
    constants = _read_constants(tables.get("constants", {}))
    return constants, _read_definitions(tables.get("definitions", {}), constants)


def refuse_component_names(definitions: Mapping[str, Formula], components: Sequence[str]) -> None:
    """Raise an InputError if a definition has the name of a component."""
    if taken := [name for name in definitions if name in components]:
        raise InputError("is also the name of a component", f"definitions.{taken[0]}")


def _read_constants(table: Mapping[str, Any]) -> dict[str, complex]:
    """Return the values of the constants, each of which may be a formula of those above it."""
    constants: dict[str, complex] = {}
    for name, value in table.items():
        key = f"constants.{name}"
        formula = _parsed(_text_of(name, value, key), constants, key)
        if formula.variables:
            raise InputError("a constant cannot depend on x, y, z or t; a name under [definitions] can", key)
        constants[name] = formula.tree.value.item()
    return constants


def _read_definitions(table: Mapping[str, Any], constants: Mapping[str, complex]) -> dict[str, Formula]:
    """Return the formulas of the definitions, which may use the constants and each other, in any order."""
    texts = {name: _text_of(name, value, f"definitions.{name}") for name, value in table.items()}
    for name in texts:
        if known_spelling(name, constants) in constants or name in (FIELD, "inf"):
            raise InputError("this name is taken already, by a constant or by the field", f"definitions.{name}")
    uses = {name: names_in(text, texts) for name, text in texts.items()}
    try:
        order = list(graphlib.TopologicalSorter(uses).static_order())
    except graphlib.CycleError as error:
        circle = error.args[1][::-1]
        raise InputError(f"goes round in a circle: {' uses '.join(circle)}", f"definitions.{circle[0]}") from None
    known: dict[str, complex | Formula] = dict(constants)
    definitions = {}
    for name in order:
        known[name] = definitions[name] = _parsed(texts[name], known, f"definitions.{name}")
    return {name: definitions[name] for name in texts}


def _text_of(name: str, value: Any, key: str) -> str:
    """Return an entry's value as a formula's text, or raise InputError if its name or its type is unfit."""
    if not name.isidentifier() or keyword.iskeyword(name) or name in (*VARIABLES, "pi", *RESERVED):
        raise InputError("this name is reserved, or is not made of letters, digits and _", key)
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        raise InputError(f"should be a number or a formula; got {value!r}", key)
    return str(value)


def _parsed(text: str, names: Mapping[str, complex | Formula], key: str) -> Formula:
    try:
        return Formula(text, names)
    except InputError as error:
        raise InputError(error.message, key) from None
