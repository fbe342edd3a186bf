"""The launcher: what its environment says before MPI starts, and starting it ourselves."""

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


def _first(names: tuple[str, ...]) -> tuple[str, int] | None:
    return next(((name, int(os.environ[name])) for name in names if os.environ.get(name, "").isdigit()), None)


def is_mpirun() -> bool:
    """Rather than srun, or no launcher."""
    return _first(_LOCAL_RANK[:-1]) is not None


def leave_interactive_step() -> None:
    """What is typed into `srun --pty bash` inherits the variables of that step, but runs alone."""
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
    found = _first(_LOCAL_RANK)
    return found[1] if found else None


def launched_rank() -> int:
    found = _first(_RANK)
    return found[1] if found and launched_size() > 1 else 0


def launched_size() -> int:
    found = _first(_SIZE)
    return found[1] if found else 1


def refuse_mismatch(world_size: int, library: str) -> None:
    """With the wrong launcher each process is rank 0 of 1, and all would write the same files."""
    found = _first(_SIZE)
    if world_size == 1 and found and found[1] > 1:
        raise InputError(
            f"the launcher started {found[1]} processes ({found[0]}), but each is rank 0 of 1 (MPI library: "
            f"{library}). Use the mpirun that belongs to that library, or the matching `srun --mpi=...`. "
            "On a cluster, install without the `local` extra: its MPICH hides the site's MPI."
        )


def default_command() -> str:
    """The launcher beside this Python, where the `local` extra puts it; else the one on PATH."""
    beside = Path(sys.executable).with_name("mpirun")
    return f"{shlex.quote(str(beside)) if beside.exists() else 'mpirun'} -n {{ranks}}"


def launch(command: str, ranks: int, arguments: Sequence[str]) -> int:
    """Runs `dist2shoc ARGUMENTS` on so many ranks and returns its status. No shell is involved."""
    if "{ranks}" not in command:
        raise InputError(f"the launcher needs {{ranks}} in it, as in 'mpirun -n {{ranks}}'; got {command!r}")
    try:
        words = [word.replace("{ranks}", str(ranks)) for word in shlex.split(command)]
        environment = {
            LAUNCHED_BY_US: "1",
            "OMPI_MCA_rmaps_base_oversubscribe": "1",
            "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
        }
        full = [*words, sys.executable, "-m", "dist2shoc", *arguments]
        return subprocess.run(full, env=environment | dict(os.environ), stdin=subprocess.DEVNULL).returncode
    except (OSError, ValueError) as error:
        raise InputError(f"cannot start the launcher {command!r}: {error}. Name one with --launcher.") from None
