"""Prints the registers, instructions and waits for memory of the GPU's bulk kernels, on the benchmark's problem."""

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
    """One machine instruction, with the scoreboards by which the GPU makes it wait for earlier ones."""

    address: int
    text: str
    scoreboard: int  # the one that signals its result; 7 for none
    waits_for: int  # a bit for each scoreboard

    @property
    def is_load(self) -> bool:
        """Whether it reads global memory."""
        return "LDG" in self.text


def disassemble(code: bytes) -> dict[str, list[Instruction]]:
    """Return the instructions of each kernel in a cubin, by the kernel's name."""
    (program,) = (file for file in metadata.files("nvidia-cuda-nvdisasm") or () if file.name == "nvdisasm")
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernels.cubin").write_bytes(code)
        line = [program.locate(), "--print-code", "--print-instruction-encoding", Path(folder, "kernels.cubin")]
        listing = subprocess.run(line, capture_output=True, text=True, check=True).stdout
    # Labels become addresses, as branches are then easy to follow.
    for label, address in re.findall(r"^(\.L_x_\d+):\s+/\*(\w+)\*/", listing, re.MULTILINE):
        listing = listing.replace(f"`({label})", f"0x{address}")
    pattern = r"/\*(\w{4,})\*/\s+([^;]+);\s+/\* 0x\w+ \*/\s+/\* 0x(\w+) \*/"
    kernels: dict[str, list[Instruction]] = {}
    for name, body in re.findall(r"^\.text\.(\w+):(.*?)(?=^\.text\.|\Z)", listing, re.MULTILINE | re.DOTALL):
        kernels[name] = []
        for address, text, word in re.findall(pattern, body):
            scheduling = int(word, 16)  # from sm_70 on, the second word of an instruction holds it
            kernels[name].append(Instruction(int(address, 16), text, scheduling >> 46 & 7, scheduling >> 52 & 63))
    return kernels


def marching_loop(kernel: list[Instruction]) -> list[list[Instruction]]:
    """Return a kernel's longest loop, cut after each store into the instructions for one point."""
    loops = []
    for instruction in kernel:
        if jump := re.search(r"BRA.*0x(\w+)", instruction.text):
            loops.append(range(int(jump[1], 16), instruction.address + 1))
    longest = max(loops, key=len)
    loop = [instruction for instruction in kernel if instruction.address in longest]
    after_stores = [number + 1 for number, instruction in enumerate(loop) if "STG" in instruction.text]
    cuts = [0, *after_stores[:-1], len(loop)]
    return [loop[begin:end] for begin, end in itertools.pairwise(cuts)]


def loads_before_first_wait(loop: list[Instruction]) -> int:
    """Return how many loads are issued before any instruction waits for one of them."""
    pending = issued = 0
    for instruction in loop:
        if instruction.waits_for & pending:
            break
        if instruction.is_load:
            pending |= 1 << instruction.scoreboard
            issued += 1
    return issued


def main() -> None:
    """Print a table with a row for each architecture and kernel."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--arch", nargs="+", default=["sm_80", "sm_90"])
    parser.add_argument("--side", type=int, default=512)
    parser.add_argument("--precision", choices=("double", "single"), default="double")
    parser.add_argument("--boundary", choices=BOUNDARIES, default="dirichlet")
    parser.add_argument("--order", type=int, default=4)
    parser.add_argument("--integrator", choices=("rk4", "leapfrog"), default="rk4")
    parser.add_argument("--list", action="store_true", help="print each loop's instructions too")
    options = parser.parse_args()
    case = bench.bench_case(
        [options.side] * 3,
        precision=options.precision,
        boundary=options.boundary,
        order=options.order,
        integrator=options.integrator,
    )
    plan = Plan(case, 1, "cuda")
    rows = []
    source = kernel_source(plan.domain, case.equation, CudaBackend.tabulate(plan.domain, plan.open_potential()))
    for architecture in options.arch:
        code, log = nvrtc.assemble(source, architecture)
        listing = disassemble(code)
        reports = {report.name: report for report in nvrtc.parse_reports(log)}
        for name in KERNELS:
            points, report = marching_loop(listing[name]), reports[name]
            loop = [instruction for point in points for instruction in point]
            all_loads = sum(instruction.is_load for instruction in points[0])
            loads = f"{min(map(loads_before_first_wait, points))} of {all_loads}"
            rows.append(
                [architecture, name, report.registers, report.spill_bytes, round(len(loop) / len(points)), loads]
            )
            if options.list:
                print(architecture, name, *(instruction.text for instruction in loop), sep="\n  ")
    header = ["architecture", "kernel", "registers", "bytes spilled", "instructions a point", "loads before a wait"]
    print(markdown.table(header, rows))


if __name__ == "__main__":
    main()
