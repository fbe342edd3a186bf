"""Tests that every rank sees what the others write to a folder."""

import contextlib
import itertools
import os
import secrets
from pathlib import Path

from ..errors import InputError
from ..parallel.world import World
from . import disk

TOKEN_BYTES = 8
MAX_NAMED_HOSTS = 5  # in a message


def require_shared(world: World, folder: Path) -> None:
    """Raise InputError unless all ranks share the folder. All ranks must call it.

    Each rank writes a token into one file, as it would its part of a checkpoint, and then reads all the tokens.
    """
    if world.size == 1:
        return
    token = secrets.token_bytes(TOKEN_BYTES - 1) + b"!"  # never all zeros, as the new file is
    path, token = world.broadcast((disk.temporary_path(folder / "sharing"), token))
    root_host = world.hosts[0]

    def create() -> None:
        with disk.writing(folder):
            path.write_bytes(bytes(TOKEN_BYTES * world.size))
            disk.flush(path)

    try:
        world.on_root(create)
        with world.fail_together(), disk.writing(folder):
            is_visible = path.exists()
            if is_visible:
                with path.open("r+b", buffering=0) as stream:
                    os.pwrite(stream.fileno(), token, TOKEN_BYTES * world.rank)
                    os.fsync(stream.fileno())
        _raise_if_any_failed(world, folder, [] if is_visible else [world.rank], f"cannot see the files of {root_host}")
        with world.fail_together(), disk.writing(folder):
            contents = path.read_bytes()
        lost = [rank for rank in range(world.size) if not contents.startswith(token, TOKEN_BYTES * rank)]
        # A host that is cut off misses everyone else, so rank 0 is asked first.
        lost_to_root = lost if world.is_root else []
        _raise_if_any_failed(world, folder, lost_to_root, f"wrote to it, but {root_host} does not see that")
        _raise_if_any_failed(world, folder, [world.rank] if lost else [], "cannot see what the others wrote")
    finally:
        with contextlib.suppress(OSError):
            path.unlink()


def _raise_if_any_failed(world: World, folder: Path, ranks: list[int], fault: str) -> None:
    """Raise InputError, naming the hosts, if any rank passes a list of failed `ranks`. All ranks must call it."""
    if world.maximum(bool(ranks))[0]:
        failed_ranks = itertools.chain.from_iterable(world.gather_all(ranks))
        hosts = list(dict.fromkeys(world.hosts[rank] for rank in failed_ranks))
        named = ", ".join(hosts[:MAX_NAMED_HOSTS])
        if len(hosts) > MAX_NAMED_HOSTS:
            named += f" and {len(hosts) - MAX_NAMED_HOSTS} more"
        raise InputError(f"{folder} is not shared between the hosts: {named} {fault}. Use a folder that all share.")
