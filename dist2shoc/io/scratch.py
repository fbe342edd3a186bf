"""Folders and arrays that last only as long as the work that needs them."""

import contextlib
import math
import os
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import numpy.typing as npt

from ..parallel.world import World
from . import disk

MAX_BYTES_IN_MEMORY = 1 << 26


@contextlib.contextmanager
def folder_or_scratch(world: World, out: str | os.PathLike[str] | None) -> Iterator[Path]:
    """Yield `out`, or else a folder that is deleted afterwards. Between hosts only the working folder may be shared."""
    if out is not None:
        yield Path(out)
        return

    def make() -> str:
        with disk.writing(Path.cwd()):
            return tempfile.mkdtemp(prefix=".dist2shoc-", dir=Path.cwd() if len(set(world.hosts)) > 1 else None)

    folder = Path(world.on_root(make))
    try:
        yield folder
    finally:
        if world.is_root:
            shutil.rmtree(folder, ignore_errors=True)


def scratch_array(shape: tuple[int, ...], dtype: npt.DTypeLike, folder: Path) -> np.ndarray:
    """Return an array of zeros. A large one lies in a nameless file in this folder, and so takes no memory for good."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size <= MAX_BYTES_IN_MEMORY:
        return np.zeros(shape, dtype)
    with disk.writing(folder), tempfile.TemporaryFile(dir=folder) as file:
        disk.reserve(folder / "scratch", file.fileno(), size)  # a full disk would otherwise kill the process later
        return np.memmap(file, dtype, "w+", shape=shape)
