"""Reads a case from TOML, however it was saved, and says where it is wrong."""

import codecs
import keyword
import re
import tomllib
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from ..errors import InputError, suggestion
from ..formulas.formula import FIELD, VARIABLES, Formula
from ..formulas.functions import RESERVED
from .case import OPTIONAL, SECTIONS, Case
from .equation import component_names
from .section import by_component, is_table

MAX_BYTES = 1 << 20
_WORD_KEYS = ("boundary", "scheme", "precision", "allow_unstable", "vortices", "components")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LOOK_ALIKES = {
    "\u201c\u201d\u201e\u2018\u2019\u00ab\u00bb": 'a typographic quote; type a straight "',
    "\u2212\u2013\u2014": "a typographic minus or dash; type a plain -",
    "\u00a0\u202f\u200b\ufeff": "a special space; type an ordinary one",
}


def read_case(path: Path, overrides: Iterable[str] = ()) -> Case:
    """The case in a file. Each override is KEY=VALUE, as in `time.end=20`."""
    try:
        with path.open("rb") as stream:
            data = stream.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read the case file {path}: {error.strerror}") from None
    if data.startswith(b"\x89HDF") or len(data) > MAX_BYTES:
        raise InputError(f"{path} is not a case file, which is TOML text of at most {MAX_BYTES} bytes")
    return parse_case(_decode(data, path), overrides, name=str(path), folder=path.parent)


def parse_case(text: str, overrides: Iterable[str] = (), name: str = "case", folder: Path = Path()) -> Case:
    tables = _parse_toml(text, name)
    overridden = [_override(tables, assignment) for assignment in overrides]
    try:
        return build_case(tables, folder)
    except InputError as error:
        if any(f"{key}.".startswith(f"{error.key}.") for key in overridden):
            raise InputError(f"--set {error}") from None
        line = _line_of(text, error.key)
        raise InputError(f"{name}{f', line {line}' if line else ''}: {error}") from None


def build_case(tables: Mapping[str, Any], folder: Path) -> Case:
    for name, table in tables.items():
        if name not in (*SECTIONS, "constants"):
            homes = [section.table for section in SECTIONS.values() if name in section.model_fields]
            advice = f"It belongs under [{homes[0]}]." if homes else suggestion(name, [*SECTIONS, "constants"])
            raise InputError(f"unknown table or key. {advice}", name)
        if not isinstance(table, dict):
            raise InputError(f"should be a table, headed [{name}]", name)
    constants = read_constants(tables.get("constants", {}))
    listed = tables.get("equation", {}).get("components")
    components = listed if isinstance(listed, list) else []
    sections: dict[str, Any] = {}
    for name, section in SECTIONS.items():
        if name in OPTIONAL and name not in tables:
            continue
        values = dict(tables.get(name, {}))
        for key, value in values.items():
            homes = [other.table for other in SECTIONS.values() if key in other.model_fields]
            if homes and name not in homes:
                raise InputError(f"unknown key. It belongs under [{homes[0]}].", f"{name}.{key}")
            if homes and key not in _WORD_KEYS:
                fields = fields_for(f"{name}.{key}", tables)
                values[key] = _bind(value, constants, folder, f"{name}.{key}", fields, components)
        sections[name] = section(**values)
    return Case(**sections, constants=constants)


def read_constants(table: Mapping[str, Any]) -> dict[str, complex]:
    """Each constant may be a formula of those above it."""
    constants: dict[str, complex] = {}
    for name, value in table.items():
        key = f"constants.{name}"
        if not name.isidentifier() or keyword.iskeyword(name) or name in (*VARIABLES, "pi", *RESERVED):
            raise InputError("this name is reserved, or is not made of letters, digits and _", key)
        if isinstance(value, bool) or not isinstance(value, int | float | str):
            raise InputError(f"should be a number or a formula; got {value!r}", key)
        formula = _bind(str(value), constants, Path(), key)
        if formula.variables:
            raise InputError("a constant cannot depend on x, y, z or t", key)
        constants[name] = formula.tree.value.item()
    return constants


def fields_for(key: str, tables: Mapping[str, Any]) -> tuple[str, ...]:
    """Those that a setting's formulas may hold."""
    if key not in ("equation.interaction", "equation.source"):
        return ()
    names = component_names(tables["equation"].get("components", [FIELD]))
    if twice := [name for name in names if name in tables.get("constants", {})]:
        raise InputError(f"is also the name of a component, so {key} could mean either", f"constants.{twice[0]}")
    return names


def _bind(
    value: Any,
    constants: Mapping[str, complex],
    folder: Path,
    key: str,
    fields: Sequence[str] = (),
    components: Sequence[str] = (),
) -> Any:
    """Gives formulas their constants, and file names their folder."""
    if isinstance(value, str):
        try:
            return Formula(value, constants, fields, components)
        except InputError as error:
            is_file = value.endswith((".npy", ".npz", ".h5", ".hdf5", ".mat", ".txt", ".csv", ".dat"))
            raise InputError(f'name a file as {{ file = "{value}" }}' if is_file else error.message, key) from None
    if isinstance(value, list):
        return [_bind(item, constants, folder, key) for item in value]
    if is_table(value):
        return by_component(value, lambda item: _bind(item, constants, folder, key, fields, components))
    if isinstance(value, dict) and isinstance(value.get("file"), str):
        return value | {"file": folder / value["file"]}
    return value


def encoding_of(start: bytes) -> str:
    """Of text that begins so."""
    encoding = next((name for mark, name in _MARKS if start.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and start[:2].count(0) == 1:
        return "utf-16-be" if start[0] == 0 else "utf-16-le"
    return encoding


def _decode(data: bytes, path: Path) -> str:
    try:
        text = data.decode(encoding_of(data))
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{path}, line {line}: byte 0x{data[error.start]:02x} is not {error.encoding.upper()}. "
            "Save the file as UTF-8."
        ) from None
    return re.sub(r"\r+\n?", "\n", text)


def _parse_toml(text: str, name: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{name}: brackets are nested too deeply") from None
    except ValueError as error:
        lines = text.split("\n")
        place = re.search(r" \(at (?:line (\d+), column \d+|end of document)\)", str(error))
        if not place:
            raise InputError(f"{name}: {error}") from None
        number = int(place[1] or len(lines))
        line = lines[number - 1]
        cause = _likely_cause(line) or str(error)[: place.start()]
        raise InputError(f"{name}, line {number}: {cause}, in: {line.strip()[:100]}") from None


def _likely_cause(line: str) -> str | None:
    outside_strings = re.sub(r'"[^"]*"|#.*', "", line)
    for characters, description in _LOOK_ALIKES.items():
        if found := set(characters) & set(outside_strings):
            return f"{min(found)!r} is {description}"
    if re.search(r"=\s*-?\d+,\d+\s*$", outside_strings):
        return "a number takes a decimal point, not a comma"
    if re.search(r"(?<![\w.])\.\d|\d\.(?!\d)", outside_strings):
        return "a TOML number needs a digit on each side of its point, as in 0.5 or 1.0"
    if re.search(r"=\s*(?!true|false)[A-Za-z(]", outside_strings) and "{" not in line:
        return "words and formulas need quotes, and true and false are lower case"
    return None


def _override(tables: dict[str, Any], assignment: str) -> str:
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
    tables[last] = value
    return key


def _line_of(text: str, dotted: str) -> int | None:
    table = ""
    for number, line in enumerate(text.split("\n"), 1):
        if header := re.match(r"\s*\[\s*([\w .-]+?)\s*\]", line):
            table = header[1]
            if table == dotted:
                return number
        elif (key := re.match(r"\s*\"?([\w.-]+)\"?\s*=", line)) and f"{table}.{key[1]}".lstrip(".") == dotted:
            return number
    return None
