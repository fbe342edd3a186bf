"""The benchmark problem in dist2shoc, with the options and output of devito_peer.py."""

import argparse
import json

import numpy as np
from dist2shoc.simulation.engine import Engine

from dist2shoc.backends.choice import Machine
from dist2shoc.parallel.resources import peak_memory
from dist2shoc.parallel.world import alone
from dist2shoc.studies import bench


def against_independent(machine: Machine, shape: list[int], steps: int, repeats: int) -> dict[str, list[float]]:
    """Seconds per step with this shape on each rank: joined into one grid, and as separate problems."""
    world = machine.world()
    engines = {
        "joined": bench.prepare(bench.bench_case([shape[0] * world.size, *shape[1:]]), machine, world),
        "apart": bench.prepare(bench.bench_case(shape), machine, alone()),
    }
    rounds = [
        {name: bench.time_steps(e, steps, 1, among=world).seconds for name, e in engines.items()}
        for _ in range(repeats)
    ]
    return {name: [seconds[name] for seconds in rounds] for name in engines}


def timed(machine: Machine, shape: list[int], dt: float, steps: int, repeats: int) -> dict[str, object]:
    world, case = machine.world(), bench.bench_case(shape)
    engine = Engine(case, machine, world)
    engine.dt = dt
    engine.ensure_state()
    engine.advance(2)
    engine.load(case.initial.psi, "psi")
    rates = [case.grid.points / seconds for seconds in bench.time_steps(engine, steps, repeats).repeats]
    own = engine.read(engine.domain.slab.planes)[:, *[shape[0] // 2] * (len(shape) - 1)]
    line = np.concatenate(world.gather_all(own))
    return {"rates": rates, "line": [line.real.tolist(), line.imag.tolist()], "peak": peak_memory()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shape", type=int, nargs="+", required=True)
    parser.add_argument("--dt", type=float, required=True)
    parser.add_argument("--steps", type=int, required=True)
    parser.add_argument("--repeats", type=int, required=True)
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--weak", action="store_true")
    options = parser.parse_args()
    machine = Machine("cpu", options.threads)
    if options.weak:
        result: object = against_independent(machine, options.shape, options.steps, options.repeats)
    else:
        result = timed(machine, options.shape, options.dt, options.steps, options.repeats)
    if machine.world().is_root:
        print(json.dumps(result))


if __name__ == "__main__":
    main()
