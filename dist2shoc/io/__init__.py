"""State files, checkpoints, tables and exports. Only this package imports h5py."""
