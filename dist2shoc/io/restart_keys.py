"""The keys of a checkpoint's `restart` attribute. They are part of the file format, and never change.

Each table maps a stored key to the attribute that holds its value, so an attribute can be renamed freely.
"""

from collections.abc import Mapping
from typing import Any

# Of "leg": a ConstantStepInterval.
INTERVAL_KEYS = {
    "dt": "dt",
    "origin": "start_time",
    "first": "first_step",
    "dt_before": "previous_dt",
    "earliest": "earliest",
    "latest": "latest",
    "is_cut_short": "ends_on_event",
}
# Of "review": a ControllerState. It also holds "is_edited" and "seeds", which describe the model's psi.
CONTROLLER_KEYS = {
    "is_given": "is_fixed",
    "due": "next_update",
    "end": "end",
    "tolerance": "tolerance",
    "first_dt": "first_dt",
    "gain": "gain",
    "share": "budget_share",
    "spent": "spent_share",
    "noise": "noise",
    "duration": "update_interval",
    "accurate": "accurate_dt",
    "peak_density": "peak_density",
    "stepper": "stepper",
    "chosen_dt": "chosen_dt",
    "allowed": "allowed",
    "next_check": "next_check",
    "estimate": "estimate",
}
# Of "relaxation": a SearchState.
SEARCH_KEYS = {
    "norm": "norm",
    "iteration": "iteration",
    "mu": "mu",
    "first_residual": "first_residual",
    "best_residual": "best_residual",
    "best_iteration": "best_iteration",
    "step": "step",
    "descent": "descent",
    "overlap": "overlap",
    "symmetries": "symmetries",
    "energies": "energies",
    "lowest": "lowest",
    "cloud": "cloud",
    "start_iteration": "start_iteration",
    "escapes": "escapes",
}


def to_stored(state: object, keys: Mapping[str, str]) -> dict[str, Any]:
    """Return an object's attributes under their stored keys."""
    return {key: getattr(state, attribute) for key, attribute in keys.items()}


def from_stored(stored: Mapping[str, Any], keys: Mapping[str, str]) -> dict[str, Any]:
    """Return stored values under their attributes' names. A key that an older file lacks is left out."""
    return {attribute: stored[key] for key, attribute in keys.items() if key in stored}
