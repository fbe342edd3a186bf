"""Decodes and parses TOML text, however it was saved, and says where it is wrong."""

import codecs
import re
import tomllib
from pathlib import Path
from typing import Any

from ..errors import InputError

_BYTE_ORDER_MARKS = (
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


def encoding_of(start: bytes) -> str:
    """Return the encoding of a text file that begins with these bytes."""
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if start.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and start[:2].count(0) == 1:
        return "utf-16-be" if start[0] == 0 else "utf-16-le"
    return encoding


def decode(data: bytes, path: Path) -> str:
    """Return a file's bytes as text, with plain line ends."""
    try:
        text = data.decode(encoding_of(data))
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{path}, line {line}: byte 0x{data[error.start]:02x} is not {error.encoding.upper()}. "
            "Save the file as UTF-8."
        ) from None
    return re.sub(r"\r+\n?", "\n", text)


def parse_toml(text: str, name: str) -> dict[str, Any]:
    """Return the tables in the text, or raise an InputError with `name`, the line and the likely cause."""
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
    """Return the common typing mistake that this line shows, if it shows one."""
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


def line_of(text: str, dotted: str) -> int | None:
    """Return the number of the line on which a table or a dotted key is written, if it can be found."""
    table = ""
    for number, line in enumerate(text.split("\n"), 1):
        if header := re.match(r"\s*\[\s*([\w .-]+?)\s*\]", line):
            table = header[1]
            if table == dotted:
                return number
        elif (key := re.match(r"\s*\"?([\w.-]+)\"?\s*=", line)) and f"{table}.{key[1]}".lstrip(".") == dotted:
            return number
    return None
