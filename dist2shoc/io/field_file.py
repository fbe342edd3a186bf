"""Appends rows to the file of a reduced field (docs/files.md), so that a kill at any moment leaves it whole.

HDF5 cannot promise that of a file that is being changed. So rows go to a hidden copy, which from time to time changes
places with the file, and then catches up.
"""

import contextlib
import math
import os
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import h5py
import numpy as np

from ..discretization import boxes
from ..errors import InputError
from ..parallel import watchdog
from ..version import VERSION
from . import disk
from .means import STDERR
from .state_file import CHUNK_POINTS, HDF5_FAULTS, open_hdf5
from .table import SAME_TIME

FIELD_FORMAT = "field_format_version"  # the attribute that marks such a file
FIELD_FORMAT_VERSION = 1
MIN_CHUNK_POINTS, MAX_CHUNK_POINTS = 1 << 9, 1 << 16  # short rows share a chunk, and long ones have several
METADATA_BYTES = 1 << 16  # that a row may add, beyond its chunks
CACHE_BYTES = 1 << 26  # for chunks that several pieces fill
MAX_READS = 20  # of a file that a run keeps replacing meanwhile

T = TypeVar("T")


@dataclass(frozen=True)
class FieldDescription:
    """All that a field's file holds but its rows."""

    coordinates: Mapping[str, np.ndarray]  # of each axis that is kept, in order
    cuts: Mapping[str, float]  # where each axis is cut
    dtype: np.dtype
    attributes: Mapping[str, str]
    identity: str  # equal for two descriptions whose rows mean the same
    has_errors: bool = False  # whether its values are an ensemble's means, with standard errors beside them

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one row."""
        return tuple(map(len, self.coordinates.values()))

    @property
    def datasets_by_time(self) -> list[str]:
        """The names of the datasets that grow by a row at a time."""
        return ["time", "step", "values", *[f"values{STDERR}"] * self.has_errors]


def is_field_file(path: Path) -> bool:
    """Return whether a file is that of a reduced field, and not one of the user's own."""
    with contextlib.suppress(*HDF5_FAULTS), open_hdf5(path) as file:
        return FIELD_FORMAT in file.attrs
    return False


def read_field_file(path: Path, read: Callable[[h5py.File], T]) -> T:
    """Return what `read` takes from a field's file, even while a run is adding to it.

    A file that is replaced while it is open becomes the run's hidden copy, and changes. It is then read again.
    """
    for _ in range(MAX_READS):
        before = _version_of(path)
        try:
            with reading_field(path) as file:
                result = read(file)
        except InputError:
            if _version_of(path) == before:
                raise
        else:
            if _version_of(path) == before:
                return result
    raise InputError(f"a run replaces {path} faster than it can be read; read fewer rows, or a copy")


def _version_of(path: Path) -> tuple[int, int] | None:
    with contextlib.suppress(OSError):
        status = path.stat()
        return status.st_ino, status.st_mtime_ns
    return None


@contextlib.contextmanager
def reading_field(path: Path) -> Iterator[h5py.File]:
    """Open a field's file, and turn any fault in reading it into an InputError."""
    try:
        with open_hdf5(path) as file:
            if file.attrs[FIELD_FORMAT] > FIELD_FORMAT_VERSION:
                raise InputError(f"{path} has a newer format than dist2shoc {VERSION} reads. Upgrade dist2shoc.")
            yield file
    except (OSError, KeyError, RuntimeError) as error:
        raise InputError(f"{path} is damaged, or is not the file of a reduced field: {error}") from None


def times_to_keep(path: Path, description: FieldDescription, until: float | None) -> np.ndarray:
    """Return the times of a file's rows up to `until`, or none for None. Refuse a file that holds something else."""
    if not disk.exists(path):
        return np.zeros(0)
    try:
        with reading_field(path) as file:
            times, identity = file["time"][...], file.attrs["identity"]
    except InputError as error:
        raise InputError(f"{error}. Move it away.") from None
    times = times[:0] if until is None else times[times <= until + SAME_TIME * abs(until)]
    if len(times) and identity != description.identity:
        raise InputError(
            f"is no longer what {path} holds. Restore it, give it a new name, or move that file away.",
            f"output.fields.{path.stem}",
        )
    return times


class FieldFile:
    """Writes a field's file, of which it keeps the first `rows`. Only publish() changes what is at `path`."""

    def __init__(self, path: Path, description: FieldDescription, rows: int) -> None:
        self.path = path
        self._description = description
        self._rows = rows  # that are complete
        self._published_rows: int | None = None  # None until this has replaced the file
        self._copy: Path | None = None
        self._open: tuple[disk.QuietStream, h5py.File] | None = None

    @contextlib.contextmanager
    def _writing(self) -> Iterator[h5py.File]:
        """Yield the hidden copy, with all complete rows in it."""
        with disk.writing(self.path):
            try:
                if not self._open:
                    self._open_copy()
                assert self._open
                yield self._open[1]
            finally:
                if self._open:
                    self._open[0].check()

    def _open_copy(self) -> None:
        is_new = self._copy is None
        self.path.parent.mkdir(exist_ok=True)
        self._copy = self._copy or disk.temporary_path(self.path)
        # Through a Python stream, HDF5 takes no lock, and lets the time loop run while it waits for the disk.
        stream = disk.QuietStream(self._copy, "w+" if is_new else "r+")
        file = h5py.File(stream, "w" if is_new else "r+", libver=("v108", "v108"), rdcc_nbytes=CACHE_BYTES)
        self._open = stream, file
        if is_new:
            self._reserve(0)
            _create_datasets(file, self._description)
        if missing := range(len(file["time"]), self._rows):
            self._resize(file, self._rows)
            with reading_field(self.path) as published:
                for name in self._description.datasets_by_time:
                    for box in boxes.pieces((missing, *boxes.from_shape(file[name].shape[1:])), CHUNK_POINTS):
                        values = published[name][boxes.slices(box)]
                        with disk.writing(self.path):
                            file[name][boxes.slices(box)] = values
                        watchdog.note_progress()

    def _reserve(self, rows: int) -> None:
        """Make sure of the space for so many more rows. HDF5 does not recover from a full disk."""
        assert self._open
        stream, file = self._open
        shape, chunk = self._description.shape, _chunk_shape(self._description.shape)
        chunks = math.prod(math.ceil(size / length) for size, length in zip((rows, *shape), chunk, strict=True))
        chunks *= 1 + self._description.has_errors
        size = chunks * math.prod(chunk) * self._description.dtype.itemsize + 8 * sum(shape) + METADATA_BYTES
        disk.reserve(self.path, stream.fileno(), size, start=file.id.get_filesize())

    def _resize(self, file: h5py.File, rows: int) -> None:
        self._reserve(max(rows - len(file["time"]), 0))
        for name in self._description.datasets_by_time:
            file[name].resize(rows, axis=0)

    def begin_row(self, step: int, time: float) -> None:
        """Add a row, whose values are still to be written."""
        with self._writing() as file:
            self._resize(file, self._rows + 1)
            file["step"][self._rows], file["time"][self._rows] = step, time

    def write(self, where: tuple[slice, ...], values: np.ndarray, suffix: str = "") -> None:
        """Store a piece of the new row: of its values, or with the suffix STDERR of their standard errors."""
        with self._writing() as file:
            file[f"values{suffix}"][self._rows, *where] = values

    def end_row(self) -> None:
        """Mark the new row as complete."""
        self._rows += 1

    def publish(self) -> None:
        """Put all complete rows on the disk, in the file itself."""
        if self._published_rows == self._rows:
            return
        with self._writing() as file:
            self._resize(file, self._rows)
            self._close_copy()
            complete, self._copy = self._copy, None
            assert complete
            disk.flush(complete)
            if self._published_rows is not None:  # a file from an earlier run may have other rows, so it is not reused
                with contextlib.suppress(OSError):  # without hard links, the next copy begins from nothing
                    os.link(self.path, retired := disk.temporary_path(self.path))
                    self._copy = retired
            disk.rename(complete, self.path)
        self._published_rows = self._rows

    def _close_copy(self) -> None:
        if self._open:
            (stream, file), self._open = self._open, None
            try:
                with stream:
                    file.close()
            finally:
                stream.check()

    def close(self) -> None:
        """Delete the hidden copy, with any rows that have not been published."""
        with contextlib.suppress(*HDF5_FAULTS):
            self._close_copy()
        if self._copy:
            with contextlib.suppress(OSError):
                self._copy.unlink()


def _chunk_shape(row_shape: tuple[int, ...]) -> tuple[int, ...]:
    """Return the shape of a chunk of `values`, whose first axis is time."""
    chunk, room = [], MAX_CHUNK_POINTS
    for size in reversed(row_shape):
        chunk.append(math.ceil(size / math.ceil(size / room)))
        room //= chunk[-1]
    return max(1, MIN_CHUNK_POINTS // math.prod(chunk)), *reversed(chunk)


def _create_datasets(file: h5py.File, description: FieldDescription) -> None:
    """Give a new file its attributes, its coordinates, and its datasets with no rows."""
    file.attrs.update(description.attributes)
    file.attrs.update(
        {FIELD_FORMAT: FIELD_FORMAT_VERSION, "dist2shoc_version": VERSION, "identity": description.identity}
    )

    def by_time(name: str, shape: tuple[int, ...], dtype: np.dtype | str) -> h5py.Dataset:
        chunks = _chunk_shape(shape)
        return file.create_dataset(name, (0, *shape), dtype, maxshape=(None, *shape), chunks=chunks, fletcher32=True)

    by_time("time", (), "<f8")
    file.update({**description.coordinates, **description.cuts})
    scales = ["time", *description.coordinates]
    for name in scales:
        file[name].make_scale(name)
    datasets = [by_time("step", (), "<i8"), by_time("values", description.shape, description.dtype)]
    if description.has_errors:
        datasets.append(by_time(f"values{STDERR}", description.shape, np.finfo(description.dtype).dtype))
    for dataset in datasets:
        for dimension, name in zip(dataset.dims, scales, strict=False):
            dimension.label = name
            dimension.attach_scale(file[name])
    file["values"].attrs["coordinates"] = " ".join(["step", *description.cuts])  # by NetCDF's convention
