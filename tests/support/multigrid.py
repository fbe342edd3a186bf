"""Runs the ground-state search's multigrid cycle by itself."""

import numpy as np

from dist2shoc.physics.multigrid.cycle import Multigrid


def multigrid_solver(backend, diagonal, scales):
    """Return a function that takes this rank's part of b through one cycle. All ranks must call both."""
    multigrid = Multigrid(backend, scales)
    side = multigrid.new_array()
    cycle = multigrid.cycle(side, scales)

    def run(launches, array, values):
        with backend.arrays as xp:
            array.values[...] = xp.asarray(values.astype(np.float32))
            for launch in launches:
                launch()
            return backend.arrays.download(array.values.copy())

    run(multigrid.coarsen_diagonal(scales), multigrid.diagonal, diagonal)
    return lambda b, keep_alive=multigrid: run(cycle, side, b)
