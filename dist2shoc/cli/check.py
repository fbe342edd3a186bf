import json
from pathlib import Path
from typing import Any

import click

from ..backends.choice import BACKENDS
from ..backends.domain import Domain
from ..case.case import Case
from ..case.case_file import read_case
from ..discretization.schemes import Scheme
from ..errors import InputError
from ..formatting import shape_text, size_text
from ..parallel import launcher
from ..parallel.patch import parse_split, patch_of_rank
from ..parallel.resources import available_memory
from ..physics.workspace import workspace_bytes
from ..simulation.plan import Plan
from . import options


@click.command("check")
@click.argument("case_file", metavar="CASE", type=options.PATH)
@click.option("--ranks", type=options.COUNT, help="Plan for this many ranks, on any machine. Default: for this launch.")
@click.option("--arch", metavar="sm_80", help="Also compile the CUDA kernels for this architecture; needs no GPU.")
@click.option(
    "--backend",
    type=options.words(*BACKENDS),
    help="Whose memory to count. Default: cpu, or cuda with --arch.",
)
@click.option(
    "--compile", "fills_cache", is_flag=True, help="Also compile the cpu kernels, for hosts with no compiler."
)
@options.split
@options.overrides
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
def command(
    case_file: Path,
    ranks: int | None,
    arch: str | None,
    backend: str | None,
    fills_cache: bool,
    split: str,
    overrides: tuple[str, ...],
    as_json: bool,
) -> None:
    """Validates a case and says what it needs. Runs nothing."""
    case, backend = read_case(case_file, overrides), backend or ("cuda" if arch else "cpu")
    if ranks is None:
        ranks = launcher.launched_size()
        if ranks == 1 and backend != "cuda":
            _require_memory(case, backend)
    plan = Plan(case, ranks, backend, parse_split(split))
    report = plan.report()
    if arch:
        report |= plan.precompile("cuda", arch)
    if fills_cache:
        report |= plan.precompile("cpu")
    click.echo(json.dumps(report, indent=1) if as_json else "\n".join(_lines(report)))


def _require_memory(case: Case, backend: str) -> None:
    domain = Domain.of(case, patch_of_rank(case.grid, (1, 1), 0))
    needed = workspace_bytes(BACKENDS[backend], domain)
    if needed > available_memory():
        raise InputError(
            f"on one rank the grid needs at least {size_text(needed)} of memory, and {size_text(available_memory())} "
            "is available here. Give --ranks N to plan for a cluster."
        )


def _lines(report: dict[str, Any]) -> list[str]:
    planes, rows = (" or ".join(map(str, dict.fromkeys(report[f"{kind}_per_rank"]))) for kind in ("planes", "rows"))
    (along_x, along_y), cutoff = report["split"], report["dipolar_cutoff"]
    remarks = [
        report["dt_note"],
        "an estimate: the run sets it from its own first state" * report["dt_is_estimate"],
    ]
    scheme = Scheme.named(report["scheme"], report["order"])
    lines = [
        f"grid       {shape_text(report['shape'])}, spacing {', '.join(f'{h:.6g}' for h in report['spacing'])}",
        *[f"components {', '.join(report['components'])}"] * (report["components"] != ["psi"]),
        *([] if cutoff is None else [f"dipoles    cut off at {cutoff:g}" if cutoff else "dipoles    with no cut-off"]),
        f"solver     {scheme.description}, {report['precision']} precision, {report['backend']} back end",
        f"time step  {report['dt']:.9g}, stability bound {report['dt_bound']:.6g}, {report['steps']} steps",
        *(f"           {remark}" for remark in remarks if remark),
        f"slabs      {along_x} of {planes} planes"
        if along_y == 1
        else f"pencils    {along_x} x {along_y}, of {planes} planes by {rows} rows",
        f"memory     {size_text(report['bytes_per_rank'])} per rank, beside Python's own",
        f"halo       {size_text(report['halo_bytes_per_step'])} in {report['halo_messages_per_step']} messages "
        "per rank and step",
        f"disk       {size_text(report['state_bytes'])} per state; {size_text(report['disk_bytes'])} at most, "
        f"with {report['snapshots']} snapshots",
    ]
    if "cache" in report:
        lines.append(f"compiled   {report['libraries']} libraries, in {report['cache']}")
    return lines + [
        f"kernel     {kernel['name']}: {kernel['registers']} registers, {kernel['spill_bytes']} bytes spilled"
        for kernel in report.get("kernels", ())
    ]
