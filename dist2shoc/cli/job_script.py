"""`dist2shoc job-script`: write the Slurm job for a run, an ensemble or a sweep."""

import shlex
import sysconfig
from collections.abc import Sequence
from importlib import resources

import click

from ..errors import InputError
from ..simulation.wall_clock import parse_walltime
from . import options, run, sweep

_COMMANDS = {"run": run.command, "sweep": sweep.command}
_DIRECTIVES = ("job-name=dist2shoc", "signal=USR1@300", "requeue", "open-mode=append")


@click.command("job-script", context_settings={"ignore_unknown_options": True})
@click.option("--ranks", type=options.COUNT, help="Ask Slurm for this many ranks.")
@click.option("--gpus-per-node", type=options.COUNT, help="Run on GPUs, with this many, and as many ranks, on a node.")
@click.option("--time", "limit", default="12:00:00", show_default=True, metavar="HH:MM:SS", help="Of each requeue.")
@click.argument("arguments", nargs=-1, type=click.UNPROCESSED, metavar="[run|sweep] [CASE [OPTIONS]]")
def command(ranks: int | None, gpus_per_node: int | None, limit: str, arguments: tuple[str, ...]) -> None:
    """Print a Slurm job that runs or sweeps CASE, and requeues itself until that ends.

    With no CASE, print only the shell functions that all batch scripts share.
    """
    shared = (resources.files(__package__) / "job.sh").read_text()
    if not arguments:
        click.echo(shared, nl=False)
        return
    name, line = _checked(arguments)
    parse_walltime(limit)
    directives = [*_DIRECTIVES, f"time={limit.strip()}", *([f"ntasks={ranks}"] if ranks else [])]
    if gpus_per_node:  # by node: binding one to each task would cut off CUDA's copies between them
        directives += [f"ntasks-per-node={gpus_per_node}", f"gres=gpu:{gpus_per_node}"]
        line = ["--backend", "cuda", *line]
    lines = ["#!/bin/bash", *(f"#SBATCH --{directive}" for directive in directives), "set -e"]
    lines += [
        "# Load your modules here, or in a site.sh in the folder that the job is submitted from.",
        f'slurm_dir=. PATH="$PATH":{shlex.quote(sysconfig.get_path("scripts"))}',
        shared,
        shlex.join(["to_the_end", name, *line]),
    ]
    click.echo("\n".join(lines))


def _checked(arguments: Sequence[str]) -> tuple[str, list[str]]:
    """Return the command and its arguments, once it has accepted them. With --vary it is `sweep` by default."""
    name, line = arguments[0], list(arguments[1:])
    if name not in _COMMANDS:
        name, line = (
            "sweep" if any(word.partition("=")[0] == "--vary" for word in arguments) else "run",
            list(arguments),
        )
    if _COMMANDS[name].make_context(f"dist2shoc {name}", list(line)).params["overwrite"]:
        raise InputError("a job resumes each time that it is requeued, so it cannot take --overwrite")
    return name, line
