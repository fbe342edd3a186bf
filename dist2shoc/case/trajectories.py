"""Makes the case of each trajectory of an ensemble."""

import copy
import dataclasses
from collections.abc import Collection, Mapping
from typing import Any

from ..errors import InputError
from .case import Case
from .ensemble import Ensemble
from .names import TRAJECTORY, mentions, read_definitions

_COMMON_TABLES = ("grid", "time", "solver", "ensemble", "output", "checks")  # or the results could not be averaged
_STATE_TABLES = {"initial", "ground_state"}


def varies_by_trajectory(table: str, settings: Mapping[str, Any], varying_names: Collection[str]) -> bool:
    """Return whether a table's settings, as they were written, use any of these names. Refuse it if they must not."""
    keys = [key for key, value in settings.items() if mentions(value, varying_names)]
    if keys and table in _COMMON_TABLES:
        raise InputError(
            f"must be the same in every trajectory, so it cannot depend on `{TRAJECTORY}`", f"{table}.{keys[0]}"
        )
    return bool(keys)


def shares_equation(case: Case) -> bool:
    """Return whether an ensemble's trajectories differ only in their initial states and their random numbers."""
    return set(case.varying_tables) <= _STATE_TABLES


def trajectory_case(case: Case, number: int) -> Case:
    """Return the case that runs only this trajectory of an ensemble."""
    changes: dict[str, Any] = {"ensemble": Ensemble(1, number)}
    if case.varying_tables:
        known = {TRAJECTORY: number, **case.constants}
        texts = {name: formula.text for name, formula in case.definitions.items()}
        changes["definitions"] = definitions = read_definitions(texts, known)
        tables = {name: build(known | definitions) for name, build in case.varying_tables.items()}
        changes["mean_fields"] = [tables.pop(each.table, each) for each in case.mean_fields]
        changes |= tables
    if not shares_equation(case):
        return dataclasses.replace(case, **changes)
    # Another state needs none of a case's checks again, and on a small grid they would take as long as the run.
    changed = copy.copy(case)
    vars(changed).update(changes)
    return changed
