"""Reads what a run wrote, and writes files as other programs do."""

import csv

import h5py
import numpy as np


def save_matlab_73(path, variables):
    """Write arrays as MATLAB's -v7.3 does: axes reversed, and complex numbers as a compound of real and imag."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in variables.items():
            parts = np.ascontiguousarray(values.T)
            file[name] = parts.view([("real", "f8"), ("imag", "f8")]) if np.iscomplexobj(parts) else parts
            file[name].attrs["MATLAB_class"] = np.bytes_("double")


def saved_psi(path):
    """Return psi from a state file, or from the checkpoint in a run's folder."""
    with h5py.File(path / "checkpoint.h5" if path.is_dir() else path) as file:
        return file["psi"][...]


def saved_step(folder):
    """Return the step number of the checkpoint in a run's folder."""
    with h5py.File(folder / "checkpoint.h5") as file:
        return file.attrs["step"]


def rows_of(folder):
    """Return the rows of a run's table of observables, as dicts of strings."""
    with (folder / "observables.csv").open() as stream:
        return list(csv.DictReader(stream))
