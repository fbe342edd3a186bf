"""An ensemble's results so far, and the files that hold them (docs/files.md). Only rank 0 uses this."""

import contextlib
import dataclasses
import json
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from ..errors import Dist2shocError, InputError
from ..version import VERSION
from ..warning_log import RunWarning
from . import disk
from .field_file import FieldDescription, FieldFile
from .means import STDERR, Means, pieces_of
from .run_folder import RunFolder
from .scratch import scratch_array
from .state_file import HDF5_FAULTS, open_hdf5
from .table import csv_text
from .warning_files import write_warnings

FORMAT, FORMAT_VERSION = "ensemble_format_version", 1
TABLE = "/observables"  # the name of the series that holds the observables; no reduced field can have it
SAME_TIME = 1e-8  # of the duration: two trajectories' outputs are at the same time if they are this close


class Series(NamedTuple):
    """One trajectory's rows of the observables, or of one reduced field."""

    steps: np.ndarray
    times: np.ndarray
    values: Any  # anything that slices like an array, by time first


class Failure(NamedTuple):
    """Why a trajectory did not reach its end."""

    trajectory: int
    message: str
    status: int


@dataclasses.dataclass
class Progress:
    """What has been done, which the file keeps as JSON. `cases` are those of the first two trajectories, as TOML."""

    cases: Sequence[str]
    first: int
    done: int = 0  # the trajectories that have been taken in, in order, whether they failed or not
    columns: Sequence[str] = ()
    identities: Mapping[str, str] = dataclasses.field(default_factory=dict)  # of the reduced fields
    failures: list[Failure] = dataclasses.field(default_factory=list)
    warned: dict[str, tuple[int, str, int]] = dataclasses.field(default_factory=dict)  # the first, its text, how many

    @property
    def count(self) -> int:
        """The trajectories that are in the means."""
        return self.done - len(self.failures)


class EnsembleResults:
    """The means of up to `capacity` trajectories, and each one's own observables."""

    def __init__(self, folder: RunFolder, progress: Progress, capacity: int) -> None:
        self.progress = progress
        self._folder = folder
        self._capacity = capacity
        self._means: dict[str, Means] = {}
        self._clocks: dict[str, tuple[np.ndarray, np.ndarray]] = {}  # the first trajectory's steps and times
        self._own = np.zeros((0, 0, 0))  # by trajectory, time and column

    def add(self, columns: Sequence[str], series: Mapping[str, Series]) -> None:
        """Take in the next trajectory: its observables as the series TABLE, and its reduced fields by name."""
        progress = self.progress
        if not self._means:
            progress.columns = list(columns)
            self._allocate(series)
        for name, (_, times, _) in series.items():
            known = self._clocks[name][1]
            if times.shape != known.shape or abs(times - known).max(initial=0) > SAME_TIME * np.ptp(
                self._clocks[TABLE][1]
            ):
                raise Dist2shocError(
                    f"trajectory {progress.first + progress.done} has its outputs at other times than those before "
                    "it, so they cannot be averaged. Give time.dt."
                )
        self._own[progress.done] = series[TABLE].values
        progress.done += 1
        for name, means in self._means.items():
            means.add(series[name].values, progress.count)

    def add_failure(self, message: str, status: int) -> None:
        """Note that the next trajectory has failed."""
        progress = self.progress
        progress.failures.append(Failure(progress.first + progress.done, message, status))
        self._own[progress.done : progress.done + 1] = np.nan
        progress.done += 1

    def _allocate(self, like: Mapping[str, Series]) -> None:
        for name, (steps, times, values) in like.items():
            self._means[name] = Means(values.shape, values.dtype.kind == "c", self._folder.path)
            self._clocks[name] = steps, times
        self._own = scratch_array((self._capacity, *like[TABLE].values.shape), float, self._folder.path)
        self._own[: self.progress.done] = np.nan

    def table(self) -> dict[str, np.ndarray]:
        """Return the columns of observables.csv: each mean, and its standard error after it."""
        if not self._means:
            return {}
        means, (steps, times) = self._means[TABLE], self._clocks[TABLE]
        table = {"step": steps.astype(int), "time": times}
        for column, mean, error in zip(
            self.progress.columns, means.mean.T, means.standard_error(self.progress.count).T, strict=True
        ):
            table |= {} if column in table else {column: np.array(mean), column + STDERR: error}
        return table

    # ---- Files ----

    def save(self, descriptions: Mapping[str, FieldDescription], warnings: Sequence[RunWarning]) -> None:
        """Replace the folder's files. That of the ensemble comes first, since the others follow from it."""
        folder = self._folder
        folder.require_ownership()
        with disk.writing(folder.ensemble):
            partial = disk.temporary_path(folder.ensemble)
            try:
                with disk.QuietStream(partial, "w+") as stream:
                    try:
                        with h5py.File(stream, "w", libver=("v108", "v108")) as file:
                            self._write(file)
                    finally:
                        stream.check()
                disk.flush(partial)
                disk.rename(partial, folder.ensemble)
            finally:
                partial.unlink(missing_ok=True)
        write_warnings(folder.warnings, warnings)
        if self._means:
            disk.replace_text(folder.table, csv_text(self.table()))
            for name, description in descriptions.items():
                self._write_field(name, description)

    def _write(self, file: h5py.File) -> None:
        progress = self.progress
        file.attrs.update({FORMAT: FORMAT_VERSION, "dist2shoc_version": VERSION})
        _store(file, "progress", np.frombuffer(json.dumps(vars(progress)).encode(), np.uint8))
        _store(file, "trajectory", progress.first + np.arange(progress.done))
        for number, column in enumerate(progress.columns):
            _store(file, f"observables/{column}", self._own[: progress.done, :, number])
        for name, means in self._means.items():
            arrays = dict(zip(("step", "time"), self._clocks[name], strict=True)) | vars(means)
            for key, values in arrays.items():
                _store(file, f"{_group_of(name)}/{key}", values)

    def _write_field(self, name: str, description: FieldDescription) -> None:
        means, errors = self._means[name], np.finfo(description.dtype).dtype
        with contextlib.closing(
            FieldFile(self._folder.field_path(name), dataclasses.replace(description, has_errors=True), 0)
        ) as file:
            for row, (step, time) in enumerate(zip(*self._clocks[name], strict=True)):
                file.begin_row(int(step), float(time))
                for where in pieces_of(description.shape) if description.shape else [()]:
                    file.write(where, means.mean[row][where].astype(description.dtype))
                    file.write(where, means.standard_error(self.progress.count, (row, *where)).astype(errors), STDERR)
                file.end_row()
            file.publish()

    def restore(self) -> None:
        """Read the sums from the folder's file, whose Progress this was made with."""
        progress = self.progress
        with reading_ensemble(self._folder.ensemble) as file:
            if not progress.count:
                return
            groups = {name: file[_group_of(name)] for name in (TABLE, *progress.identities)}
            self._allocate(
                {name: Series(each["step"][...], each["time"][...], each["mean"]) for name, each in groups.items()}
            )
            for name, group in groups.items():
                for key, values in vars(self._means[name]).items():
                    _copy(group[key], values)
            for number, column in enumerate(progress.columns):
                _copy(file["observables"][column], self._own[: progress.done, :, number])


def _group_of(series: str) -> str:
    return f"sums{series}" if series == TABLE else f"sums/fields/{series}"


def _store(file: h5py.File, name: str, values: np.ndarray) -> None:
    _copy(values, file.create_dataset(name, values.shape, values.dtype, fletcher32=bool(values.size)))


def _copy(source: Any, target: Any) -> None:
    for where in pieces_of(source.shape):
        target[where] = source[where]


@contextlib.contextmanager
def reading_ensemble(path: Path) -> Iterator[h5py.File]:
    """Open an ensemble's file, and turn any fault in reading it into an InputError."""
    try:
        with open_hdf5(path) as file:
            if file.attrs[FORMAT] > FORMAT_VERSION:
                raise InputError(f"{path} has a newer format than dist2shoc {VERSION} reads. Upgrade dist2shoc.")
            yield file
    except InputError:
        raise
    except HDF5_FAULTS as error:
        raise InputError(f"{path} is damaged: {error}") from None


def read_progress(path: Path) -> Progress:
    """Return what an ensemble's file says has been done."""
    with reading_ensemble(path) as file:
        progress = Progress(**json.loads(file["progress"][...].tobytes()))
    progress.failures = [Failure(*each) for each in progress.failures]
    return progress


def read_trajectories(path: Path) -> dict[str, np.ndarray]:
    """Return each observable by trajectory and time, and under "trajectory" their numbers."""
    with reading_ensemble(path) as file:
        columns = read_progress(path).columns
        return {column: file["observables"][column][...] for column in columns} | {
            "trajectory": file["trajectory"][...]
        }
