"""Writes one ordinary HDF5 file from all ranks at once, with serial or parallel h5py.

Rank 0 creates the file and reserves its space. Each rank then fills its own box: collectively through the mpio
driver, or else at its byte offsets. Both ways give the same file, which other hosts verify before it is renamed.
"""

import contextlib
import itertools
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..case.grid import AXES, Grid, chunks
from ..discretization import boxes
from ..discretization.boxes import Box
from ..errors import BlowUp, Dist2shocError, InputError
from ..parallel import watchdog
from ..parallel.patch import Patch, patch_of_rank
from ..parallel.world import World
from . import disk
from .background import Job, Phases
from .checksum import Checksum, contiguous_blocks
from .state_file import CHUNK_POINTS, Header, StateFile

Reader = Callable[[Box, int], np.ndarray]  # returns a component's values on a box of the patch's own indices
Pieces = Iterator[tuple[int, Box, np.ndarray]]  # a component, a box of the grid's indices, and the values there

# Space to reserve beyond the fields and coordinates: HDF5's own structures, and the case, which is stored twice.
METADATA_BYTES = 16 << 10
BYTES_PER_CASE_CHARACTER = 8


def has_parallel_hdf5() -> bool:
    """Return whether h5py was built with MPI."""
    return bool(h5py.get_config().mpi)


def hdf5_description() -> str:
    """Return a line that gives the versions of h5py and HDF5, and says how ranks write to one file."""
    mode = "serial: each rank writes its own bytes"
    if has_parallel_hdf5():
        mode = "parallel: collective writes through mpio"
    return f"h5py {h5py.__version__}, HDF5 {h5py.version.hdf5_version}, {mode}"


def state_bytes(grid: Grid, dtype: np.dtype, fields: int = 1) -> int:
    """Return the size in bytes of this many fields on the grid, plus its coordinates."""
    return fields * grid.points * dtype.itemsize + 8 * sum(grid.shape)


@dataclass(frozen=True)
class StateContents:
    """All that goes into a state file, as one rank has it."""

    grid: Grid
    patch: Patch
    header: Header
    dtype: np.dtype
    fields: Mapping[str, Reader]  # by dataset name
    components: Sequence[str] = ()

    @property
    def component_count(self) -> int:
        """The number of components, which is 1 for a single field."""
        return len(self.components) or 1


def state_write(
    world: World,
    path: Path,
    contents: StateContents,
    put_in_place: Callable[[Path, Path], None] = disk.rename,
    is_in_background: bool = False,
) -> Phases:
    """Return the phases that write a state file. All ranks must go through them.

    The file is written under a temporary name. Only when it is complete, finite and on the disk does
    `put_in_place(temporary, path)` replace `path`.
    """
    partial = world.broadcast(disk.temporary_path(path))
    checksums: dict[str, int] = {}

    def job(work: Callable[..., Any], *arguments: Any, is_for_root: bool = False) -> Job:
        def run() -> Any:
            with disk.writing(path):
                return work(partial, *arguments) if world.is_root or not is_for_root else None

        return run

    try:
        offsets = world.broadcast((yield job(_create_file, contents, is_for_root=True)))
        for name in contents.fields:
            checksum = Checksum(contents.grid.shape, contents.component_count)
            pieces = _pieces(contents, name, checksum)
            if has_parallel_hdf5() and world.size > 1 and not is_in_background:  # only the main thread may call MPI
                _write_collectively(world, partial, path, name, pieces)
            else:
                yield job(_write_at_offsets, offsets[name], contents.grid.shape, pieces)
            checksums[name] = checksum.total(world)
            expected = world.gather_all(checksum.crc)[world.partner_rank()]
            yield job(_verify_on_disk, path, world, offsets[name], contents, expected)
        yield job(_finish, path, checksums, put_in_place, is_for_root=True)
    except Dist2shocError:
        if world.is_root:
            with contextlib.suppress(OSError):
                partial.unlink()
        raise


def _finish(
    partial: Path, path: Path, checksums: Mapping[str, int], put_in_place: Callable[[Path, Path], None]
) -> None:
    """Store the checksums in a file whose fields are written, and put it in place."""
    # Through a Python stream, HDF5 lets other threads run while it waits for the disk.
    with partial.open("r+b") as stream, h5py.File(stream, "r+") as file:
        for name, crc in checksums.items():
            file[name].attrs.modify("crc32", crc)
    disk.flush(partial)
    StateFile(partial).close()  # opening it checks the header
    put_in_place(partial, path)


def _create_file(path: Path, contents: StateContents) -> dict[str, int]:
    """Create a state file with its header, coordinates and unfilled datasets. Return each dataset's byte offset."""
    grid, header, dtype, names, components = (
        contents.grid,
        contents.header,
        contents.dtype,
        contents.fields,
        contents.components,
    )
    size = state_bytes(grid, dtype, len(names) * contents.component_count)
    size += BYTES_PER_CASE_CHARACTER * len(header.case) + len(repr(header.restart)) + METADATA_BYTES
    disk.stripe(path, size)
    with path.open("w+b") as stream:
        disk.reserve(path, stream.fileno(), size)
        # The 1.8 format: its metadata has checksums, and every HDF5 since 2008 reads it.
        with h5py.File(stream, "w", libver=("v108", "v108")) as file:
            file.attrs.update(header.attributes(bool(components)))
            shape, labels = grid.shape, list(AXES[: grid.dim])
            if components:
                shape, labels = (len(components), *shape), ["component", *labels]
                file["component"] = np.array(components, bytes)
                file["component"].make_scale("component")
            for axis, points in enumerate(grid.shape):
                scale = file.create_dataset(AXES[axis], (points,), "<f8")
                for indices in chunks(range(points), (points,)):
                    scale[indices.start : indices.stop] = grid.coordinates(axis, indices)
                scale.make_scale(AXES[axis])
            for name in names:
                # Allocating at once fixes the byte offset, which the other ranks need.
                early = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
                early.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
                dataset = file.create_dataset(name, shape, dtype, dcpl=early, fill_time="never")
                dataset.attrs["crc32"] = 0
                for dimension, label in zip(dataset.dims, labels, strict=True):
                    dimension.label = label
                    dimension.attach_scale(file[label])
            return {name: file[name].id.get_offset() for name in names}


def _pieces(contents: StateContents, name: str, checksum: Checksum) -> Pieces:
    """Yield this rank's values piece by piece, adding each to the checksum. Raise BlowUp if one is not finite."""
    patch, read = contents.patch, contents.fields[name]
    for component, box in itertools.product(range(contents.component_count), boxes.pieces(patch.box, CHUNK_POINTS)):
        values = np.ascontiguousarray(read(patch.to_local(box), component), contents.dtype)
        if not np.isfinite(values).all():
            raise BlowUp("the solution blew up: it is no longer finite, so it was not saved")
        checksum.add(box, values, component)
        yield component, box, values
        watchdog.note_progress()


def _write_at_offsets(path: Path, offset: int, shape: tuple[int, ...], pieces: Pieces) -> None:
    """Write the pieces, without HDF5, into the dataset that begins at the byte `offset`, and flush them to disk."""
    with path.open("r+b") as stream:
        for component, box, values in pieces:
            for first_point, planes in contiguous_blocks(box, shape, component):
                stream.seek(offset + first_point * values.itemsize)
                stream.write(values[planes].data)
        stream.flush()
        os.fsync(stream.fileno())


def _write_collectively(world: World, partial: Path, path: Path, name: str, pieces: Pieces) -> None:
    """Write the pieces into the dataset `name` of `partial` through MPI-IO. All ranks must call it."""
    collective = h5py.h5p.create(h5py.h5p.DATASET_XFER)
    collective.set_dxpl_mpio(h5py.h5fd.MPIO_COLLECTIVE)
    with world.fail_together(), disk.writing(path):  # a rank that could not open it would leave the others waiting
        partial.open("r+b").close()
    # Not `with`: after an unexpected error on one rank, a collective close would hang instead of aborting.
    with world.fail_together(), disk.writing(path):
        file = h5py.File(partial, "r+", driver="mpio", comm=world.comm)
    dataset = file[name]
    no_piece = (0, (), np.zeros(1, dataset.dtype))
    try:
        while True:
            with world.fail_together():
                component, box, values = next(pieces, no_piece)
            if not world.maximum(bool(box))[0]:
                break
            in_file, in_memory = dataset.id.get_space(), h5py.h5s.create_simple(values.shape)
            if box:
                starts = (component, *(indices.start for indices in box))
                in_file.select_hyperslab(starts[-dataset.ndim :], (1, *values.shape)[-dataset.ndim :])
            else:  # a rank that has finished must still make the call, and slicing would skip it
                in_file.select_none()
                in_memory.select_none()
            with world.fail_together(), disk.writing(path):
                dataset.id.write(in_memory, in_file, values, dxpl=collective)
    except Dist2shocError:
        with contextlib.suppress(OSError, RuntimeError):
            file.close()
        raise
    with world.fail_together(), disk.writing(path):
        file.flush()
        file.close()


def _verify_on_disk(
    partial: Path, path: Path, world: World, offset: int, contents: StateContents, expected: int
) -> None:
    """Read back what the partner rank wrote, and raise InputError unless it has the expected checksum.

    That rank is on another host where possible, because a host may see writes of its own that no other host sees.
    """
    writer = world.partner_rank()
    grid, dtype = contents.grid, contents.dtype
    checksum = Checksum(grid.shape)
    with partial.open("rb", buffering=0) as stream:
        disk.drop_page_cache(stream.fileno())
        pieces = boxes.pieces(patch_of_rank(grid, contents.patch.split, writer).box, CHUNK_POINTS)
        for component, box in itertools.product(range(contents.component_count), pieces):
            values = np.zeros(boxes.shape_of(box), dtype)
            for first_point, planes in contiguous_blocks(box, grid.shape, component):
                disk.read_into(stream, offset + first_point * dtype.itemsize, values[planes].data)
            checksum.add(box, values, component)
            watchdog.note_progress()
        if checksum.crc != expected:
            raise InputError(
                f"cannot write {path}: what rank {writer} wrote on {world.hosts[writer]} did not reach the disk, as "
                f"{world.host} reads it. The folder must be one that all hosts share. Earlier files are untouched."
            )
