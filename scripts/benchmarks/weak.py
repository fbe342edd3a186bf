"""Under a launcher, prints the seconds a step takes with 192^3 on each rank: joined into one grid, and apart."""

import json

from dist2shoc.backends.choice import Machine
from dist2shoc.parallel.world import alone
from dist2shoc.studies import bench

SIDE = 192

machine = Machine("cpu", 1)
world = machine.world()
problems = {
    "joined": bench.warm_up(bench.bench_case([SIDE * world.size, SIDE, SIDE]), machine, world),
    "apart": bench.warm_up(bench.bench_case([SIDE] * 3), machine, alone()),
}
rounds = [{name: bench.time_steps(s, 2, 1, among=world).seconds for name, s in problems.items()} for _ in range(31)]
if world.is_root:
    print(json.dumps({name: [seconds[name] for seconds in rounds] for name in problems}))
