"""Reads what a sweep varies, and names its points. A value stays text throughout."""

import hashlib
import itertools
import json
import math
import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError

KEY = "vary"
MAX_POINTS = 100_000  # each is a folder, and rank 0 reads every one's case before the first runs
MAX_NAME_LENGTH, HASH_LENGTH = 120, 12  # a file's name has a limit of 255 bytes
# A quoted string, a bracket, or a comma. All else is plain text, as is a quote that is never closed.
_TOKENS = re.compile(r""""(?:\\.|[^"\\])*"|'[^']*'|[][(){},]""")

Variations = Mapping[str, Any] | Iterable[str] | str


class Point(NamedTuple):
    """One combination: the text of each key's value."""

    values: dict[str, str]

    @property
    def overrides(self) -> list[str]:
        """The changes that it makes to the case, as --set takes them."""
        return [f"{key}={value}" for key, value in self.values.items()]

    @property
    def folder_name(self) -> str:
        """A name with no character that a shell or a path could act on. It does not depend on the other points."""
        name = ",".join(f"{_escaped(key)}={_escaped(value)}" for key, value in self.values.items())
        if len(name) <= MAX_NAME_LENGTH:
            return name
        return f"{name[: MAX_NAME_LENGTH - HASH_LENGTH]}_{hashlib.sha256(name.encode()).hexdigest()[:HASH_LENGTH]}"


def _escaped(text: str) -> str:
    """Return the text with the percent code of each unsafe byte, as in a URL."""
    codes = re.sub(
        rb"[^A-Za-z0-9_.+-]|\.(?=\.)|\.$", lambda match: b"%%%02X" % match[0][0], text.encode(errors="replace")
    )
    return codes.decode()


def split_values(text: str) -> list[str]:
    """Split text at each comma that is within no bracket or quote."""
    commas, depth = [], 0
    for token in _TOKENS.finditer(text):
        depth = max(depth + (token[0] in "([{") - (token[0] in ")]}"), 0)
        if token[0] == "," and not depth:
            commas.append(token.start())
    return [text[after + 1 : before].strip() for after, before in itertools.pairwise([-1, *commas, len(text)])]


def points_of(vary: Variations) -> list[Point]:
    """Return every combination of the values, with the last key changing fastest."""
    pairs: Iterable[tuple[str, Any]]
    if isinstance(vary, Mapping):
        pairs = vary.items()
    else:
        pairs = (text.partition("=")[::2] for text in ([vary] if isinstance(vary, str) else vary))
    by_key: dict[str, list[str]] = {}
    for given, values in pairs:
        key = given.strip()
        if not isinstance(values, Iterable):
            raise InputError(f"{key} needs a list of values; got {values!r}", KEY)
        texts = split_values(values) if isinstance(values, str) else list(map(_as_text, values))
        if "." not in key or not texts or not all(texts):
            raise InputError(f"takes TABLE.KEY=VALUE,VALUE, as in constants.g=1,2,5; got {key}={','.join(texts)}", KEY)
        if key in by_key or len(set(texts)) < len(texts):
            raise InputError(f"has {key}{'' if key in by_key else ' with one value'} twice", KEY)
        by_key[key] = texts
    count = math.prod(map(len, by_key.values()))
    if not by_key or count > MAX_POINTS:
        raise InputError(f"should make from 1 to {MAX_POINTS} combinations of at least one key", KEY)
    return [Point(dict(zip(by_key, values, strict=True))) for values in itertools.product(*by_key.values())]


def _as_text(value: Any, is_nested: bool = False) -> str:
    """Return a script's value as a command line would give it."""
    value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    if isinstance(value, Mapping):
        return f"{{ {', '.join(f'{json.dumps(key)} = {_as_text(item, True)}' for key, item in value.items())} }}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(_as_text(item, True) for item in value)}]"
    if isinstance(value, bool | int | float):
        return repr(value).lower()
    return json.dumps(str(value), ensure_ascii=False) if is_nested else str(value)
