"""Takes so many steps, with the default tiles of a processor that has 1 MiB of cache. For cachegrind."""

import sys

from dist2shoc.backends.choice import Machine
from dist2shoc.backends.cpu import kernels, tiles
from dist2shoc.parallel.world import alone
from dist2shoc.physics.clock import ConstantStepInterval
from dist2shoc.simulation.problem import Problem
from dist2shoc.studies import bench

SHAPE = (64, 192, 192)

if __name__ == "__main__":
    tiles.private_cache_bytes = lambda: 1 << 20
    kernels.TUNED_POINTS = sys.maxsize
    problem = Problem(bench.bench_case(SHAPE), Machine("cpu", 1), alone())
    problem.loaded_model()
    problem.model.set_interval(ConstantStepInterval(1e-4))
    problem.advance(int(sys.argv[1]))
