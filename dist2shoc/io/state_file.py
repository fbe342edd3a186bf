"""The layout of a state file (docs/files.md), and reading one."""

import contextlib
import json
import tomllib
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import h5py
import numpy as np

from ..errors import InputError
from ..model.grid import Grid, chunks
from ..parallel.world import World
from ..version import VERSION
from .checksum import Checksum

FORMAT_VERSION = 1
CHUNK_POINTS = 1 << 19
MAX_TRANSFER = 1 << 30  # bytes; older HDF5 and MPI libraries fail from 2 GiB

# What h5py raises on a broken file.
HDF5_FAULTS = (OSError, KeyError, RuntimeError, TypeError, ValueError)


class DamagedFile(InputError):
    pass


@dataclass(frozen=True)
class Header:
    step: int
    time: float
    dt: float
    case: str
    restart: dict[str, Any] = field(default_factory=dict)  # what else a resumed run needs

    def attributes(self) -> dict[str, Any]:
        # Text is read back from this fixed-length copy only. Variable-length strings lie in a heap
        # that has no checksum, and HDF5 can loop for ever on a damaged one.
        restart = np.bytes_(json.dumps(self.restart | {"case": self.case}))
        own = {"step": self.step, "time": self.time, "dt": self.dt, "case": self.case, "restart": restart}
        return own | {"format_version": FORMAT_VERSION, "dist2shoc_version": VERSION, "crc32": _crc(own)}


def _crc(attributes: Any) -> int:
    numbers = np.array([attributes["step"], attributes["time"], attributes["dt"]], "<f8")
    return zlib.crc32(numbers.tobytes() + bytes(attributes["restart"]))


def transfers(planes: range, shape: tuple[int, ...], itemsize: int) -> Iterator[tuple[slice, ...]]:
    """Selections that cover some planes in order, each contiguous and below the transfer limit."""
    whole = slice(planes.start, planes.stop)
    if len(shape) == 1:
        yield (whole,)
        return
    rows = max(1, MAX_TRANSFER // (itemsize * int(np.prod(shape[2:]))))
    if rows >= len(planes) * shape[1]:
        yield (whole, slice(0, shape[1]))
        return
    for plane in planes:
        for row in range(0, shape[1], rows):
            yield (slice(plane, plane + 1), slice(row, min(row + rows, shape[1])))


def read_planes(dataset: h5py.Dataset, planes: range) -> np.ndarray:
    pieces = [dataset[selection] for selection in transfers(planes, dataset.shape, dataset.dtype.itemsize)]
    whole = pieces[0] if len(pieces) == 1 else np.concatenate([piece.ravel() for piece in pieces])
    return whole.reshape(len(planes), *dataset.shape[1:])


def open_hdf5(path: Path, mode: str = "r") -> h5py.File:
    """Without HDF5's lock, which many cluster mounts refuse; files appear by rename, complete."""
    try:
        return h5py.File(path, mode, locking=False)
    except OSError as error:
        if "locking" not in str(error):  # this process has it open already, locked
            raise
        return h5py.File(path, mode)


def refuse_newer_format(file: h5py.File, path: Path) -> None:
    version = file.attrs.get("format_version", 0)
    if isinstance(version, int | np.integer) and version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format_version {version}, and dist2shoc {VERSION} reads up to {FORMAT_VERSION}. "
            "Upgrade dist2shoc."
        )


class StateFile:
    """An open state file whose header has been checked."""

    def __init__(self, path: Path) -> None:
        self.path = path
        if not path.is_file():
            raise InputError(f"there is no file {path}")
        with self._reading():
            self._file = open_hdf5(path)
        try:
            self.header, self.grid = self._read_header()
        except InputError:
            self._file.close()
            raise

    def _read_header(self) -> tuple[Header, Grid]:
        with self._reading():
            refuse_newer_format(self._file, self.path)
            stored = self._file.attrs
            if "format_version" not in stored:
                raise ValueError("it has no format_version")
            if stored["crc32"] != _crc(stored):
                raise ValueError("its attributes do not match their checksum")
            restart = json.loads(stored["restart"])
            case = restart.pop("case")
            header = Header(int(stored["step"]), float(stored["time"]), float(stored["dt"]), case, restart)
            self.settings = tomllib.loads(header.case)
            grid = Grid(**self.settings["grid"])
            if self._file["psi"].shape != grid.shape:
                raise ValueError("/psi does not have its grid's shape")
        return header, grid

    @contextlib.contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except PermissionError:
            raise InputError(f"cannot read {self.path}: permission denied") from None
        except HDF5_FAULTS as error:
            raise DamagedFile(f"{self.path} is damaged, or is not a state file: {error}") from None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        self._file.close()

    def read(self, planes: range, name: str = "psi") -> np.ndarray:
        with self._reading():
            return read_planes(self._file[name], planes)

    def load(self, world: World, own: range, name: str, store: Callable[[range, np.ndarray], None]) -> None:
        """Collective. Passes this rank's planes of a dataset to `store`, then tests the checksum of the whole."""
        checksum = Checksum()
        with world.together():
            for planes in chunks(own, self.grid.shape, CHUNK_POINTS):
                values = self.read(planes, name)
                checksum.add(values)
                store(range(planes.start - own.start, planes.stop - own.start), values)
        total = checksum.total(world)
        with world.together(), self._reading():
            if self._file[name].attrs["crc32"] != total:
                raise ValueError(f"/{name} does not match its checksum")
