"""A run's warnings: each has a name, is shown when it is found, and is kept."""

import logging
import sys
from collections.abc import Collection, Iterable
from typing import NamedTuple

log = logging.getLogger("dist2shoc")

MAX_KEPT_OF_A_NAME = 10  # a script that calls run() in a loop could otherwise fill its checkpoints with them


class RunWarning(NamedTuple):
    """A doubt about a result.

    Attributes
    ----------
    name : str
        Its kind, such as "grid" or "box". `Checks.ignore` takes these names.
    message : str
        What was found, and what to do.
    """

    name: str
    message: str

    def __str__(self) -> str:
        return f"[{self.name}] {self.message}"


class WarningLog:
    """Keeps the warnings whose names are not `ignored`. Every rank finds the same ones, so only one rank shows them."""

    def __init__(self, is_shown: bool, ignored: Collection[str] = ()) -> None:
        self.given: list[RunWarning] = []
        self.ignored = ignored
        self._is_shown = is_shown

    def warn(self, name: str, text: str) -> None:
        """Pass a new warning to the `dist2shoc` logger, and keep it. An empty text is no warning."""
        warning = RunWarning(name, text)
        if text and self._keep(warning) and self._is_shown:
            log.warning(str(warning))

    def restore(self, warnings: Iterable[RunWarning]) -> None:
        """Keep the warnings of the run that is being resumed, without showing them."""
        since, self.given = self.given, []
        for warning in [*warnings, *since]:
            self._keep(warning)

    def wants(self, name: str) -> bool:
        """Return whether a warning of this name would be news: it is not ignored, and none has been given."""
        return name not in self.ignored and all(warning.name != name for warning in self.given)

    def repeat(self) -> None:
        """Print all warnings again, since one line in a long log is easily missed."""
        if self.given and self._is_shown and log.isEnabledFor(logging.WARNING):
            heading = "1 warning" if len(self.given) == 1 else f"{len(self.given)} warnings"
            print(f"dist2shoc: this run has {heading}:", *self.given, sep="\n  ", file=sys.stderr, flush=True)

    def _keep(self, warning: RunWarning) -> bool:
        """Add a warning to the list unless it is ignored or known, and return whether it is to be shown."""
        if warning.name in self.ignored or warning in self.given:
            return False
        if sum(known.name == warning.name for known in self.given) < MAX_KEPT_OF_A_NAME:
            self.given.append(warning)
        return True
