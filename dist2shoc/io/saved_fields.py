"""Reads the file of a reduced field from a script or a notebook."""

from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..errors import InputError
from .field_file import read_field_file
from .means import STDERR


class SavedField:
    """The rows of one reduced field, which are read from its file only where it is indexed.

    Index it as in h5py, by time first: ``field[-1]`` is the last row. ``np.asarray(field)`` reads it all.

    Attributes
    ----------
    times, steps : numpy.ndarray, shape (rows,)
        The simulation time of each row, and the number of time steps before it.
    coordinates : dict of str to numpy.ndarray
        Those of each further axis, in order, by its name: such as "x", or "kx" in momentum space.
    cuts : dict of str to float
        Where each axis was cut.
    integrated : tuple of str
        The axes that were integrated over.
    formula : str
        What was evaluated at each point.
    shape : tuple of int
        The number of rows, and then the length of each of `coordinates`.
    dtype : numpy.dtype
        Real or complex, in single or double precision.
    stderr : SavedField or None
        In an ensemble, where the values are means: their standard errors.
    path : pathlib.Path
        The file, which xarray opens too.
    """

    def __init__(self, path: Path, suffix: str = "") -> None:
        self.path = path.absolute()
        self._dataset = f"values{suffix}"
        read_field_file(path, self._describe)
        self.stderr = SavedField(path, STDERR) if self._has_errors and not suffix else None

    def _describe(self, file: h5py.File) -> None:
        values = file["values"]
        self.shape, self.dtype = values.shape, file[self._dataset].dtype
        self._has_errors = f"values{STDERR}" in file
        self.times, self.steps = file["time"][...], file["step"][...]
        self.coordinates = {dimension.label: file[dimension.label][...] for dimension in list(values.dims)[1:]}
        self.cuts = {name: float(file[name][()]) for name in values.attrs["coordinates"].split()[1:]}
        self.integrated = tuple(file.attrs["integrated"].split())
        self.formula, self._identity = file.attrs["formula"], file.attrs["identity"]

    def __repr__(self) -> str:
        axes = ", ".join(f"{name}: {size}" for name, size in zip(["time", *self.coordinates], self.shape, strict=True))
        return f"<SavedField of {self.formula} ({axes}), in {self.path}>"

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> Any:
        """Read and return the selected values. Rows that the run has added since it was loaded do not count."""
        index = index if isinstance(index, tuple) else (index,)
        if not index or index[0] is ...:
            index = (slice(None), *index) if len(index) <= len(self.shape) else index[1:]
        rows = range(len(self))[index[0]] if isinstance(index[0], slice) else np.arange(len(self))[index[0]]

        def read(file: h5py.File) -> Any:
            if file.attrs["identity"] != self._identity or not np.array_equal(file["time"][: len(self)], self.times):
                raise InputError(f"{self.path} has been replaced since it was loaded; load the run again")
            return file[self._dataset][
                slice(rows.start, rows.stop, rows.step) if isinstance(rows, range) else rows, *index[1:]
            ]

        return read_field_file(self.path, read)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self[...], dtype)
