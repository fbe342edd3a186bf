"""The benchmark problem in Devito: fourth-order stencil, RK4 stages fused, best block size.

Prints its rates as JSON, and saves a line through the final state for comparison.
"""

import argparse
import itertools
import json
import time
from typing import Any

import numpy as np
from devito import Eq, Function, Grid, Operator, TimeFunction, configuration

A, S, HALF_WIDTH = 0.5, -1.0, 8.0


def laplacian(field: Any, grid: Grid, h: float) -> Any:
    """Written out, because Devito's own weights have only nine digits."""
    near, far = (
        sum(field.subs(axis, axis + side * reach * axis.spacing) for axis in grid.dimensions for side in (-1, 1))
        for reach in (1, 2)
    )
    return near * (16 / (12 * h * h)) - far * (1 / (12 * h * h)) - field * (30 * grid.dim / (12 * h * h))


def build(shape: tuple[int, ...], dt: float) -> tuple[Operator, Any, Any]:
    grid = Grid(shape=shape, dtype=np.float64)
    h = 2 * HALF_WIDTH / (shape[0] - 1)
    psi, y2, y3, y4 = (
        [TimeFunction(name=name + part, grid=grid, time_order=0, space_order=2) for part in "ri"]
        for name in ("psi", "ya", "yb", "yc")
    )
    v = Function(name="v", grid=grid, space_order=0)
    axis = np.linspace(-HALF_WIDTH, HALF_WIDTH, shape[0])
    radius_squared = sum(x**2 for x in np.ix_(*(axis[own] for own in v.local_indices)))
    v.data._local[...] = radius_squared / 2

    def reset() -> None:
        psi[0].data._local[0] = np.exp(-radius_squared / 2)
        psi[1].data._local[0] = 0

    def rate(y: list[Any]) -> list[Any]:
        n = S * (y[0] ** 2 + y[1] ** 2) - v
        return [-(A * laplacian(y[1], grid, h) + n * y[1]), A * laplacian(y[0], grid, h) + n * y[0]]

    equations = [
        Eq(out[part], psi[part] + weight * rate(source)[part], subdomain=grid.interior)
        for source, out, weight in ((psi, y2, dt / 2), (y2, y3, dt / 2), (y3, y4, dt))
        for part in (0, 1)
    ]
    equations += [
        Eq(
            psi[n],
            (y2[n] + 2 * y3[n] + y4[n] - psi[n]) * (1 / 3) + dt / 6 * rate(y4)[n],
            subdomain=grid.interior,
        )
        for n in (0, 1)
    ]
    # By default Devito blocks the outer two of three loops, and no loop in 2-D.
    blocking = {"blockinner": True, "blockrelax": True} if grid.dim == 2 else {}
    return Operator(equations, opt=("advanced", blocking)), psi, reset


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shape", type=int, nargs="+", required=True)
    parser.add_argument("--dt", type=float, required=True)
    parser.add_argument("--steps", type=int, required=True)
    parser.add_argument("--repeats", type=int, required=True)
    parser.add_argument("--block", type=int, nargs="*", default=[], help="default: search for the best")
    options = parser.parse_args()
    configuration["log-level"] = "ERROR"
    shape = tuple(options.shape)
    operator, psi, reset = build(shape, options.dt)
    distributor = psi[0].grid.distributor
    names = sorted(p.name for p in operator.parameters if p.name.endswith("blk0_size"))

    def seconds(block: tuple[int, ...], steps: int) -> float:
        sizes = {name: min(block["xyz".index(name[0])], distributor.shape["xyz".index(name[0])] - 2) for name in names}
        began = time.perf_counter()
        summary = operator.apply(time_m=0, time_M=steps - 1, **sizes)
        whole = time.perf_counter() - began
        # Devito's own timers leave out the Python around each call; under MPI they miss the exchanges too.
        own = whole if distributor.is_parallel else sum(entry.time for entry in summary.values())
        return max(distributor.comm.allgather(own)) if distributor.is_parallel else own

    reset()
    seconds((8, 8), 1)
    candidates = itertools.product((8, 32, 4096), (4, 8, 16, 32, 64, 4096) if len(shape) == 3 else (256, 1024, 4096))
    block = tuple(options.block) or min(candidates, key=lambda block: min(seconds(block, 2) for _ in range(2)))
    reset()
    rates = [np.prod(shape) * options.steps / seconds(block, options.steps) for _ in range(options.repeats)]
    line = (0, slice(None), *[shape[0] // 2] * (len(shape) - 1))
    parts = [part.data_gather(rank=0) if distributor.is_parallel else part.data for part in psi]
    if distributor.myrank == 0:
        print(json.dumps({"rates": rates, "block": block, "line": [np.array(part)[line].tolist() for part in parts]}))


if __name__ == "__main__":
    main()
