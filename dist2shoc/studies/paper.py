"""The three error tables of Caplan and Carretero-González, recomputed.

The paper prints its error as ||e|| / N, but its tables hold the root mean square, ||e|| / sqrt(N),
averaged over t = 0.1, 0.2, ... 10; its order is log2 of the ratio of errors.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from ..backends.choice import Machine
from ..case.case import Case, Time
from ..case.case_file import parse_case
from ..examples import example_text
from ..io.progress import Reporter
from ..parallel.world import World
from ..simulation.run import Run
from . import markdown
from .bench import shared_if_large

# The five columns' 1/h, the time step, and the relative difference that counts as agreement.
COLUMNS = {1: (2, 4, 8, 16, 32), 2: (1, 2, 4, 8, 16), 3: (1, 2, 4, 8, 16)}
PAPER_DT = {1: 0.0005, 2: 0.001, 3: 0.0005}
TOLERANCE = {1: 0.01, 2: 0.001, 3: 0.001}
# The default's share of the columns, with steps whose error is still far below the grid's.
QUICK = {1: (5, 0.0005), 2: (4, 0.001), 3: (3, 0.005)}

# (dimension, scheme): the errors of the real part, then of the imaginary part.
PUBLISHED = {
    (1, "cd"): (
        (0.0060534, 0.0014769, 0.0003673, 9.1733e-5, 2.293e-5),
        (0.0060159, 0.0014675, 0.00036496, 9.1146e-5, 2.2784e-5),
    ),
    (1, "2shoc"): (
        (0.00034675, 2.2662e-5, 1.4374e-6, 9.0208e-8, 5.6444e-9),
        (0.00034481, 2.2538e-5, 1.4297e-6, 8.9723e-8, 5.6141e-9),
    ),
    (2, "cd"): (
        (0.059782, 0.01451, 0.0036626, 0.00092345, 0.00023196),
        (0.062855, 0.015442, 0.0038944, 0.00097946, 0.00024585),
    ),
    (2, "2shoc"): (
        (0.017015, 0.0011492, 7.7072e-5, 4.9388e-6, 3.1147e-7),
        (0.017684, 0.001228, 8.2419e-5, 5.2815e-6, 3.3308e-7),
    ),
    (3, "cd"): (
        (0.03125, 0.0083706, 0.0021518, 0.00054571, 0.00013743),
        (0.032541, 0.0083009, 0.0021026, 0.00053144, 0.00013374),
    ),
    (3, "2shoc"): (
        (0.0093495, 0.000666, 4.5165e-5, 2.9087e-6, 1.839e-7),
        (0.0093489, 0.00064941, 4.4012e-5, 2.8344e-6, 1.792e-7),
    ),
}


@dataclass(frozen=True)
class Result:
    dim: int
    scheme: str
    per_unit: int  # 1/h
    points: int  # along one axis
    steps: int
    errors: tuple[float, float]  # real, imaginary
    seconds: float  # in steps, on the slowest rank

    @property
    def published(self) -> tuple[float, float]:
        real, imaginary = PUBLISHED[self.dim, self.scheme]
        column = COLUMNS[self.dim].index(self.per_unit)
        return real[column], imaginary[column]

    @property
    def difference(self) -> float:
        return max(abs(ours / theirs - 1) for ours, theirs in zip(self.errors, self.published, strict=True))

    @property
    def agrees(self) -> bool:
        return self.difference <= TOLERANCE[self.dim]


def paper_case(dim: int, scheme: str, per_unit: int, dt: float | None, end: float = 10.0, order: int = 4) -> Case:
    """The shipped example at another spacing. With no dt, the default step."""
    # In 1-D the paper's interval, with each end moved inward to a multiple of h.
    low, high = (
        (math.ceil(-25.98 * per_unit), math.floor(30.98 * per_unit)) if dim == 1 else (-6 * per_unit, 6 * per_unit)
    )
    settings = {
        "grid.shape": [high - low + 1] * dim,
        "grid.bounds": [[low / per_unit, high / per_unit]] * dim,
        "solver.scheme": scheme,
        "solver.order": order,
    }
    case = parse_case(example_text(f"paper-{dim}d"), [f"{key}={value}" for key, value in settings.items()])
    return replace(case, time=Time(end, dt))


def solve(
    machine: Machine,
    world: World,
    dim: int,
    scheme: str,
    per_unit: int,
    dt: float | None,
    end: float = 10.0,
    reporter: Reporter | None = None,
    order: int = 4,
) -> Result:
    """Collective."""
    case = paper_case(dim, scheme, per_unit, dt, end, order)
    system = shared_if_large(case, machine, world)
    rows: list[dict[str, float]] = []
    Run(system, case, reporter or Reporter("none", False), rows).execute()
    real, imaginary = (math.fsum(row[key] for row in rows[1:]) / len(rows[1:]) for key in ("error_real", "error_imag"))
    (seconds,) = world.maximum(system.stepping_seconds)
    return Result(
        dim, case.solver.laplacian.label, per_unit, case.grid.shape[0], system.step, (real, imaginary), seconds
    )


def recompute(machine: Machine, world: World, dim: int, full: bool, reporter: Reporter) -> Iterator[Result]:
    count, dt = (5, PAPER_DT[dim]) if full else QUICK[dim]
    for scheme in ("cd", "2shoc"):
        for per_unit in COLUMNS[dim][:count]:
            result = solve(machine, world, dim, scheme, per_unit, dt, reporter=reporter if full else None)
            if full:
                reporter.say(f"errors {result.errors[0]:.4e} and {result.errors[1]:.4e}\n")
            yield result


def spacing_text(per_unit: int) -> str:
    return "1" if per_unit == 1 else f"1/{per_unit}"


def error_table(results: Sequence[Result]) -> str:
    """Of one dimension. Each cell is ours, with the paper's in brackets."""
    rows = []
    for coarser, result in zip([None, *results], results, strict=False):
        cells = [result.scheme, spacing_text(result.per_unit)]
        for part in (0, 1):
            cells.append(f"{result.errors[part]:.4e} ({result.published[part]:.4e})")
            if coarser and coarser.scheme == result.scheme:
                ours = math.log2(coarser.errors[part] / result.errors[part])
                cells.append(f"{ours:.3f} ({math.log2(coarser.published[part] / result.published[part]):.3f})")
            else:
                cells.append("")
        rows.append([*cells, f"{result.difference:.3%}" + " MISMATCH" * (not result.agrees)])
    return markdown.table(["scheme", "h", "real error", "order", "imaginary error", "order", "differs"], rows)
