"""Slabs, halo exchange, reductions and joint failure. Only this package imports mpi4py."""
