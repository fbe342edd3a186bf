"""Reads what mpirun or srun has put in the environment before MPI starts, and launches runs on several ranks."""

import contextlib
import os
import shlex
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

from ..errors import InputError

# Slurm's come last: under mpirun every rank of a node inherits the same ones.
_LOCAL_RANK = (
    "OMPI_COMM_WORLD_LOCAL_RANK",
    "MPI_LOCALRANKID",
    "MV2_COMM_WORLD_LOCAL_RANK",
    "PALS_LOCAL_RANKID",
    "SLURM_LOCALID",
)
LAUNCHED_BY_US = "DIST2SHOC_LAUNCHED"
_RANK = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "SLURM_PROCID")
_SIZE = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")


def _first_set(names: tuple[str, ...]) -> tuple[str, int] | None:
    """Return the name and value of the first of these environment variables that holds a whole number."""
    for name in names:
        if os.environ.get(name, "").isdigit():
            return name, int(os.environ[name])
    return None


def is_mpirun() -> bool:
    """Return whether mpirun started this process, rather than srun or no launcher."""
    return _first_set(_LOCAL_RANK[:-1]) is not None


def leave_interactive_step() -> None:
    """Drop the launcher's variables if they were only inherited from `srun --pty bash`, so that MPI starts alone."""
    task = os.environ.get("SLURM_TASK_PID", "")
    if "SLURM_PTY_PORT" not in os.environ or is_mpirun() or task == str(os.getpid()):
        return
    with contextlib.suppress(OSError):  # a task of a step that was started from such a shell has no terminal
        if not os.readlink(f"/proc/{task}/fd/0").startswith("/dev/pts"):
            return
    for name in list(os.environ):
        if name.startswith(("PMI_", "PMIX_", "SLURM_STEP", "SLURM_PROCID", "SLURM_LOCALID")):
            del os.environ[name]


def local_rank() -> int | None:
    """Return this process's number among those on its host, if the launcher says."""
    variable = _first_set(_LOCAL_RANK)
    return variable[1] if variable else None


def launched_rank() -> int:
    """Return this process's rank according to the launcher, or 0 if there is none."""
    variable = _first_set(_RANK)
    return variable[1] if variable and launched_size() > 1 else 0


def launched_size() -> int:
    """Return the number of processes that the launcher started, or 1 if there is no launcher."""
    variable = _first_set(_SIZE)
    return variable[1] if variable else 1


def refuse_mismatch(world_size: int, library: str) -> None:
    """Raise InputError if the launcher is another MPI library's: all processes would then write as rank 0 of 1."""
    variable = _first_set(_SIZE)
    if world_size == 1 and variable and variable[1] > 1:
        raise InputError(
            f"the launcher started {variable[1]} processes ({variable[0]}), but each is rank 0 of 1 (MPI library: "
            f"{library}). Use the mpirun that belongs to that library, or the matching `srun --mpi=...`. "
            "On a cluster, install without the `local` extra: its MPICH hides the site's MPI."
        )


def default_command() -> str:
    """Return the launch command: with the mpirun that the `local` extra installs, or else the one on PATH."""
    beside_python = Path(sys.executable).with_name("mpirun")
    return f"{shlex.quote(str(beside_python)) if beside_python.exists() else 'mpirun'} -n {{ranks}}"


def launch(command: str, ranks: int, arguments: Sequence[str]) -> int:
    """Run `dist2shoc ARGUMENTS` on `ranks` ranks, and return its exit status. No shell is involved."""
    if "{ranks}" not in command:
        raise InputError(f"the launcher needs {{ranks}} in it, as in 'mpirun -n {{ranks}}'; got {command!r}")
    try:
        words = [word.replace("{ranks}", str(ranks)) for word in shlex.split(command)]
        environment = {
            LAUNCHED_BY_US: "1",
            "OMPI_MCA_rmaps_base_oversubscribe": "1",
            "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
        }
        command_line = [*words, sys.executable, "-m", "dist2shoc", *arguments]
        return subprocess.run(command_line, env=environment | dict(os.environ), stdin=subprocess.DEVNULL).returncode
    except (OSError, ValueError) as error:
        raise InputError(f"cannot start the launcher {command!r}: {error}. Name one with --launcher.") from None
