"""Compiles the CUDA kernels for a named architecture, with no GPU, and reports their registers."""

import ctypes
import functools
import re
from dataclasses import dataclass

from ...errors import InputError
from .modules import MAX_ERROR_CHARACTERS
from .source import OPTIONS

# CuPy appends these to ours.
CUPY_OPTIONS = ("-ftz=true", "--device-as-default-execution-space")


@dataclass(frozen=True)
class KernelReport:
    """The registers and local memory that one thread of a compiled kernel uses."""

    name: str
    registers: int
    spill_bytes: int
    stack_bytes: int


@functools.cache
def _library() -> ctypes.CDLL:
    """Load NVRTC, or raise an InputError that says how to install it."""
    try:
        from cuda.pathfinder import load_nvidia_dynamic_lib

        return ctypes.CDLL(load_nvidia_dynamic_lib("nvrtc").abs_path)
    except (ImportError, RuntimeError, OSError):
        raise InputError(
            "NVRTC was not found. Install the `cuda12` or `cuda13` extra, or on a host with no GPU the `nvrtc` extra."
        ) from None


def assemble(source: str, architecture: str) -> tuple[bytes, str]:
    """Compile CUDA source for an architecture such as sm_80, and return the machine code and the assembler's log."""
    if not re.fullmatch(r"sm_\d{2,3}[af]?", architecture):
        raise InputError(f"an architecture is written like sm_80; got {architecture!r}")
    nvrtc = _library()
    program, size = ctypes.c_void_p(), ctypes.c_size_t()
    options = [word.encode() for word in (*OPTIONS, *CUPY_OPTIONS, f"-arch={architecture}", "--ptxas-options=-v")]
    # A hit in NVRTC's own cache would skip the assembler, and with it the report.
    major, minor = ctypes.c_int(), ctypes.c_int()
    nvrtc.nvrtcVersion(ctypes.byref(major), ctypes.byref(minor))
    if (major.value, minor.value) >= (12, 9):
        options.append(b"--no-cache")
    nvrtc.nvrtcCreateProgram(ctypes.byref(program), source.encode(), b"kernels.cu", 0, None, None)
    try:
        failed = nvrtc.nvrtcCompileProgram(program, len(options), (ctypes.c_char_p * len(options))(*options))
        nvrtc.nvrtcGetProgramLogSize(program, ctypes.byref(size))
        log = ctypes.create_string_buffer(size.value + 1)
        nvrtc.nvrtcGetProgramLog(program, log)
        nvrtc.nvrtcGetCUBINSize(program, ctypes.byref(size))
        code = ctypes.create_string_buffer(size.value)
        nvrtc.nvrtcGetCUBIN(program, code)
    finally:
        nvrtc.nvrtcDestroyProgram(ctypes.byref(program))
    text = log.value.decode(errors="replace")
    if failed:
        output = text.strip()[:MAX_ERROR_CHARACTERS]
        raise InputError(f"NVRTC {major.value}.{minor.value} cannot compile for {architecture}: {output}")
    return code.raw, text


def compile_for(source: str, architecture: str) -> list[KernelReport]:
    """Compile CUDA source for an architecture, and return each kernel's use of registers and local memory."""
    return parse_reports(assemble(source, architecture)[1])


def parse_reports(text: str) -> list[KernelReport]:
    """Return a report for each kernel in the assembler's log, sorted by name."""
    entry = (
        r"Compiling entry function '(\w+)'.*?(\d+) bytes stack frame, (\d+) bytes spill stores, "
        r"(\d+) bytes spill loads.*?Used (\d+) registers"
    )
    return [
        KernelReport(name, int(registers), int(stores) + int(loads), int(stack))
        for name, stack, stores, loads, registers in sorted(re.findall(entry, text, re.DOTALL))
    ]
