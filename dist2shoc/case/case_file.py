"""Reads a case from a TOML file, with the overrides of the command line."""

import functools
import tomllib
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

from ..errors import InputError, suggestion
from ..formulas.formula import FIELD, Formula, known_spelling
from .case import MEAN_FIELDS, Case, Names, is_optional, require_table, table_types
from .ensemble import Ensemble
from .equation import component_names
from .names import NAMING_TABLES, read_names, refuse_component_names, trajectory_name, varying_names
from .section import Section, by_component, is_table
from .toml_text import decode, line_of, parse_toml
from .trajectories import varies_by_trajectory
from .wave_numbers import wave_number_formula

MAX_BYTES = 1 << 20  # a larger file is surely data, given by mistake
_DATA_SUFFIXES = (".npy", ".npz", ".h5", ".hdf5", ".mat", ".txt", ".csv", ".dat")

Validator = Callable[[Case], object]
Table = TypeVar("Table", bound=Section)


def read_case(path: Path, overrides: Iterable[str] = (), validate: Validator | None = None) -> Case:
    """Return the case in a file. The other arguments are those of parse_case()."""
    try:
        with path.open("rb") as stream:
            data = stream.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read the case file {path}: {error.strerror}") from None
    if data.startswith(b"\x89HDF") or len(data) > MAX_BYTES:
        raise InputError(f"{path} is not a case file, which is TOML text of at most {MAX_BYTES} bytes")
    return parse_case(decode(data, path), overrides, str(path), path.parent, validate)


def parse_case(
    text: str,
    overrides: Iterable[str] = (),
    name: str = "case",
    folder: Path = Path(),
    validate: Validator | None = None,
) -> Case:
    """Return the case in TOML text, whose file names are relative to `folder`.

    Each override is KEY=VALUE, as in `time.end=20`. An InputError, one from `validate` too, names its line.
    """
    tables = parse_toml(text, name)
    overridden = [_apply_override(tables, assignment) for assignment in overrides]
    try:
        case = _build_case(tables, folder)
        if validate:
            validate(case)
    except InputError as error:
        if any(f"{key}.".startswith(f"{error.key}.") for key in overridden):
            raise InputError(f"--set {error}") from None
        line = line_of(text, error.key)
        raise InputError(f"{name}, line {line}: {error}" if line else f"{name}: {error}") from None
    return case


def parser_for(
    key: str, names: Names, tables: Mapping[str, Any], components: Sequence[str] = ()
) -> Callable[[str], Formula]:
    """Return what parses the formulas under this dotted key. `components` serve only the message about a stray one."""
    table, own_key, *_ = key.split(".")
    section = table_types()[table]
    fields: Sequence[str] = ()
    if own_key in section.wave_number_keys:
        return functools.partial(wave_number_formula, names=names)
    if own_key in section.field_keys:
        fields = component_names(tables.get("equation", {}).get("components") or [FIELD])
    for name in fields:
        if name in tables.get("constants", {}):
            raise InputError(f"is also the name of a component, so {key} could mean either", f"constants.{name}")
    return functools.partial(Formula, names=names, fields=fields, components=components)


def _build_case(tables: Mapping[str, Any], folder: Path) -> Case:
    """Return the case that parsed TOML tables describe."""
    _refuse_unknown_tables(tables)
    constants, definitions = read_names(tables)
    listed = tables.get("equation", {}).get("components")
    components = listed if isinstance(listed, list) else []
    refuse_component_names(definitions, components)
    names, varying = trajectory_name(tables) | constants | definitions, varying_names(tables)
    sections: dict[str, Any] = {}
    builders = {}
    for name, section in table_types().items():
        if is_optional(section) and name not in tables:
            continue
        for key in tables.get(name, {}):
            if (homes := _tables_with(key)) and name not in homes:
                raise InputError(f"unknown key. It belongs under [{homes[0]}].", f"{name}.{key}")
        build = functools.partial(_build_section, section, tables, folder=folder, components=components)
        if varies_by_trajectory(name, tables.get(name, {}), varying):
            builders[name] = build
        sections[name] = build(names)
    mean_fields = tuple(sections.pop(kind.table) for kind in MEAN_FIELDS if kind.table in sections)
    return Case(
        **sections, constants=constants, definitions=definitions, mean_fields=mean_fields, varying_tables=builders
    )


def _build_section(
    section: type[Table],
    tables: Mapping[str, Any],
    names: Names,
    folder: Path,
    components: Sequence[str],
) -> Table:
    """Return one of the tables, whose formulas may use these names."""

    def parse(value: Any, key: str) -> Any:
        return _resolve(value, parser_for(key, names, tables, components), folder, key)

    values = tables.get(section.table, {})
    return section(
        **{
            key: section.parsed(key, value, parse) if key in section.model_fields else value
            for key, value in values.items()
        }
    )


def with_names(table: Table, names: Names, components: Sequence[str] | None = None) -> Table:
    """Return a script's table, built again if its formulas use any of these names, or these components."""
    if not (isinstance(table, Section) and table.awaits_names):
        return table
    given = {key: value for key, value in table if key in table.model_fields_set and value is not None}
    return _build_section(type(table), {"equation": {"components": components}, table.table: given}, names, Path(), ())


def case_of_tables(tables: Mapping[str, Any], definitions: Mapping[str, Any]) -> Case:
    """Return the case that a script's tables make, which are given by name. An optional one may be None."""
    ensemble, listed = tables["ensemble"], getattr(tables["equation"], "components", None)
    require_table(ensemble, Ensemble)
    naming = {"definitions": definitions, "equation": {"components": listed}} | (
        {"ensemble": dict(ensemble)} if ensemble else {}
    )
    _, formulas = read_names(naming)
    names, varying = trajectory_name(naming) | formulas, varying_names(naming)
    sections, builders = {}, {}
    for name, table in tables.items():
        build = functools.partial(with_names, table, components=listed)
        if getattr(table, "awaits_names", False) and varies_by_trajectory(name, dict(table), varying):
            builders[name] = build
        sections[name] = build(names)
        require_table(sections[name], table_types()[name])
    refuse_component_names(formulas, sections["equation"].names)
    mean_fields = [each for kind in MEAN_FIELDS if (each := sections.pop(kind.table, None))]
    return Case(**sections, definitions=formulas, mean_fields=mean_fields, varying_tables=builders)


def _tables_with(key: str) -> list[str]:
    """Return the names of the tables that have this key."""
    return [name for name, section in table_types().items() if key in section.model_fields]


def _refuse_unknown_tables(tables: Mapping[str, Any]) -> None:
    known = [*table_types(), *NAMING_TABLES]
    for name, table in tables.items():
        if name not in known:
            homes = _tables_with(name)
            advice = f"It belongs under [{homes[0]}]." if homes else suggestion(name, known)
            raise InputError(f"unknown table or key. {advice}", name)
        if not isinstance(table, dict):
            raise InputError(f"should be a table, headed [{name}]", name)


def _resolve(value: Any, parse: Callable[[str], Formula], folder: Path, key: str) -> Any:
    """Return a TOML value with its text parsed as formulas, and its file names made relative to `folder`."""
    if isinstance(value, str):
        try:
            return parse(value)
        except InputError as error:
            is_file = value.endswith(_DATA_SUFFIXES)
            raise InputError(f'name a file as {{ file = "{value}" }}' if is_file else error.message, key) from None
    if isinstance(value, list | tuple):
        return [_resolve(item, parse, folder, key) for item in value]
    if is_table(value):
        return by_component(value, lambda item: _resolve(item, parse, folder, key))
    if isinstance(value, dict) and isinstance(value.get("file"), str):
        return value | {"file": folder / value["file"]}
    return value


def _apply_override(tables: dict[str, Any], assignment: str) -> str:
    """Write TABLE.KEY=VALUE into the parsed tables, and return its dotted key."""
    key, equals, text = (part.strip() for part in assignment.partition("="))
    *path, last = key.split(".")
    if not equals or not path:
        raise InputError(f"--set takes TABLE.KEY=VALUE, as in time.end=20; got {assignment!r}")
    try:
        (value,) = tomllib.loads(f"value = {text}").values()
    except (ValueError, RecursionError):
        value = text  # a shell has eaten the quotes of a word or formula
    for name in path:
        if not isinstance(tables.get(name), dict):
            tables[name] = {}
        tables = tables[name]
    tables[known_spelling(last, tables)] = value
    return key
