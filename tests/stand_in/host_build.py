"""Builds CUDA source for the host behind shim.h: with AddressSanitizer if this process has it loaded."""

import ctypes
import functools
import hashlib
import os
import re
import subprocess
import tempfile
from pathlib import Path

from turns import one_at_a_time

from dist2shoc.backends.cache import cache_folder

SHIM = Path(__file__).with_name("shim.h").read_text()
SANITIZED = "libasan" in os.environ.get("LD_PRELOAD", "")
FLAGS = ["-std=c++17", "-O0", "-ffp-contract=off", "-fPIC", "-shared", *["-fsanitize=address"] * SANITIZED]


def _compiler(source, *options):
    environment = {key: value for key, value in os.environ.items() if key != "LD_PRELOAD"}
    result = subprocess.run(
        ["g++", "-x", "c++", "-", *options], input=source, text=True, capture_output=True, env=environment
    )
    assert result.returncode == 0, result.stderr
    return result.stdout


@functools.cache
def build(source):
    target = (
        cache_folder() / "emulated" / (hashlib.sha256((str(FLAGS) + SHIM + source).encode()).hexdigest()[:32] + ".so")
    )
    with one_at_a_time(target.name):
        if not target.exists():
            _build_into(target, source)
    return ctypes.CDLL(str(target))


def _build_into(target, source):
    expanded = _compiler(source, "-E", "-D__CUDACC__", "-D__launch_bounds__(...)=")
    exports = "".join(f"\nEXPORT({name})" for name in re.findall(r"__global__ void\s+(\w+)\(", expanded))
    target.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=target.parent) as folder:
        _compiler(SHIM + source + exports, *FLAGS, "-o", f"{folder}/built.so")
        os.replace(f"{folder}/built.so", target)
