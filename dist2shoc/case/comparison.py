"""Compares a case with the one that a checkpoint stored, to decide whether the run may be resumed."""

import dataclasses
import tomllib
from collections.abc import Mapping
from typing import Any

from ..errors import InputError
from ..formulas.formula import Formula
from .case import FROM_PYTHON, Case, is_optional, table_types
from .case_file import parser_for
from .names import NAMING_TABLES, read_names, trajectory_name
from .section import is_table

# What may change on resuming. So may all of [time] but its start.
_FREE_TABLES = ("time", "output", "checks")
_FREE_KEYS = (
    "ground_state.tolerance",
    "ground_state.max_iterations",
    "ground_state.step_fraction",
    "ensemble.trajectories",
)
# How the releases ran that lacked these keys.
_EARLIER_VALUES: dict[str, dict[str, Any]] = {
    "solver": {"order": 4, "integrator": "rk4"},
    "ground_state": {"search": "nearest"},
}


def first_change(stored_toml: str, case: Case) -> str | None:
    """Return, in words, the first way in which the case poses another problem than the stored one; None if none."""
    stored, present = tomllib.loads(stored_toml), tomllib.loads(case.to_toml())
    for tables in (stored, present):
        tables |= {name: earlier | tables[name] for name, earlier in _EARLIER_VALUES.items() if name in tables}
    stored_constants, stored_definitions = read_names(stored)
    stored_names = trajectory_name(stored) | stored_constants | stored_definitions
    names = case.names
    known = table_types()
    # A stored table may be one that this installation does not know.
    optional = [name for name in {**known, **stored} if name not in known or is_optional(known[name])]
    for table in optional:
        if table not in NAMING_TABLES and (table in stored) != (table in present):
            return f"[{table}] was {'removed' if table in stored else 'added'}"
    stored_start = stored["time"].get("start", 0.0)
    if stored_start != case.time.start:
        return f"time.start changed from {stored_start} to {case.time.start}"
    for table in known:
        if table in _FREE_TABLES or table not in present:
            continue
        for name in {**stored[table], **present[table]}:
            key, old, new = f"{table}.{name}", stored[table].get(name), present[table].get(name)
            is_same = _meaning(key, old, stored_names, stored) == _meaning(key, new, names, present)
            if is_same or key in _FREE_KEYS:
                continue
            if old != new:
                return f"{key} changed from {old} to {new}"
            changed = [each for each, value in stored_names.items() if names.get(each) != value]
            keys = (f"{'constants' if each in stored_constants else 'definitions'}.{each}" for each in changed)
            return f"{key} changed with {', '.join(keys)}"
    return None


def first_change_of_ensemble(stored_toml: str, case: Case) -> str | None:
    """Return the same for a trajectory of an ensemble, whose steps and outputs must stay as they were too."""
    stored, present = tomllib.loads(stored_toml), tomllib.loads(case.to_toml())
    for table in ("time", "output"):
        for name in {**stored[table], **present[table]}:
            old, new = stored[table].get(name), present[table].get(name)
            if old != new and not name.startswith("checkpoint_"):
                return f"{table}.{name} changed from {old} to {new}"
    refuse_redefined_observables(stored_toml, case)
    return first_change(stored_toml, case)


def refuse_redefined_observables(stored_toml: str, case: Case) -> None:
    """Raise an InputError if an observable of the stored case would go on as another quantity."""
    stored = tomllib.loads(stored_toml)
    constants, definitions = read_names(stored)
    earlier = dataclasses.replace(case.output_formulas, names=constants | definitions)
    for name, text in stored.get("output", {}).get("observables", {}).items():
        present = (case.output.observables or {}).get(name)
        if present is not None and earlier.read(str(text)) != case.output_formulas.read(present):
            message = "is no longer what its column holds so far. Restore it, or give it a new name."
            raise InputError(message, f"output.observables.{name}")


def _meaning(key: str, value: Any, names: Mapping[str, complex | Formula], tables: dict[str, Any]) -> Any:
    """Return a stored value in a form that is equal wherever the meaning is."""
    if is_table(value):
        return {name: _meaning(key, item, names, tables) for name, item in value.items()}
    if isinstance(value, list):
        return [_meaning(key, item, names, tables) for item in value]
    # Files may have moved, and a script's fields cannot be compared by name.
    if isinstance(value, dict) or value == FROM_PYTHON:
        return FROM_PYTHON
    table, name = key.split(".")
    section = table_types()[table]
    is_formula = isinstance(value, str) and name in section.model_fields and not section.takes_words(name)
    return parser_for(key, names, tables)(value) if is_formula else value
