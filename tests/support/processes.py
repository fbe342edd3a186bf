"""Starts Python and the `dist2shoc` command in other processes, alone or on several ranks."""

import os
import shlex
import subprocess
import sys
import time

import psutil

from dist2shoc.parallel import launcher


def python_line(*arguments, ranks=None):
    """Return the command line that runs Python with these arguments, under mpirun if `ranks` is given."""
    prefix = shlex.split(launcher.default_command().format(ranks=ranks)) if ranks else []
    return [*prefix, sys.executable, *map(str, arguments)]


def environment(**extra):
    """Return a child's environment. Left to inherit it, a child would get the variables that starting MPI here set."""
    crowded = ("OMPI_MCA_rmaps_base_oversubscribe", "OMPI_MCA_mpi_yield_when_idle", "MPIR_CVAR_ENABLE_HEAVY_YIELD")
    return dict(os.environ) | dict.fromkeys(crowded, "1") | {"CUDA_VISIBLE_DEVICES": ""} | extra


def start(*arguments, ranks=None, env=None, **options):
    """Start Python with these arguments and with its output piped, and return the process."""
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen(python_line(*arguments, ranks=ranks), env=environment(**env or {}), **pipes | options)


def finish(process, status=0, timeout=150):
    """Wait for a process, assert its exit status unless `status` is None, and return its output and status."""
    try:
        out, err = process.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        process.terminate()
        raise
    assert status is None or process.returncode == status, f"status {process.returncode}\n{out}\n{err}"
    return subprocess.CompletedProcess(process.args, process.returncode, out, err)


def command(*arguments, status=0, **options):
    """Run `dist2shoc` with these arguments to its end, and return its output and status."""
    return finish(start("-m", "dist2shoc", *arguments, **options), status)


def refusal(*arguments, status=2, **options):
    """Run `dist2shoc`, assert that it fails with one message and no traceback, and return its standard error."""
    text = command(*arguments, status=status, **options).stderr
    assert text.count("dist2shoc: error:") == 1 and "Traceback" not in text, text
    return text


def wait_for(condition, seconds=90, pause=0.01):
    """Call `condition` until its result is true, and return that result. Fail after `seconds`."""
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(pause)
    return result


def rank_processes(process):
    """Return the Python processes that a launcher has started, in the order of their ids."""

    def is_rank(child):
        try:
            return child.cmdline()[:1] == [sys.executable]
        except psutil.NoSuchProcess:
            return False

    children = psutil.Process(process.pid).children(recursive=True)
    return sorted(filter(is_rank, children), key=lambda child: child.pid)
