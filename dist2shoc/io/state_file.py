"""Defines the header of a state file (docs/files.md), and reads such files and verifies their checksums."""

import copy
import errno
import json
import re
import time
import tomllib
import zlib
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self, TypeVar

import h5py
import numpy as np

from ..case.grid import Grid
from ..discretization import boxes
from ..discretization.boxes import Box
from ..errors import InputError
from ..parallel import watchdog
from ..parallel.world import World
from ..version import VERSION
from . import disk
from .checksum import Checksum

T = TypeVar("T")

FORMAT_VERSION = 2  # of a file with components; one of a single field has version 1
CHUNK_POINTS = 1 << 18  # read or written at a time, so that no rank needs a second copy of its patch
MAX_TRANSFER_BYTES = 1 << 30  # bytes; older HDF5 and MPI libraries fail from 2 GiB

# What h5py raises on a broken file.
HDF5_FAULTS = (OSError, KeyError, RuntimeError, TypeError, ValueError)
_TRANSIENT_ERRORS = {
    getattr(errno, f"E{name}")
    for name in ("IO", "STALE", "TIMEDOUT", "AGAIN", "INTR", "NOMEM", "MFILE", "NFILE", "NOTCONN", "SHUTDOWN", "NOENT")
}


class DamagedFile(InputError):
    """A file holds wrong bytes, so that reading it again would not help."""


@dataclass(frozen=True)
class Header:
    """What a state file stores besides its fields and coordinates."""

    step: int
    time: float
    dt: float
    case: str  # the resolved case, as TOML
    restart: dict[str, Any] = field(default_factory=dict)  # what else a resumed run needs

    def attributes(self, has_components: bool = False) -> dict[str, Any]:
        """Return the HDF5 attributes that store this header, with the format's version and a checksum."""
        # Text is read back from this fixed-length copy only. Variable-length strings lie in a heap
        # that has no checksum, and HDF5 can loop for ever on a damaged one.
        restart = np.bytes_(json.dumps(self.restart | {"case": self.case}))
        stored = {"step": self.step, "time": self.time, "dt": self.dt, "case": self.case, "restart": restart}
        version = 2 if has_components else 1
        return stored | {"format_version": version, "dist2shoc_version": VERSION, "crc32": _header_crc(stored)}


def _header_crc(attributes: Any) -> int:
    """Return the CRC-32 of the step, time, dt and restart data among a state file's attributes."""
    numbers = np.array([attributes["step"], attributes["time"], attributes["dt"]], "<f8")
    return zlib.crc32(numbers.tobytes() + bytes(attributes["restart"]))


def read_box(dataset: h5py.Dataset, box: Box, component: int | None = None) -> np.ndarray:
    """Return a dataset's values on a box. If its first axis is for components, `component` selects one."""
    values = np.empty(boxes.shape_of(box), dataset.dtype)
    component_index = () if component is None else (component,)
    for piece in boxes.pieces(box, MAX_TRANSFER_BYTES // values.itemsize):
        dataset.read_direct(values, (*component_index, *boxes.slices(piece)), boxes.slices(piece, box))
    return values


def _is_transient(error: Exception) -> bool:
    """Return whether an error means that the system failed to read, and not that the file is damaged."""
    code = getattr(error, "errno", None)
    in_message = re.search(r"errno = (\d+)", str(error))  # HDF5 may give the code only in its text
    if not code and in_message:
        code = int(in_message[1])
    return code in _TRANSIENT_ERRORS


def open_hdf5(path: Path, mode: str = "r") -> h5py.File:
    """Open an HDF5 file without locking it. Many cluster mounts refuse locks, and our files appear only complete."""
    try:
        return h5py.File(path, mode, locking=False)
    except OSError as error:
        if "locking" not in str(error):  # this process has it open already, locked
            raise
        return h5py.File(path, mode)


def refuse_newer_format(file: h5py.File, path: Path) -> None:
    """Raise InputError if the file's format is newer than this version of dist2shoc can read."""
    version = file.attrs.get("format_version", 0)
    if isinstance(version, int | np.integer) and version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format_version {version}, and dist2shoc {VERSION} reads up to {FORMAT_VERSION}. "
            "Upgrade dist2shoc."
        )


class StateFile:
    """An open state file whose header has been checked.

    `read` returns the first component; `component_readers` gives a reader for each of them.
    """

    component: int | None  # the index of the one that is read; None for a single field

    def __init__(self, path: Path) -> None:
        self.path = path
        if not disk.exists(path) or path.is_dir():
            raise InputError(f"there is no file {path}")
        self._file = self._with_retries(lambda: open_hdf5(path))
        try:
            self.header, self.grid = self._with_retries(self._read_header)
        except InputError:
            self._file.close()
            raise

    def _read_header(self) -> tuple[Header, Grid]:
        """Check and return the header and the grid, and set `settings`, `components` and `component`."""
        refuse_newer_format(self._file, self.path)
        stored = self._file.attrs
        if "format_version" not in stored:
            raise ValueError("it has no format_version")
        if stored["crc32"] != _header_crc(stored):
            raise ValueError("its attributes do not match their checksum")
        restart = json.loads(stored["restart"])
        case = restart.pop("case")
        header = Header(int(stored["step"]), float(stored["time"]), float(stored["dt"]), case, restart)
        self.settings = tomllib.loads(header.case)
        grid = Grid(**self.settings["grid"])
        self.components: tuple[str, ...] = tuple(self.settings["equation"].get("components", ()))
        self.component = 0 if self.components else None
        expected_shape = (len(self.components), *grid.shape) if self.components else grid.shape
        if self._file["psi"].shape != expected_shape:
            raise ValueError("/psi does not have its grid's shape")
        return header, grid

    def _with_retries(self, read: Callable[[], T]) -> T:
        """Return `read()`, retrying transient errors. Raise DamagedFile only if the file's bytes are wrong."""
        for pause in (*disk.RETRY_SECONDS, None):
            try:
                return read()
            except InputError:
                raise
            except PermissionError:
                raise InputError(f"cannot read {self.path}: permission denied") from None
            except HDF5_FAULTS as error:
                if not _is_transient(error):
                    raise DamagedFile(f"{self.path} is damaged, or is not a state file: {error}") from None
                fault = error
            time.sleep(pause or 0)
        raise InputError(f"cannot read {self.path}, which may well be sound and is left as it is: {fault}")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """Close the file, for this reader and for those of the other components."""
        self._file.close()

    def component_readers(self) -> list[Self]:
        """Return a reader for each component, or only this one for a single field. They share the open file."""
        readers = [copy.copy(self) for _ in self.components]
        for component, reader in enumerate(readers):
            reader.component = component
        return readers or [self]

    @property
    def psi(self) -> h5py.Dataset:
        """The HDF5 dataset of psi, of shape (x, y, z) after a first axis for any components."""
        return self._file["psi"]

    @property
    def name(self) -> str:
        """The name of the component that is read; empty for a single field."""
        return "" if self.component is None else self.components[self.component]

    def read(self, where: Box | range, name: str = "psi") -> np.ndarray:
        """Return this reader's component of the dataset `name`, on a box or on a range of whole x planes."""
        box = boxes.with_axis(self.grid.box, 0, where) if isinstance(where, range) else where
        return self._with_retries(lambda: read_box(self._file[name], box, self.component))

    def load(
        self, world: World, local_box: Box, name: str, store: Callable[[Box, np.ndarray, int], None] | None = None
    ) -> None:
        """Read this rank's box of the dataset `name`, and verify the checksum of the whole. All ranks must call it.

        Each piece that is read is passed to `store(box, values, component)`.
        """
        readers = self.component_readers()
        checksum = Checksum(self.grid.shape, len(readers))
        with world.fail_together():
            for component, reader in enumerate(readers):
                for box in boxes.pieces(local_box, CHUNK_POINTS):
                    values = reader.read(box, name)
                    checksum.add(box, values, component)
                    if store:
                        store(box, values, component)
                    watchdog.note_progress()
        total = checksum.total(world)
        with world.fail_together():
            if self._with_retries(lambda: self._file[name].attrs["crc32"]) != total:
                raise DamagedFile(f"{self.path} is damaged: /{name} does not match its checksum")
