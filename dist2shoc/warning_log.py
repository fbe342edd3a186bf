"""Where a run's warnings go."""

import logging

log = logging.getLogger("dist2shoc")


class WarningLog:
    """Passes warnings to the `dist2shoc` logger. Every rank finds the same ones, so only one rank shows them."""

    def __init__(self, is_shown: bool) -> None:
        self._is_shown = is_shown

    def warn(self, text: str) -> None:
        """Show a warning, unless it is empty."""
        if text and self._is_shown:
            log.warning(text)
