"""The keys of a checkpoint's `restart` attribute. They are part of the file format, and never change.

Each table maps a stored key to the attribute that holds its value, so an attribute can be renamed freely.
"""

from collections.abc import Mapping
from typing import Any

INTERVAL_KEYS = {
    "dt": "dt",
    "origin": "origin",
    "first": "first",
    "dt_before": "dt_before",
    "earliest": "earliest",
    "latest": "latest",
    "is_cut_short": "is_cut_short",
}
CONTROLLER_KEYS = {
    "is_given": "is_given",
    "is_edited": "is_edited",
    "due": "due",
    "end": "end",
    "tolerance": "tolerance",
    "first_dt": "first_dt",
    "gain": "gain",
    "share": "share",
    "spent": "spent",
    "noise": "noise",
    "seeds": "seeds",
    "duration": "duration",
    "accurate": "accurate",
    "peak_density": "peak_density",
}
SEARCH_KEYS = {
    "norm": "norm",
    "iteration": "iteration",
    "since_restart": "since_restart",
    "mu": "mu",
    "speed_squared": "speed_squared",
    "first_residual": "first_residual",
    "best_residual": "best_residual",
    "best_iteration": "best_iteration",
    "nonlinear": "nonlinear",
}


def to_stored(state: object, keys: Mapping[str, str]) -> dict[str, Any]:
    """Return an object's attributes under their stored keys."""
    return {key: getattr(state, attribute) for key, attribute in keys.items()}


def from_stored(stored: Mapping[str, Any], keys: Mapping[str, str]) -> dict[str, Any]:
    """Return stored values under their attributes' names. A key that an older file lacks is left out."""
    return {attribute: stored[key] for key, attribute in keys.items() if key in stored}
