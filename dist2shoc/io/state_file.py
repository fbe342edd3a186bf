"""The layout of a state file (docs/files.md), and reading one."""

import copy
import errno
import itertools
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
CHUNK_POINTS = 1 << 18
MAX_TRANSFER = 1 << 30  # bytes; older HDF5 and MPI libraries fail from 2 GiB

# What h5py raises on a broken file.
HDF5_FAULTS = (OSError, KeyError, RuntimeError, TypeError, ValueError)
_PASSING_ERRORS = {
    getattr(errno, f"E{name}")
    for name in ("IO", "STALE", "TIMEDOUT", "AGAIN", "INTR", "NOMEM", "MFILE", "NFILE", "NOTCONN", "SHUTDOWN", "NOENT")
}


class DamagedFile(InputError):
    pass


@dataclass(frozen=True)
class Header:
    step: int
    time: float
    dt: float
    case: str
    restart: dict[str, Any] = field(default_factory=dict)  # what else a resumed run needs

    def attributes(self, has_components: bool = False) -> dict[str, Any]:
        # Text is read back from this fixed-length copy only. Variable-length strings lie in a heap
        # that has no checksum, and HDF5 can loop for ever on a damaged one.
        restart = np.bytes_(json.dumps(self.restart | {"case": self.case}))
        own = {"step": self.step, "time": self.time, "dt": self.dt, "case": self.case, "restart": restart}
        return own | {"format_version": 1 + has_components, "dist2shoc_version": VERSION, "crc32": _crc(own)}


def _crc(attributes: Any) -> int:
    numbers = np.array([attributes["step"], attributes["time"], attributes["dt"]], "<f8")
    return zlib.crc32(numbers.tobytes() + bytes(attributes["restart"]))


def read_box(dataset: h5py.Dataset, box: Box, component: int | None = None) -> np.ndarray:
    """`component` is an index of the first axis, if that is not x."""
    values, first = np.empty(boxes.shape_of(box), dataset.dtype), () if component is None else (component,)
    for piece in boxes.pieces(box, MAX_TRANSFER // values.itemsize):
        dataset.read_direct(values, (*first, *boxes.slices(piece)), boxes.slices(piece, box))
    return values


def _is_passing(error: Exception) -> bool:
    """Whether the system failed to read, which says nothing of the file. HDF5 gives the code in its text."""
    told = re.search(r"errno = (\d+)", str(error))
    return (getattr(error, "errno", None) or (told and int(told[1]))) in _PASSING_ERRORS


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
    """An open state file whose header has been checked. It reads one component: the first, or that of each()."""

    component: int | None

    def __init__(self, path: Path) -> None:
        self.path = path
        if not disk.exists(path) or path.is_dir():
            raise InputError(f"there is no file {path}")
        self._file = self._patiently(lambda: open_hdf5(path))
        try:
            self.header, self.grid = self._patiently(self._read_header)
        except InputError:
            self._file.close()
            raise

    def _read_header(self) -> tuple[Header, Grid]:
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
        self.components: tuple[str, ...] = tuple(self.settings["equation"].get("components", ()))
        self.component = 0 if self.components else None
        if self._file["psi"].shape != (len(self.components),) * bool(self.components) + grid.shape:
            raise ValueError("/psi does not have its grid's shape")
        return header, grid

    def _patiently(self, read: Callable[[], T]) -> T:
        """Only wrong bytes are damage. A read that fails is tried again, and then ends the run."""
        for pause in (*disk.RETRY_SECONDS, None):
            try:
                return read()
            except InputError:
                raise
            except PermissionError:
                raise InputError(f"cannot read {self.path}: permission denied") from None
            except HDF5_FAULTS as error:
                if not _is_passing(error):
                    raise DamagedFile(f"{self.path} is damaged, or is not a state file: {error}") from None
                fault = error
            time.sleep(pause or 0)
        raise InputError(f"cannot read {self.path}, which may well be sound and is left as it is: {fault}")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        self._file.close()

    def component_readers(self) -> list[Self]:
        """A reader for each component. They close together."""
        readers = [copy.copy(self) for _ in self.components]
        for number, reader in enumerate(readers):
            reader.component = number
        return readers or [self]

    @property
    def psi(self) -> h5py.Dataset:
        return self._file["psi"]

    @property
    def name(self) -> str:
        """The component's; empty for a single field."""
        return "" if self.component is None else self.components[self.component]

    def read(self, where: Box | range, name: str = "psi") -> np.ndarray:
        """A box, or some planes."""
        box = boxes.with_axis(self.grid.box, 0, where) if isinstance(where, range) else where
        return self._patiently(lambda: read_box(self._file[name], box, self.component))

    def load(
        self, world: World, own: Box, name: str, store: Callable[[Box, np.ndarray, int], None] | None = None
    ) -> None:
        """Collective. Passes this rank's box of each component to `store`, then tests the checksum of the whole."""
        checksum = Checksum(self.grid.shape, len(self.component_readers()))
        with world.fail_together():
            for (number, reader), box in itertools.product(
                enumerate(self.component_readers()), boxes.pieces(own, CHUNK_POINTS)
            ):
                checksum.add(box, values := reader.read(box, name), number)
                if store:
                    store(box, values, number)
                watchdog.note_progress()
        total = checksum.total(world)
        with world.fail_together():
            if self._patiently(lambda: self._file[name].attrs["crc32"]) != total:
                raise DamagedFile(f"{self.path} is damaged: /{name} does not match its checksum")
