"""The tables [constants] and [definitions], which give names to numbers and to formulas."""

import graphlib
import keyword
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from ..errors import InputError
from ..formulas.formula import FIELD, VARIABLES, Formula, known_spelling, names_in
from ..formulas.functions import RESERVED

NAMING_TABLES = ("constants", "definitions")
TRAJECTORY = "trajectory"  # in an ensemble, the name of each trajectory's number


def read_names(tables: Mapping[str, Any]) -> tuple[dict[str, complex], dict[str, Formula]]:
    """Return the constants and the definitions of a case's parsed tables.

    A constant that depends on the trajectory counts as a definition, since those keep their text.
    """
    given, varying = tables.get("constants", {}), varying_names(tables) - set(tables.get("definitions", {}))
    constants = _read_constants({name: value for name, value in given.items() if name not in varying})
    texts = {name: value for name, value in given.items() if name in varying} | dict(tables.get("definitions", {}))
    return constants, read_definitions(texts, constants | trajectory_name(tables))


def trajectory_name(tables: Mapping[str, Any]) -> dict[str, complex]:
    """Return `trajectory` with the number of the first; or nothing, with no ensemble or if the case has that name."""
    components = tables.get("equation", {}).get("components")
    own = [*(name for table in NAMING_TABLES for name in tables.get(table, {}))]
    if (
        "ensemble" not in tables
        or TRAJECTORY in own
        or (isinstance(components, list | tuple) and TRAJECTORY in components)
    ):
        return {}
    first = tables["ensemble"].get("first", 0)
    return {TRAJECTORY: first if isinstance(first, int) else 0}  # the table itself refuses any other


def varying_names(tables: Mapping[str, Any]) -> set[str]:
    """Return the names whose values differ from one trajectory to the next."""
    texts = {name: value for table in NAMING_TABLES for name, value in tables.get(table, {}).items()}
    varying = set(trajectory_name(tables))
    while more := {name for name, value in texts.items() if name not in varying and mentions(value, varying)}:
        varying |= more
    return varying


def mentions(value: Any, names: Collection[str]) -> bool:
    """Return whether any formula in a setting, as it was written, uses one of these names."""
    if isinstance(value, dict):
        return "file" not in value and mentions(list(value.values()), names)
    if isinstance(value, list | tuple):
        return any(mentions(item, names) for item in value)
    return isinstance(value, str) and bool(names) and bool(names_in(value, names))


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


def read_definitions(table: Mapping[str, Any], constants: Mapping[str, complex]) -> dict[str, Formula]:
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
