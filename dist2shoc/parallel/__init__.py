"""Work across MPI ranks: patches, halo exchange, reductions and joint failure. Only this package imports mpi4py."""
