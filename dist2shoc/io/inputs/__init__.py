"""Reads input fields from users' NumPy, HDF5, MATLAB and text files, piece by piece where the format allows."""
