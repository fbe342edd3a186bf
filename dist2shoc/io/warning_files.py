"""Keeps a run's warnings with its results: in each state file, and in the folder's warnings.json."""

import json
from collections.abc import Sequence
from pathlib import Path

from ..errors import InputError
from ..warning_log import RunWarning
from . import disk
from .state_file import Header


def stored_warnings(header: Header) -> list[RunWarning]:
    """Return the warnings that had been given when a state file was written."""
    return [RunWarning(*pair) for pair in header.restart.get("warnings", ())]


def write_warnings(path: Path, warnings: Sequence[RunWarning]) -> None:
    """Replace the file by one with these warnings. If there are none, there is no file."""
    if warnings:
        disk.replace_text(path, json.dumps([warning._asdict() for warning in warnings], indent=1) + "\n")
        return
    with disk.writing(path):
        path.unlink(missing_ok=True)


def read_warnings(path: Path) -> list[RunWarning]:
    """Return the warnings in a file that write_warnings() wrote; none if there is no file."""
    try:
        return [RunWarning(entry["name"], entry["message"]) for entry in json.loads(path.read_text())]
    except FileNotFoundError:
        return []
    except (OSError, ValueError, TypeError, KeyError) as error:
        raise InputError(f"{path} is not as dist2shoc wrote it ({error}). Mend it or move it away.") from None
