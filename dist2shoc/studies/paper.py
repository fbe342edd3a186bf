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
from .bench import distributed_if_possible

# By dimension: 1/h in each of the five columns, the time step, and the relative difference that counts as agreement.
POINTS_PER_UNIT = {1: (2, 4, 8, 16, 32), 2: (1, 2, 4, 8, 16), 3: (1, 2, 4, 8, 16)}
PAPER_DT = {1: 0.0005, 2: 0.001, 3: 0.0005}
TOLERANCE = {1: 0.01, 2: 0.001, 3: 0.001}
# Without --full: how many columns are run, and a time step whose error is still far below the grid's.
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
    """The errors and cost of one run of the paper's problem. The field names are keys in compactness.json."""

    dim: int
    scheme: str
    per_unit: int  # 1/h
    points: int  # along one axis
    steps: int
    errors: tuple[float, float]  # rms, of the real and imaginary parts
    seconds: float  # spent stepping, on the slowest rank

    @property
    def published(self) -> tuple[float, float]:
        """The paper's errors of the real and imaginary parts, for this scheme and spacing."""
        real, imaginary = PUBLISHED[self.dim, self.scheme]
        column = POINTS_PER_UNIT[self.dim].index(self.per_unit)
        return real[column], imaginary[column]

    @property
    def relative_difference(self) -> float:
        """The larger relative difference between our two errors and the published ones."""
        return max(abs(ours / theirs - 1) for ours, theirs in zip(self.errors, self.published, strict=True))

    @property
    def agrees(self) -> bool:
        """Whether both errors match the published ones within the tolerance."""
        return self.relative_difference <= TOLERANCE[self.dim]


def paper_case(dim: int, scheme: str, per_unit: int, dt: float | None, end: float = 10.0, order: int = 4) -> Case:
    """Return the paper's problem with spacing 1 / per_unit. If `dt` is None, the run chooses its own step."""
    if dim == 1:  # the paper's interval, with each end moved inward to a multiple of h
        low, high = math.ceil(-25.98 * per_unit), math.floor(30.98 * per_unit)
    else:
        low, high = -6 * per_unit, 6 * per_unit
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
    """Run the paper's problem with spacing 1 / per_unit, and return its errors. All ranks must call it."""
    case = paper_case(dim, scheme, per_unit, dt, end, order)
    problem = distributed_if_possible(case, machine, world)
    rows: list[dict[str, float]] = []
    Run(problem, case, reporter or Reporter("none", False), rows).execute()
    real, imaginary = (math.fsum(row[key] for row in rows[1:]) / len(rows[1:]) for key in ("error_real", "error_imag"))
    (seconds,) = world.maximum(problem.stepping_seconds)
    label = case.solver.laplacian.label
    return Result(dim, label, per_unit, case.grid.shape[0], problem.model.step, (real, imaginary), seconds)


def recompute(machine: Machine, world: World, dim: int, full: bool, reporter: Reporter) -> Iterator[Result]:
    """Yield our result for each column of one dimension's table, `cd` first. All ranks must call it."""
    count, dt = (5, PAPER_DT[dim]) if full else QUICK[dim]
    for scheme in ("cd", "2shoc"):
        for per_unit in POINTS_PER_UNIT[dim][:count]:
            result = solve(machine, world, dim, scheme, per_unit, dt, reporter=reporter if full else None)
            if full:
                reporter.say(f"errors {result.errors[0]:.4e} and {result.errors[1]:.4e}\n")
            yield result


def _spacing_text(per_unit: int) -> str:
    return "1" if per_unit == 1 else f"1/{per_unit}"


def error_table(results: Sequence[Result]) -> str:
    """Return a Markdown table of one dimension's errors and orders, with the paper's values in brackets."""
    rows = []
    for coarser, result in zip([None, *results], results, strict=False):
        cells = [result.scheme, _spacing_text(result.per_unit)]
        for part in (0, 1):  # real, imaginary
            cells.append(f"{result.errors[part]:.4e} ({result.published[part]:.4e})")
            if coarser and coarser.scheme == result.scheme:
                ours = math.log2(coarser.errors[part] / result.errors[part])
                cells.append(f"{ours:.3f} ({math.log2(coarser.published[part] / result.published[part]):.3f})")
            else:
                cells.append("")
        verdict = "" if result.agrees else " MISMATCH"
        rows.append([*cells, f"{result.relative_difference:.3%}{verdict}"])
    return markdown.table(["scheme", "h", "real error", "order", "imaginary error", "order", "differs"], rows)
