"""The entry point: it finds the command, and turns each failure into one message and an exit status."""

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
    *("run", "sweep", "check", "converge", "example", "doctor", "plot", "export", "vortices", "spectrum"),
    *("verify", "bench", "scaling", "gather", "compactness", "project", "job-script"),
)
# Under a launcher these do their work on rank 0, and never start MPI.
SERIAL_COMMANDS = ("check", "example", "plot", "export", "vortices", "gather", "job-script")
PATIENCE = 5.0  # seconds that a failing rank waits to learn whether the others fail with it
MAX_CAUSE_CHARACTERS = 300  # MPI's error stacks are long, and their end names the cause


class _LazyGroup(click.Group):
    """A command group that imports only the command asked for, since thousands of ranks may share one disk."""

    def list_commands(self, context: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, context: click.Context, name: str) -> click.Command:
        if name not in COMMANDS:
            raise InputError(f"unknown command {name!r}. {suggestion(name, COMMANDS)}")
        return importlib.import_module(f".{name.replace('-', '_')}", __package__).command


@click.group(cls=_LazyGroup, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(VERSION, prog_name="dist2shoc")
def _group() -> None:
    """Solve the nonlinear Schrödinger / Gross-Pitaevskii equation, alone or under mpirun or srun.

    Exit status: 0 finished; 2 bad input or environment; 3 blow-up; 75 stopped early with a checkpoint;
    76 a host or link failed; 1 other.
    """


def main() -> NoReturn:
    """Run the command that sys.argv names, and exit with its status."""
    arguments = sys.argv[1:] or ["--help"]
    launcher.leave_interactive_step()
    if arguments[0] in ("run", "sweep", "converge"):
        signals.catch()  # before the slow imports
    is_serial = arguments[0] in (*SERIAL_COMMANDS, "--version") or {"-h", "--help"} & set(arguments)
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
        command_path = error.ctx.command_path if error.ctx else "dist2shoc"
        _fail(InputError(f"{error.format_message()} See `{command_path} --help`."))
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
            cause = " ".join(str(error).split())[-MAX_CAUSE_CHARACTERS:]
            print(
                f"dist2shoc: error: {who} lost contact with another: {cause}. Continue with --resume.", file=sys.stderr
            )
            abort(Stalled.status)
        traceback.print_exc()
        abort(1)
    signals.ignore()
    sys.exit(status or 0)


def _fail(error: Dist2shocError) -> NoReturn:
    """Print an error once, however many ranks raised it, and exit with its status.

    If only some ranks failed, abort the whole job: the others would wait for them for ever.
    """
    from ..parallel.world import abort, world_if_started

    signals.ignore()
    world = world_if_started()
    message = f"dist2shoc: {error}" if isinstance(error, Stopped) else f"dist2shoc: error: {error}"
    if world and not world.all_failed(PATIENCE):
        print(f"{message} (on rank {world.rank})", file=sys.stderr)
        abort(error.status)
    if (world.rank if world else launcher.launched_rank()) == 0:
        print(message, file=sys.stderr, flush=True)
    elif not world:
        time.sleep(1)  # give rank 0 time to print: a launcher may kill it as soon as another rank exits
    if world:
        world.barrier()
    sys.exit(error.status)
