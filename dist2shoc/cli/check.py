"""`dist2shoc check`: validate a case, and report its time step, memory and disk space."""

import json
from pathlib import Path
from typing import Any

import click

from ..backends.choice import BACKENDS, Machine
from ..discretization.schemes import Scheme
from ..errors import InputError
from ..formatting import shape_text, size_text
from ..parallel import launcher
from ..parallel.patch import parse_split
from ..parallel.resources import available_memory
from ..simulation.groups import group_sizes, refuse_ranks_per_run
from ..simulation.plan import Plan
from ..simulation.setup import load_case
from . import options


@click.command("check")
@click.argument("case_file", metavar="CASE", type=options.PATH)
@click.option("--ranks", type=options.COUNT, help="Plan for this many ranks, on any machine. Default: for this launch.")
@click.option("--arch", metavar="sm_80", help="Also compile the CUDA kernels for this architecture; needs no GPU.")
@click.option(
    "--backend",
    type=options.words(*BACKENDS),
    help="The back end whose memory is counted. Default: cpu, or cuda with --arch.",
)
@click.option(
    "--compile", "compile_cpu", is_flag=True, help="Also compile the cpu kernels, for hosts with no compiler."
)
@options.ranks_per_run
@options.split
@options.overrides
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
def command(
    case_file: Path,
    ranks: int | None,
    arch: str | None,
    backend: str | None,
    compile_cpu: bool,
    ranks_per_run: int | None,
    split: str,
    overrides: tuple[str, ...],
    as_json: bool,
) -> None:
    """Validate a case and say what a run would need. Nothing is run."""
    case = load_case(case_file, overrides)
    backend = backend or ("cuda" if arch else "cpu")
    all_ranks, machine = ranks or launcher.launched_size(), Machine(split=parse_split(split))
    refuse_ranks_per_run(ranks_per_run, all_ranks)
    if case.ensemble and not ranks_per_run:
        ranks_per_run = group_sizes([case], machine, all_ranks, case.ensemble.trajectories)[0]
    plan = Plan(case, ranks_per_run or all_ranks, backend, machine.split)
    if ranks is None and launcher.launched_size() == 1 and backend != "cuda":
        _require_memory(plan.min_bytes_per_rank)
    report = plan.report()
    if arch:
        report |= plan.precompile("cuda", arch)
    if compile_cpu:
        report |= plan.precompile("cpu")
    click.echo(json.dumps(report, indent=1) if as_json else "\n".join(_report_lines(report)))


def _require_memory(needed: int) -> None:
    """Raise InputError if this host lacks this many bytes for a run on one rank."""
    if needed > available_memory():
        raise InputError(
            f"on one rank the grid needs at least {size_text(needed)} of memory, and {size_text(available_memory())} "
            "is available here. Give --ranks N to plan for a cluster."
        )


def _split_line(report: dict[str, Any]) -> str:
    """Return the line that says how the grid is divided among the ranks."""
    along_x, along_y = report["split"]
    planes = " or ".join(map(str, dict.fromkeys(report["planes_per_rank"])))
    rows = " or ".join(map(str, dict.fromkeys(report["rows_per_rank"])))
    if along_y == 1:
        return f"slabs      {along_x} of {planes} planes"
    return f"pencils    {along_x} x {along_y}, of {planes} planes by {rows} rows"


def _memory_lines(report: dict[str, Any]) -> list[str]:
    """Return the lines that say how much memory a rank needs."""
    needed, pinned, host, background = (
        size_text(report[f"{kind}bytes_per_rank"]) for kind in ("", "pinned_", "host_", "background_")
    )
    lines = [f"memory     {needed} per rank, beside Python's own"]
    if report["host_bytes_per_rank"]:
        lines = [
            f"memory     {needed} per rank on its GPU, beside CUDA's own",
            f"           {host} on the host, of which {pinned} is pinned",
        ]
    where = "of that" if report["counts_background_bytes"] else "more on the host"
    return [*lines, f"           {background} {where}, only if it is free, to write states while stepping"]


def _report_lines(report: dict[str, Any]) -> list[str]:
    """Return a plan's report as lines of text for the terminal."""
    lines = [f"grid       {shape_text(report['shape'])}, spacing {', '.join(f'{h:.6g}' for h in report['spacing'])}"]
    if report["components"] != ["psi"]:
        lines.append(f"components {', '.join(report['components'])}")
    lines += [f"{label:10} {description}" for label, description in report["mean_fields"]]
    if report["dispersion"]:
        lines.append(f"dispersion {'a matrix' if report['dispersion'] == 'matrix' else 'D(k)'}, in place of a k^2")
    if report["noise"]:
        lines.append(f"noise      from {' and '.join(f'noise.{key}' for key in report['noise'])}")
    if report["trajectories"]:
        lines.append(f"ensemble   {report['trajectories']} trajectories, each on {report['ranks']} rank(s) as below")
    scheme = Scheme.named(report["scheme"], report["order"])
    lines += [
        f"solver     {scheme.description}, {report['precision']} precision, {report['backend']} back end",
        f"time step  {report['dt']:.9g}, stability bound {report['dt_bound']:.6g}, {report['steps']} steps",
    ]
    if report["dt_note"]:
        lines.append(f"           {report['dt_note']}")
    if report["dt_is_estimate"]:
        lines.append("           an estimate: the run sets it from its own first state")
    if report["hint"]:
        lines.append(f"hint       {report['hint']}")
    lines += [
        _split_line(report),
        *_memory_lines(report),
        f"halo       {size_text(report['halo_bytes_per_step'])} in {report['halo_messages_per_step']} messages "
        "per rank and step",
        f"disk       {size_text(report['state_bytes'])} per state; {size_text(report['disk_bytes'])} at most, "
        f"with {report['snapshots']} snapshots",
    ]
    if report["observables"]:
        lines.append(f"columns    {', '.join(report['observables'])}, beside the usual ones")
    for name, field in report["fields"].items():
        row = shape_text(tuple(field["shape"] or [1]))
        lines.append(f"field      {name}: {field['rows']} rows of {row}, {size_text(field['bytes'])}")
    if "cache" in report:
        lines.append(f"compiled   {report['libraries']} libraries, in {report['cache']}")
    return lines + [
        f"kernel     {kernel['name']}: {kernel['registers']} registers, {kernel['spill_bytes']} bytes spilled"
        for kernel in report.get("kernels", ())
    ]
