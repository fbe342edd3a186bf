"""Registers, instructions and waits for memory in the GPU's bulk kernels, for the problem of `dist2shoc bench`."""

import argparse
import itertools
import re
import subprocess
import tempfile
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path

from dist2shoc.backends.cuda import nvrtc
from dist2shoc.backends.cuda.backend import CudaBackend
from dist2shoc.backends.cuda.source import kernel_source
from dist2shoc.case.grid import BOUNDARIES
from dist2shoc.simulation.plan import Plan
from dist2shoc.studies import bench, markdown

KERNELS = ("stage", "last_stage")


@dataclass(frozen=True)
class Instruction:
    address: int
    text: str
    sets: int  # the scoreboard that tells of its result; 7 for none
    waits_for: int  # a bit for each scoreboard

    @property
    def is_load(self) -> bool:
        return "LDG" in self.text


def disassemble(code: bytes) -> dict[str, list[Instruction]]:
    (program,) = (file for file in metadata.files("nvidia-cuda-nvdisasm") or () if file.name == "nvdisasm")
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernels.cubin").write_bytes(code)
        line = [program.locate(), "--print-code", "--print-instruction-encoding", Path(folder, "kernels.cubin")]
        listing = subprocess.run(line, capture_output=True, text=True, check=True).stdout
    # Labels become addresses, as branches are then easy to follow.
    for label, address in re.findall(r"^(\.L_x_\d+):\s+/\*(\w+)\*/", listing, re.MULTILINE):
        listing = listing.replace(f"`({label})", f"0x{address}")
    pattern = r"/\*(\w{4,})\*/\s+([^;]+);\s+/\* 0x\w+ \*/\s+/\* 0x(\w+) \*/"
    # From sm_70 on, the second word of an instruction holds its scheduling.
    return {
        name: [
            Instruction(int(address, 16), text, int(word, 16) >> 46 & 7, int(word, 16) >> 52 & 63)
            for address, text, word in re.findall(pattern, body)
        ]
        for name, body in re.findall(r"^\.text\.(\w+):(.*?)(?=^\.text\.|\Z)", listing, re.MULTILINE | re.DOTALL)
    }


def march(kernel: list[Instruction]) -> list[list[Instruction]]:
    """The longest loop, cut after each store into the instructions for one point."""
    jumps = ((re.search(r"BRA.*0x(\w+)", each.text), each.address) for each in kernel)
    loops = [range(int(jump[1], 16), end + 1) for jump, end in jumps if jump]
    loop = [each for each in kernel if each.address in max(loops, key=len)]
    cuts = [0, *[number + 1 for number, each in enumerate(loop) if "STG" in each.text][:-1], len(loop)]
    return [loop[begin:end] for begin, end in itertools.pairwise(cuts)]


def loads_before_first_wait(loop: list[Instruction]) -> int:
    pending = issued = 0
    for each in loop:
        if each.waits_for & pending:
            break
        if each.is_load:
            pending, issued = pending | 1 << each.sets, issued + 1
    return issued


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--arch", nargs="+", default=["sm_80", "sm_90"])
    parser.add_argument("--side", type=int, default=512)
    parser.add_argument("--precision", choices=("double", "single"), default="double")
    parser.add_argument("--boundary", choices=BOUNDARIES, default="dirichlet")
    parser.add_argument("--order", type=int, default=4)
    parser.add_argument("--list", action="store_true", help="print each loop's instructions too")
    options = parser.parse_args()
    case = bench.bench_case(
        [options.side] * 3, precision=options.precision, boundary=options.boundary, order=options.order
    )
    plan, rows = Plan(case, 1, "cuda"), []
    source = kernel_source(plan.domain, case.equation, CudaBackend.tabulate(plan.domain, plan.potential))
    for architecture in options.arch:
        code, log = nvrtc.assemble(source, architecture)
        listing, reports = disassemble(code), {report.name: report for report in nvrtc.reports_in(log)}
        for name in KERNELS:
            points, report = march(listing[name]), reports[name]
            loop = [each for point in points for each in point]
            loads = f"{min(map(loads_before_first_wait, points))} of {sum(each.is_load for each in points[0])}"
            rows.append(
                [architecture, name, report.registers, report.spill_bytes, round(len(loop) / len(points)), loads]
            )
            if options.list:
                print(architecture, name, *(each.text for each in loop), sep="\n  ")
    header = ["architecture", "kernel", "registers", "bytes spilled", "instructions a point", "loads before a wait"]
    print(markdown.table(header, rows))


if __name__ == "__main__":
    main()
