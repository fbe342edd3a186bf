"""Shows a run's messages and progress, from rank 0 only: a bar on a terminal, plain lines in a batch job."""

import contextlib
import copy
import math
import os
import sys
import time
from collections.abc import Callable, Iterator

import psutil

from ..errors import InputError, suggestion
from ..formatting import duration_text
from ..parallel import launcher

MODES = ("auto", "bar", "lines", "none")
FIRST_LINE_SECONDS = 1.0  # a shorter task prints no progress
# The gap between lines is a fraction of the time so far, within limits, so that a week's log stays short.
LINE_GAP_FRACTION = 0.25
MIN_LINE_SECONDS, MAX_LINE_SECONDS = 5.0, 300.0
REDRAW_SECONDS = 0.2  # redrawing the bar more often would slow the run
MAX_ESTIMATE_SECONDS = 1e9  # a longer estimate of the time left means nothing, and is not shown
DEFAULT_WIDTH = 80  # columns
MAX_LAUNCHER_DEPTH = 3  # parent processes to search: a shell or a wrapper may stand between launcher and rank
_LAUNCHERS = ("mpiexec", "mpirun", "orterun", "prterun", "prte")

Update = Callable[[float, str], None]  # takes the fraction done, and a status text


def _terminal_width() -> int:
    """Return the width in columns of the terminal that shows the output, or 0 if there is none."""
    with contextlib.suppress(psutil.Error, OSError):
        # An MPI launcher gives each rank a pipe or a terminal of its own, so look at the launcher's output instead.
        parents = [] if launcher.local_rank() is None else psutil.Process().parents()
        for parent in parents[:MAX_LAUNCHER_DEPTH]:
            if parent.name().startswith(_LAUNCHERS):
                target = os.readlink(f"/proc/{parent.pid}/fd/1")
                if not target.startswith(("/dev/pts/", "/dev/tty")):
                    return 0
                with open(os.open(target, os.O_WRONLY | os.O_NOCTTY), "w") as terminal:
                    return os.get_terminal_size(terminal.fileno()).columns or DEFAULT_WIDTH
        if sys.stdout.isatty():
            return os.get_terminal_size(sys.stdout.fileno()).columns or DEFAULT_WIDTH
    return 0


def _with_time_left(began: float, fraction: float, status: str) -> str:
    """Return the status of a task, with an estimate of the time that it still needs if there is one."""
    seconds_left = (time.monotonic() - began) * (1 - fraction) / fraction if fraction > 0 else math.inf
    return f"{status}, {duration_text(seconds_left)} left" if seconds_left < MAX_ESTIMATE_SECONDS else status


class Reporter:
    """Prints messages and progress in one of the MODES. It is silent on all ranks but rank 0."""

    def __init__(self, mode: str, is_root: bool) -> None:
        if mode not in MODES:
            raise InputError(f"unknown value {mode!r}. {suggestion(str(mode), MODES)}", "progress")
        self._mode = mode if is_root else "none"
        self._shows_messages = True
        self._show_set_up = self._lines("")
        self._width = _terminal_width() if self._mode in ("auto", "bar") else 0
        if self._mode == "auto":
            self._mode = "bar" if self._width else "lines"

    def say(self, text: str) -> None:
        """Print a message, unless this reporter is silent or shows only progress."""
        if self._shows_messages:
            self._print(text)

    def progress_only(self) -> "Reporter":
        """Return a reporter like this one, which prints no messages."""
        quiet = copy.copy(self)
        quiet._shows_messages = False
        return quiet

    def _print(self, text: str) -> None:
        if self._mode != "none":
            with contextlib.suppress(OSError):  # a full disk or a closed pipe under the log must not end the run
                print(text, flush=True)

    @contextlib.contextmanager
    def task(self, name: str) -> Iterator[Update]:
        """Show the progress of a named task within the block. Yield the function that updates it."""
        began = time.monotonic()
        if self._mode == "bar":
            with self._bar(name) as show:
                yield lambda fraction, status: show(fraction, _with_time_left(began, fraction, status))
        else:
            yield self._lines(name)

    def show_set_up(self, name: str, fraction: float) -> None:
        """Show how far the set-up of a named field has come, if it is slow. A fraction of 0 begins a new one."""
        if not fraction:
            self._show_set_up = self._lines("setting up")
        self._show_set_up(fraction, name)

    def _lines(self, name: str) -> Update:
        """Return a function that prints the progress of a task that begins now, in lines at growing intervals."""
        began = time.monotonic()
        next_line = began + FIRST_LINE_SECONDS

        def print_line(fraction: float, status: str) -> None:
            nonlocal next_line
            now = time.monotonic()
            if now >= next_line:
                next_line = now + min(max((now - began) * LINE_GAP_FRACTION, MIN_LINE_SECONDS), MAX_LINE_SECONDS)
                self._print(f"{name} {fraction:4.0%}: {_with_time_left(began, fraction, status)}")

        return print_line

    @contextlib.contextmanager
    def _bar(self, name: str) -> Iterator[Update]:
        """Draw a progress bar within the block. Yield the function that updates it."""
        from rich.console import Console
        from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn

        console = Console(force_terminal=True, width=self._width or DEFAULT_WIDTH)
        columns = (
            TextColumn(name),
            BarColumn(None),
            TaskProgressColumn(),
            TextColumn("{task.description}", markup=False),
        )
        # No refresh thread: it would compete with the time loop for the interpreter.
        with Progress(*columns, console=console, auto_refresh=False) as bar:
            task = bar.add_task("", total=1.0)
            last_drawn = 0.0

            def show(fraction: float, status: str) -> None:
                nonlocal last_drawn
                bar.update(task, completed=fraction, description=status)
                if time.monotonic() - last_drawn > REDRAW_SECONDS:
                    bar.refresh()
                    last_drawn = time.monotonic()

            yield show
