"""Rivals as processes that stay ready and take turns, so that a noisy spell falls on all."""

import argparse
import contextlib
import json
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any


def worker_options() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser()
    parser.add_argument("--shape", type=int, nargs="+", required=True)
    parser.add_argument("--dt", type=float, required=True)
    parser.add_argument("--steps", type=int, required=True)
    return parser


def serve(comm: Any, turn: Callable[[], dict[str, Any]]) -> None:
    """A worker's side: one turn for each line of input. Between turns all its ranks sleep."""
    is_root = comm is None or comm.rank == 0
    if is_root:
        print("ready", flush=True)
    while True:
        goes_on = is_root and sys.stdin.readline().strip() == "go"
        if comm is not None:
            woken = comm.Ibarrier()
            while not woken.Test():
                time.sleep(0.001)
            goes_on = comm.bcast(goes_on)
        if not goes_on:
            return
        result = turn()
        if is_root:
            print(json.dumps(result), flush=True)


@contextlib.contextmanager
def _worker(line: Sequence[object], variables: Mapping[str, str]) -> Iterator[Callable[[], dict[str, Any]]]:
    environment = dict(os.environ, OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1") | dict(variables)
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(list(map(str, line)), env=environment, **pipes) as process:

        def turn() -> dict[str, Any]:
            print("go", file=process.stdin, flush=True)
            return json.loads(process.stdout.readline())

        if "ready\n" not in iter(process.stdout.readline, ""):
            sys.exit(f"a worker failed: {line}")
        yield turn
        print("stop", file=process.stdin, flush=True)


def take_turns(
    rivals: Mapping[str, tuple[Sequence[object], Mapping[str, str]]], rounds: int
) -> dict[str, list[dict[str, Any]]]:
    """Each rival is a command and its environment. They start one by one, so that each tunes itself in peace."""
    with contextlib.ExitStack() as stack:
        turns = {name: stack.enter_context(_worker(*rival)) for name, rival in rivals.items()}
        results = [{name: turn() for name, turn in turns.items()} for _ in range(rounds)]
    return {name: [result[name] for result in results] for name in rivals}
