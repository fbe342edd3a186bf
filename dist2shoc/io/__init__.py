"""All reading and writing: input fields, state files, tables, exports and a run's output.

No other package imports h5py.
"""
