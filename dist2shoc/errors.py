"""The failures that users are meant to see, each with its exit status."""

import difflib
from collections.abc import Iterable


class Dist2shocError(Exception):
    """An expected failure: shown as one message, with no traceback."""

    status = 1


class InputError(Dist2shocError, ValueError):
    """Bad input, or an environment that cannot run it. `key` is the case key at fault, if any."""

    status = 2

    def __init__(self, message: str, key: str = "") -> None:
        super().__init__(message, key)
        self.message = message
        self.key = key

    def __str__(self) -> str:
        return f"{self.key}: {self.message}" if self.key else self.message


class BlowUp(Dist2shocError):
    """The solution grew without bound."""

    status = 3


class NotConverged(Dist2shocError):
    """The ground state was not found."""


class Stopped(Dist2shocError):
    """A signal or the wall time ended the run early, after a checkpoint."""

    status = 75


class Stalled(Dist2shocError):
    """A host or a link failed. It ends the process, and so is never raised in a script."""

    status = 76


def suggestion(word: str, choices: Iterable[str]) -> str:
    """A sentence that names the nearest valid word, or else all of them."""
    valid = list(choices)
    nearest = difflib.get_close_matches(word.lower(), valid, n=1, cutoff=0.5)
    return f"Did you mean '{nearest[0]}'?" if nearest else f"Choose from: {', '.join(valid)}."
