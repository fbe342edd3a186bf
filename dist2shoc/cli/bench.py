"""`dist2shoc bench`: measure the speed of time stepping."""

import dataclasses
import json
import operator
from pathlib import Path
from typing import Any

import click

from ..backends.choice import Machine
from ..case.grid import BOUNDARIES
from ..discretization.schemes import NAMES, Scheme
from ..parallel.patch import split_text
from ..studies import bench
from . import options

problem_options = options.combined(
    click.option(
        "--shape",
        default="128,128,128",
        show_default=True,
        callback=options.whole_numbers,
        help="Points per axis.",
    ),
    click.option("--scheme", type=options.words(*NAMES), default="2shoc"),
    click.option("--order", type=int, default=4, show_default=True, help="Order of accuracy in space: 4, 6 or 8."),
    options.integrator,
    click.option("--precision", type=options.words("double", "single"), default="double"),
    click.option("--boundary", type=options.words(*BOUNDARIES), help="Default: dirichlet; periodic for split-step."),
    click.option("--steps", type=options.COUNT, help="Steps per repeat. Default: about half a second's worth."),
    click.option("--repeats", type=options.COUNT, default=5, show_default=True, help="The median is reported."),
    click.option("--no-io", is_flag=True, help="Do not time a checkpoint."),
)


@click.command("bench")
@problem_options
@click.option("--weak", is_flag=True, help="The shape is that of one rank; the grid grows along the axes that are cut.")
@click.option("--out", type=options.PATH, metavar="FILE", help="Write the JSON here, and print one line.")
@options.machine
def command(
    shape: tuple[int, ...],
    scheme: str,
    order: int,
    integrator: str,
    precision: str,
    boundary: str | None,
    steps: int | None,
    repeats: int,
    no_io: bool,
    weak: bool,
    out: Path | None,
    **machine_options: Any,
) -> None:
    """Time the steps of a standard problem, and print the result as JSON.

    The checkpoint that it times is written beside FILE, or in this folder, and removed.
    """
    machine = Machine(**machine_options)
    world = machine.world()
    if weak:
        split = bench.split_for_any_grid(machine, world)
        machine = dataclasses.replace(machine, split=split)
        shape = tuple(map(operator.mul, shape, (*split, 1, 1)))
    boundary = boundary or Scheme.named(scheme).default_boundary
    case = bench.bench_case(shape, scheme, precision, boundary, order, integrator)
    folder = out.parent if out else Path()
    world.on_root(lambda: options.make_folder(folder))
    result = bench.run_bench(case, machine, world, steps, repeats, None if no_io else folder)
    result["scaling"] = "weak" if weak else "strong"
    if out:
        world.on_root(lambda: options.write_json(out, result))
    if world.is_root:
        ranks = f"{world.size} rank(s) in {split_text(result['split'])}"
        summary = f"{ranks}: {result['rate'] / 1e6:.4g} M point-steps/s, in {out}"
        click.echo(summary if out else json.dumps(result, indent=1))
