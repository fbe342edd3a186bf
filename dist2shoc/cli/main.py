"""Finds the command, and turns each failure into one message and an exit status."""

import importlib
import logging
import os
import socket
import sys
import time
import traceback
from typing import NoReturn

import click

from .. import signals
from ..errors import Dist2shocError, InputError, Stalled, Stopped, suggestion
from ..parallel import launcher, watchdog
from ..version import VERSION

COMMANDS = (
    *("run", "check", "example", "doctor", "plot", "export", "vortices", "spectrum"),
    *("verify", "bench", "scaling", "gather", "compactness", "project", "job-script"),
)
# Under a launcher these do their work on rank 0, and never start MPI.
SERIAL = ("check", "example", "plot", "export", "vortices", "gather", "job-script")
PATIENCE = 5.0  # seconds that a failing rank waits to learn whether the others fail with it


class _Commands(click.Group):
    """Imports only the command that is asked for: thousands of ranks may share one disk."""

    def list_commands(self, context: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, context: click.Context, name: str) -> click.Command:
        if name not in COMMANDS:
            raise InputError(f"unknown command {name!r}. {suggestion(name, COMMANDS)}")
        return importlib.import_module(f".{name.replace('-', '_')}", __package__).command


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(VERSION, prog_name="dist2shoc")
def _group() -> None:
    """Solves the nonlinear Schrödinger / Gross-Pitaevskii equation, alone or under mpirun or srun.

    Exit status: 0 finished; 2 bad input or environment; 3 blow-up; 75 stopped early with a checkpoint;
    76 a host or link failed; 1 other.
    """


def main() -> NoReturn:
    arguments = sys.argv[1:] or ["--help"]
    launcher.leave_interactive_step()
    if arguments[0] == "run":
        signals.catch()  # before the slow imports
    is_serial = arguments[0] in (*SERIAL, "--version") or {"-h", "--help"} & set(arguments)
    if is_serial and launcher.launched_rank():
        sys.exit(0)
    if not is_serial and launcher.launched_size() > 1:
        watchdog.watch(watchdog.DEFAULT_SECONDS, launcher.launched_rank(), socket.gethostname())
    # Nothing here needs BLAS threads, and starting one per core in every rank is slow.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    logging.basicConfig(format="dist2shoc: warning: %(message)s")
    try:
        status = _group.main(arguments, "dist2shoc", standalone_mode=False)
    except click.UsageError as error:
        _fail(
            InputError(f"{error.format_message()} See `{error.ctx.command_path if error.ctx else 'dist2shoc'} --help`.")
        )
    except Dist2shocError as error:
        _fail(error)
    except MemoryError as error:
        _fail(InputError(f"out of memory: {error}"))
    except click.Abort:
        _fail(Dist2shocError("interrupted"))
    except Exception as error:
        from ..parallel.world import abort, is_lost_contact

        if is_lost_contact(error):
            who = f"rank {launcher.launched_rank()} on {socket.gethostname()}"
            cause = " ".join(str(error).split())[-300:]
            print(
                f"dist2shoc: error: {who} lost contact with another: {cause}. Continue with --resume.", file=sys.stderr
            )
            abort(Stalled.status)
        traceback.print_exc()
        abort(1)
    signals.ignore()
    sys.exit(status or 0)


def _fail(error: Dist2shocError) -> NoReturn:
    from ..parallel.world import abort, started

    signals.ignore()
    world, message = started(), f"dist2shoc: {'' if isinstance(error, Stopped) else 'error: '}{error}"
    if world and not world.all_failed(PATIENCE):
        print(f"{message} (on rank {world.rank})", file=sys.stderr)
        abort(error.status)
    if (world.rank if world else launcher.launched_rank()) == 0:
        print(message, file=sys.stderr, flush=True)
    elif not world:
        time.sleep(1)  # a launcher may kill rank 0, unheard, as soon as another has failed
    if world:
        world.barrier()
    sys.exit(error.status)
