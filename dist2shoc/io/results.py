"""What a run left on disk, for notebooks."""

import functools
import os
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, suggestion
from .run_folder import RunFolder
from .saved_states import listed_states
from .state_file import DamagedFile, StateFile
from .table import read_columns


class State:
    """A saved psi. Index it as h5py would, and only that part is read. A first index may be a component's name."""

    def __init__(self, path: Path) -> None:
        with StateFile(path) as file:
            self.path, self._header = path.absolute(), file.header
            self.shape, self.dtype = file.psi.shape, file.psi.dtype
        self.time, self.step = self._header.time, self._header.step

    def __repr__(self) -> str:
        return f"<State at t = {self.time:g}, of shape {self.shape}, in {self.path}>"

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> Any:
        with StateFile(self.path) as file:
            if file.header != self._header:
                raise InputError(f"{self.path} has been replaced since it was loaded; load the run again")
            first, *rest = index if isinstance(index, tuple) and index else (index,)
            if isinstance(first, str):
                if first not in file.components:
                    raise InputError(f"unknown component {first!r}. {suggestion(first, file.components)}")
                index = (file.components.index(first), *rest)
            values = file.psi[index]
            if values.shape == self.shape and zlib.crc32(values) != file.psi.attrs["crc32"]:
                raise DamagedFile(f"{self.path} is damaged: /psi does not match its checksum")
        return values

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self[...], dtype)


class Results:
    """Of a run's folder, or of one state file."""

    def __init__(self, path: Path) -> None:
        self._folder = RunFolder(path.absolute()) if path.is_dir() else None
        self.states = list(map(State, listed_states(path)))
        self.times = np.array([state.time for state in self.states])
        with StateFile(self.states[-1].path) as file:
            self.case, self.grid, self.components = file.settings, file.grid, file.components
        self.coordinates = tuple(map(self.grid.coordinates, range(self.grid.dim)))

    def __repr__(self) -> str:
        return f"<Results with {len(self.states)} state(s) of shape {self.states[-1].shape}, to t = {self.times[-1]:g}>"

    @functools.cached_property
    def observables(self) -> dict[str, np.ndarray]:
        return read_columns(self._folder.table) if self._folder else {}

    @functools.cached_property
    def spectra(self) -> list[dict[str, np.ndarray]]:
        return list(map(read_columns, self._folder.spectra())) if self._folder else []


def load(path: str | os.PathLike[str]) -> Results:
    """Opens a run's folder or a state file. It reads no field until one is indexed, and does not start MPI."""
    return Results(Path(path))
