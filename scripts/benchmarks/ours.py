"""The benchmark problem in dist2shoc. Earlier releases can run it too."""

import contextlib
import functools
import time
from typing import Any

import numpy as np
from mpi4py import MPI
from turns import serve, worker_options

import dist2shoc as ds
from dist2shoc.parallel.resources import peak_memory

# What takes the steps within a Simulation: in this release, and in those before it.
STEPPING_PARTS = ("_problem", "_system", "_engine")


def main() -> None:
    parser = worker_options()
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--precision", default="double")
    parser.add_argument("--split")
    parser.add_argument("--integrator")
    parser.add_argument("--end", type=float, help="First take one default step of a run that ends then, and report dt.")
    options = parser.parse_args()
    comm, shape = MPI.COMM_WORLD, options.shape
    squares = " + ".join(f"{axis}^2" for axis in "xyz"[: len(shape)])
    make = functools.partial(
        ds.Simulation,
        ds.Grid(shape, [(-8, 8)] * len(shape)),
        # A callable is stored at every point, as Devito's V is.
        ds.Equation(0.5, -1.0, lambda x, y, z=0.0: (x**2 + y**2 + z**2) / 2),
        f"exp(-({squares}) / 2)",
        precision=options.precision,
        backend="cpu",
        threads=options.threads,
        progress="none",
        **{"split": options.split} if options.split else {},
        **{"integrator": options.integrator} if options.integrator else {},
    )
    default_dt = None
    if options.end:
        simulation = make()
        with contextlib.suppress(ds.Stopped):
            simulation.run(options.end, walltime=0)
        default_dt, default_peak = simulation.dt, peak_memory()
        del simulation
    simulation = make()
    simulation.run(options.dt, dt=options.dt)
    peak = default_peak if options.end else peak_memory()
    # The line along x through the middle, from the ranks that hold it.
    first_row = simulation.region[1].start if options.split else 0
    row = slice(max(shape[1] // 2 - first_row, 0), max(shape[1] // 2 - first_row + 1, 0))
    line = np.concatenate(comm.allgather(simulation.psi[:, row, *(points // 2 for points in shape[2:])].ravel()))

    # Only the steps are timed, and no public call takes steps alone.
    advance = next(getattr(simulation, name) for name in STEPPING_PARTS if hasattr(simulation, name)).advance
    if options.integrator:  # as in a run, a step is closed only for an output
        advance = functools.partial(advance, may_stay_open=True)

    def turn() -> dict[str, Any]:
        began = time.perf_counter()
        advance(options.steps)
        seconds = max(comm.allgather(time.perf_counter() - began))
        return {"seconds": seconds, "line": [line.real.tolist(), line.imag.tolist()], "peak": peak, "dt": default_dt}

    serve(comm if comm.size > 1 else None, turn)


if __name__ == "__main__":
    main()
