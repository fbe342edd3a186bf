"""Tests that every rank sees what the others write to a folder."""

import contextlib
import os
import secrets
from pathlib import Path

from ..errors import InputError
from ..parallel.world import World
from . import disk

TOKEN_BYTES = 8


def require_shared(world: World, folder: Path) -> None:
    """Collective. Each rank writes a token into one file, as it would its part of a checkpoint, and all read them."""
    if world.size == 1:
        return
    path, token = world.broadcast((disk.aside(folder / "sharing"), secrets.token_bytes(TOKEN_BYTES - 1) + b"!"))

    def create() -> None:
        with disk.writing(folder):
            path.write_bytes(bytes(TOKEN_BYTES * world.size))
            disk.flush(path)

    try:
        world.on_root(create)
        with world.fail_together(), disk.writing(folder):
            is_there = path.exists()
            if is_there:
                with path.open("r+b", buffering=0) as stream:
                    os.pwrite(stream.fileno(), token, TOKEN_BYTES * world.rank)
                    os.fsync(stream.fileno())
        _refuse(world, folder, [] if is_there else [world.rank], f"cannot see the files of {world.hosts[0]}")
        with world.fail_together(), disk.writing(folder):
            found = path.read_bytes()
        lost = [rank for rank in range(world.size) if not found.startswith(token, TOKEN_BYTES * rank)]
        # A host that is cut off misses everyone else, so rank 0 is asked first.
        _refuse(world, folder, lost * world.is_root, f"wrote to it, but {world.hosts[0]} does not see that")
        _refuse(world, folder, [world.rank] * bool(lost), "cannot see what the others wrote")
    finally:
        with contextlib.suppress(OSError):
            path.unlink()


def _refuse(world: World, folder: Path, ranks: list[int], fault: str) -> None:
    if world.maximum(bool(ranks))[0]:
        hosts = list(dict.fromkeys(world.hosts[rank] for found in world.gather_all(ranks) for rank in found))
        named = ", ".join(hosts[:5]) + f" and {len(hosts) - 5} more" * (len(hosts) > 5)
        raise InputError(f"{folder} is not shared between the hosts: {named} {fault}. Use a folder that all share.")
