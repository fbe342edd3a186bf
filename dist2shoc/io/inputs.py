"""Fields from .npy and HDF5 files, read a few planes at a time."""

import math
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..errors import InputError
from ..model.grid import Grid, chunks
from ..model.section import FileInput
from ..model.sources import ArraySource, Source, source_of
from .state_file import CHUNK_POINTS, HDF5_FAULTS, open_hdf5, read_planes, refuse_newer_format


class _NpyArray:
    """Maps the file afresh for each piece: mapped pages would otherwise pile up in this rank's memory."""

    def __init__(self, path: Path, own: range) -> None:
        self._path = path
        array = self._map()
        self.shape, self.dtype = array.shape, array.dtype
        self._is_fortran = not array.flags.c_contiguous
        self._ahead = max(len(own) // 16, CHUNK_POINTS // max(math.prod(self.shape[1:]), 1))
        self._own = own
        self._held, self._values = range(0), np.empty(0)

    def _map(self) -> np.ndarray:
        try:
            return np.load(self._path, mmap_mode="r", allow_pickle=False)
        except (OSError, ValueError, EOFError) as error:
            raise InputError(f"cannot read {self._path}; it may be truncated or hold objects: {error}") from None

    def __getitem__(self, planes: slice) -> np.ndarray:
        if not self._is_fortran:
            return np.array(self._map()[planes])
        # Here each x plane is spread over the whole file, so one pass through it fetches many.
        if planes.start not in self._held or planes.stop > self._held.stop:
            self._held = range(planes.start, max(planes.stop, min(planes.start + self._ahead, self._own.stop)))
            self._values = np.empty((len(self._held), *self.shape[1:]), self.dtype)
            for part in chunks(range(self.shape[-1]), self.shape[::-1], CHUNK_POINTS):
                last = slice(part.start, part.stop)
                self._values[..., last] = self._map()[self._held.start : self._held.stop, ..., last]
        return self._values[planes.start - self._held.start : planes.stop - self._held.start]


class _Hdf5Array:
    """Opens the file for each piece, so that none stays open behind the user's back."""

    def __init__(self, path: Path, name: str | None) -> None:
        self._path = path
        try:
            with open_hdf5(path) as file:
                refuse_newer_format(file, path)
                self._name = name or self._only_field(file)
                if not isinstance(file.get(self._name), h5py.Dataset):
                    raise InputError(f"{path} has no dataset {self._name!r}; it holds: {', '.join(file) or 'nothing'}")
                self.shape, self.dtype = file[self._name].shape or (), file[self._name].dtype
        except InputError:
            raise
        except HDF5_FAULTS as error:
            raise InputError(f"cannot read {path}: {error}") from None

    @staticmethod
    def _only_field(file: h5py.File) -> str:
        return next(iter(file)) if len(file) == 1 else "psi"

    def __getitem__(self, planes: slice) -> np.ndarray:
        try:
            with open_hdf5(self._path) as file:
                return read_planes(file[self._name], range(planes.start, planes.stop))
        except HDF5_FAULTS as error:
            raise InputError(f"cannot read {self._path}: {error}") from None


def _open_array(reference: FileInput, own: range) -> Any:
    path = reference.file
    try:
        with path.open("rb") as stream:
            magic = stream.read(6)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from None
    if magic == b"\x93NUMPY":
        return _NpyArray(path, own)
    if h5py.is_hdf5(path):
        return _Hdf5Array(path, reference.dataset)
    hint = "; save one array with numpy.save, not numpy.savez" if magic.startswith(b"PK") else ""
    raise InputError(f"{path} is neither a .npy nor an HDF5 file{hint}")


def open_source(value: Any, grid: Grid, key: str, own: range) -> Source:
    """Any checked field as a source. `own` is this rank's planes."""
    if not isinstance(value, FileInput):
        return source_of(value, grid, key, own)
    try:
        array = _open_array(value, own)
    except InputError as error:
        raise InputError(error.message, key) from None
    return ArraySource(grid, f"{key} ({value.file})", array)


def is_state_file(value: Any) -> bool:
    """Whether an input that opens is the /psi of a state file, and so has a checksum."""
    if (
        not isinstance(value, FileInput)
        or (value.dataset or "psi").lstrip("/") != "psi"
        or not h5py.is_hdf5(value.file)
    ):
        return False
    with open_hdf5(value.file) as file:
        return "dist2shoc_version" in file.attrs and "psi" in file
