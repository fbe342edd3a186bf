"""The benchmark problem in Devito: fourth-order stencil, RK4 or leapfrog with fused stages, best block size."""

import itertools
import time
from typing import Any

import numpy as np
from devito import Eq, Function, Grid, Operator, TimeFunction, configuration
from turns import serve, worker_options

A, S, HALF_WIDTH = 0.5, -1.0, 8.0


def written_out(field: Any, grid: Grid) -> Any:
    """Devito's own Laplacian has weights of only nine digits."""
    terms = []
    for axis, h in zip(grid.dimensions, map(float, grid.spacing), strict=True):
        near, far = (sum(field.subs(axis, axis + side * n * axis.spacing) for side in (-1, 1)) for n in (1, 2))
        terms.append(near * (16 / (12 * h * h)) - far * (1 / (12 * h * h)) - field * (30 / (12 * h * h)))
    return sum(terms)


def turned(q: Any, p: Any, v: Any, dt: float) -> list[Any]:
    """The new parts after leapfrog's local terms, with dist2shoc's series. Devito finds the common subexpressions."""
    angle = dt * (S * (q * q + p * p) - v)
    square = angle * angle
    sine = angle + angle * square * (square * (1 / 128) - 1 / 6)
    cosine = 1 + square * (square * (1 / 24 - square * (1 / 1152)) - 0.5)
    return [cosine * q - sine * p, cosine * p + sine * q]


def build(shape: tuple[int, ...], dt: float, form: str, integrator: str) -> tuple[Operator, Any, Any, Any]:
    """The form `own` uses Devito's Laplacian on the whole grid; `written` keeps the walls fixed.

    Returns the step, psi, a function that sets psi, and one that kicks it by a share of dt for leapfrog.
    """
    grid = Grid(shape=shape, extent=[2 * HALF_WIDTH] * len(shape), dtype=np.float64)
    psi, y2, y3, y4 = (
        [
            TimeFunction(name=name + part, grid=grid, time_order=0, space_order=4 if form == "own" else 2)
            for part in "ri"
        ]
        for name in ("psi", "ya", "yb", "yc")
    )
    v = Function(name="v", grid=grid, space_order=0)
    axes = (np.linspace(-HALF_WIDTH, HALF_WIDTH, n)[own] for n, own in zip(shape, v.local_indices, strict=True))
    radius_squared = sum(x**2 for x in np.ix_(*axes))
    v.data._local[...] = radius_squared / 2

    def reset() -> None:
        psi[0].data._local[0] = np.exp(-radius_squared / 2)
        psi[1].data._local[0] = 0

    def laplacian(part: Any) -> Any:
        return A * (part.laplace if form == "own" else written_out(part, grid))

    def rate(y: list[Any]) -> list[Any]:
        n = S * (y[0] ** 2 + y[1] ** 2) - v
        real, imaginary = (laplacian(part) + n * part for part in y)
        return [-imaginary, real]

    where = None if form == "own" else grid.interior
    equations = [
        Eq(out[part], psi[part] + weight * rate(source)[part], subdomain=where)
        for source, out, weight in ((psi, y2, dt / 2), (y2, y3, dt / 2), (y3, y4, dt))
        for part in (0, 1)
    ]
    equations += [
        Eq(psi[n], (y2[n] + 2 * y3[n] + y4[n] - psi[n]) * (1 / 3) + dt / 6 * rate(y4)[n], subdomain=where)
        for n in (0, 1)
    ]
    if integrator == "leapfrog":
        equations = []
        kicks = [(psi[0] - dt * laplacian(psi[1]), psi[1]), (y2[0], y2[1] + dt * laplacian(y2[0]))]
        for kicked, out in zip(kicks, (y2, psi), strict=True):
            equations += [Eq(*each, subdomain=where) for each in zip(out, turned(*kicked, v, dt / 2), strict=True)]

    def kick(share: float) -> None:
        if integrator == "leapfrog":
            equation = Eq(psi[0], psi[0] - share * dt * laplacian(psi[1]), subdomain=where)
            Operator(equation, subs=grid.spacing_map).apply(time_m=0, time_M=0)

    # By default Devito blocks the outer two of three loops, and no loop in 2-D.
    blocking = {"blockinner": True, "blockrelax": True} if grid.dim == 2 else {}
    return Operator(equations, subs=grid.spacing_map, opt=("advanced", blocking)), psi, reset, kick


def main() -> None:
    parser = worker_options()
    parser.add_argument("--form", choices=("own", "written"), required=True)
    parser.add_argument("--integrator", default="rk4")
    options = parser.parse_args()
    configuration["log-level"] = "ERROR"
    shape = tuple(options.shape)
    operator, psi, reset, kick = build(shape, options.dt, options.form, options.integrator)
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
    kick(-0.5)  # a leapfrog step begins with the half kick that ends the one before
    seconds((8, 8), 1)
    kick(0.5)
    parts = [part.data_gather(rank=0) if distributor.is_parallel else part.data for part in psi]
    line = [np.array(part[0, :, *(n // 2 for n in shape[1:])]).tolist() for part in parts if part is not None]
    across = (4, 8, 16, 32, 64, 4096) if len(shape) == 3 else (256, 1024, 4096)
    blocks = list(itertools.product((8, 32, 4096), across))
    best = blocks[np.min([[seconds(block, 1) for block in blocks] for _ in range(3)], axis=0).argmin()]
    serve(
        distributor.comm if distributor.is_parallel else None,
        lambda: {"seconds": seconds(best, options.steps), "line": line},
    )


if __name__ == "__main__":
    main()
