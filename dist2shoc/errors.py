"""The failures that users are meant to see, each with its exit status."""

import difflib
from collections.abc import Iterable


class Dist2shocError(Exception):
    """The base class of expected failures, which are raised on all ranks together.

    The command line shows one as a single message, with no traceback.

    Attributes
    ----------
    status : int
        The command line's exit status: 1, unless a subclass has another.
    """

    status = 1


class InputError(Dist2shocError, ValueError):
    """The input is invalid, or this environment cannot run it. The exit status is 2.

    Parameters
    ----------
    message : str
        What is wrong. It is kept as an attribute.
    key : str, optional
        The case key at fault, such as ``"grid.shape"``. It is kept as an attribute, and printed before the message.
    """

    status = 2

    def __init__(self, message: str, key: str = "") -> None:
        super().__init__(message, key)
        self.message = message
        self.key = key

    def __str__(self) -> str:
        return f"{self.key}: {self.message}" if self.key else self.message


class BlowUp(Dist2shocError):
    """The solution grew without bound, or collapsed to the scale of the grid. The exit status is 3."""

    status = 3


class NotConverged(Dist2shocError):
    """The ground-state search reached `max_iterations`, or stalled, short of its tolerance. The exit status is 1."""


class Stopped(Dist2shocError):
    """A signal or the wall time ended the run early, after a checkpoint to resume from. The exit status is 75."""

    status = 75


class Stalled(Dist2shocError):
    """A host or a network link failed. This ends the process with status 76, so a script never sees it raised."""

    status = 76


def suggestion(word: str, choices: Iterable[str]) -> str:
    """Return a sentence that suggests the choice nearest to a misspelt word, or else lists all the choices."""
    valid = list(choices)
    nearest = difflib.get_close_matches(word.lower(), valid, n=1, cutoff=0.5)
    return f"Did you mean '{nearest[0]}'?" if nearest else f"Choose from: {', '.join(valid)}."
