"""Reads a run's saved states and tables from a script or a notebook."""

import functools
import os
import tomllib
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from ..case.grid import Grid
from ..errors import InputError, suggestion
from ..parallel import launcher
from ..warning_log import RunWarning, log
from .ensemble_file import read_progress, read_trajectories
from .run_folder import RunFolder
from .saved_fields import SavedField
from .saved_states import has_states, list_states
from .state_file import DamagedFile, StateFile
from .table import read_columns
from .warning_files import read_warnings, stored_warnings


class State:
    """One saved psi, which is read from its file only where it is indexed.

    Index it as in h5py: by numbers, rising slices or one rising list. A first index may be a component's name,
    as in ``state["up", 3]``. ``state[...]`` or ``np.asarray(state)`` reads it all, and verifies its checksum.

    Attributes
    ----------
    time : float
        The simulation time, in the equation's units.
    step : int
        The number of time steps taken.
    shape : tuple of int
        The grid's shape, in the order (x, y, z), after a first axis for any components.
    dtype : numpy.dtype
        complex128, or complex64 for a run in single precision.
    path : pathlib.Path
        The state file.
    """

    def __init__(self, path: Path) -> None:
        with StateFile(path) as file:
            self.path = path.absolute()
            self._header = file.header
            self.shape, self.dtype = file.psi.shape, file.psi.dtype
        self.time, self.step = self._header.time, self._header.step

    def __repr__(self) -> str:
        return f"<State at t = {self.time:g}, of shape {self.shape}, in {self.path}>"

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> Any:
        """Read and return the selected values. Raise InputError if the file is damaged or has been replaced."""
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
    """The states and tables in a run's folder, or the one state in a state file, as `load` returns them.

    Attributes
    ----------
    states : list of State
        The snapshots in order of time, and then the checkpoint if it is later. In an ensemble, the first trajectory's.
    times : numpy.ndarray, shape (len(states),)
        The time of each state, in the equation's units.
    observables : dict of str to numpy.ndarray
        The columns of observables.csv, each of shape (observations,). Empty for a state file.
    trajectories : dict of str to numpy.ndarray
        In an ensemble, whose `observables` are means: each trajectory's own, of shape (trajectories, observations), and
        their numbers as "trajectory". One that has failed has NaN.
    spectra : list of dict of str to numpy.ndarray
        The columns of each saved spectrum, each of shape (shells,). Empty for a state file.
    fields : dict of str to SavedField
        The reduced fields by name, each indexed by time first and read lazily. Empty for a state file.
    case : dict
        The resolved case of the last state, as nested dicts.
    grid : Grid
        The grid of the last state.
    coordinates : tuple of numpy.ndarray
        The positions along each axis, of shape (grid.shape[axis],), in the units of the grid's bounds.
    components : tuple of str
        The components' names. Empty for a single field.
    warnings : list of RunWarning
        Those that the run gave, each with `name` and `message`.
    """

    def __init__(self, path: Path) -> None:
        self._folder = RunFolder(path.absolute()) if path.is_dir() else None
        self._ensemble = self._folder.ensemble if self._folder and self._folder.ensemble.exists() else None
        self.states = list(map(State, list_states(path) if not self._folder or has_states(self._folder) else []))
        self.times = np.array([state.time for state in self.states])
        in_state: list[RunWarning] = []
        if self._ensemble:
            progress = read_progress(self._ensemble)
            self.case = tomllib.loads(progress.cases[0])
            self.case["ensemble"]["trajectories"] = progress.done
            self.grid, self.components = Grid(**self.case["grid"]), tuple(self.case["equation"].get("components", ()))
        else:
            with StateFile(self.states[-1].path) as file:
                self.case, self.grid, self.components = file.settings, file.grid, file.components
                in_state = stored_warnings(file.header)
        in_folder = read_warnings(self._folder.warnings) if self._folder else []
        self.warnings = list(dict.fromkeys([*in_state, *in_folder]))
        self.coordinates = tuple(self.grid.coordinates(axis) for axis in range(self.grid.dim))

    def __repr__(self) -> str:
        if self._ensemble:
            states = f"the means of {self.case['ensemble']['trajectories']} trajectories"
        else:
            states = f"{len(self.states)} state(s) of shape {self.states[-1].shape}, to t = {self.times[-1]:g}"
        names = ", ".join(dict.fromkeys(warning.name for warning in self.warnings))
        return f"<Results with {states}; warnings: {names}>" if names else f"<Results with {states}>"

    @functools.cached_property
    def observables(self) -> dict[str, np.ndarray]:
        """The columns of observables.csv by name, read on first use."""
        return read_columns(self._folder.table) if self._folder else {}

    @functools.cached_property
    def trajectories(self) -> dict[str, np.ndarray]:
        """Each trajectory's own observables by name, read on first use. Empty for a single run."""
        return read_trajectories(self._ensemble) if self._ensemble else {}

    @functools.cached_property
    def fields(self) -> dict[str, SavedField]:
        """The reduced fields by name, opened on first use."""
        return {path.stem: SavedField(path) for path in self._folder.fields()} if self._folder else {}

    @functools.cached_property
    def spectra(self) -> list[dict[str, np.ndarray]]:
        """The columns of each saved spectrum by name, in order of time, read on first use."""
        return [read_columns(path) for path in self._folder.spectra()] if self._folder else []


def load(path: str | os.PathLike[str]) -> Results:
    """Open saved results, without reading any field and without starting MPI. Any warnings are shown again.

    Parameters
    ----------
    path : str or os.PathLike
        A run's folder, or one state file (a snapshot or a checkpoint).

    Returns
    -------
    Results
        The states, tables and case. A state's values are read when it is indexed.

    Raises
    ------
    InputError
        If there is no state at `path`, or one cannot be opened.
    """
    results = Results(Path(path))
    if not launcher.launched_rank():
        for warning in results.warnings:
            log.warning(f"the run in {path} had the warning {warning}")
    return results
