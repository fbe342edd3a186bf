"""What a run tells its user, from rank 0 only: a bar on a terminal, plain lines in a batch job."""

import contextlib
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
LINE_SECONDS = (5.0, 300.0)  # the gap between lines grows, so that a week's log stays short
_LAUNCHERS = ("mpiexec", "mpirun", "orterun", "prterun", "prte")

Update = Callable[[float, str], None]  # the share done, and a status


def _terminal_width() -> int:
    """0 unless a person is watching. A launcher puts a pipe or a terminal of its own in between, so ask it."""
    with contextlib.suppress(psutil.Error, OSError):
        for parent in psutil.Process().parents()[:3] if launcher.local_rank() is not None else ():
            if parent.name().startswith(_LAUNCHERS):
                target = os.readlink(f"/proc/{parent.pid}/fd/1")
                if not target.startswith(("/dev/pts/", "/dev/tty")):
                    return 0
                with open(os.open(target, os.O_WRONLY | os.O_NOCTTY), "w") as terminal:
                    return os.get_terminal_size(terminal.fileno()).columns or 80
        if sys.stdout.isatty():
            return os.get_terminal_size(sys.stdout.fileno()).columns or 80
    return 0


class Reporter:
    def __init__(self, mode: str, is_root: bool) -> None:
        if mode not in MODES:
            raise InputError(f"unknown value {mode!r}. {suggestion(str(mode), MODES)}", "progress")
        self._mode = mode if is_root else "none"
        self._width = _terminal_width() if self._mode in ("auto", "bar") else 0
        if self._mode == "auto":
            self._mode = "bar" if self._width else "lines"

    def say(self, text: str) -> None:
        if self._mode != "none":
            with contextlib.suppress(OSError):  # a full disk or a closed pipe under the log must not end the run
                print(text, flush=True)

    @contextlib.contextmanager
    def task(self, name: str) -> Iterator[Update]:
        began = time.monotonic()

        def with_time_left(share: float, status: str) -> str:
            left = (time.monotonic() - began) * (1 - share) / share if share > 0 else math.inf
            return f"{status}, {duration_text(left)} left" if left < 1e9 else status

        if self._mode == "bar":
            with self._bar(name) as show:
                yield lambda share, status: show(share, with_time_left(share, status))
            return
        next_line = began + 1.0

        def print_line(share: float, status: str) -> None:
            nonlocal next_line
            if (now := time.monotonic()) >= next_line:
                next_line = now + min(max((now - began) / 4, LINE_SECONDS[0]), LINE_SECONDS[1])
                self.say(f"{name} {share:4.0%}: {with_time_left(share, status)}")

        yield print_line

    @contextlib.contextmanager
    def _bar(self, name: str) -> Iterator[Update]:
        from rich.console import Console
        from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn

        console = Console(force_terminal=True, width=self._width or 80)
        columns = (
            TextColumn(name),
            BarColumn(None),
            TaskProgressColumn(),
            TextColumn("{task.description}", markup=False),
        )
        # No refresh thread: it would take turns with the time loop.
        with Progress(*columns, console=console, auto_refresh=False) as bar:
            task, drawn = bar.add_task("", total=1.0), 0.0

            def show(share: float, status: str) -> None:
                nonlocal drawn
                bar.update(task, completed=share, description=status)
                if time.monotonic() - drawn > 0.2:
                    bar.refresh()
                    drawn = time.monotonic()

            yield show
