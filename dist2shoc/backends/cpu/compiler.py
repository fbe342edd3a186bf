"""Compiles C for this host on first use, into a cache that ranks and nodes can share."""

import ctypes
import functools
import os
import shlex
import shutil
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path

from ...errors import InputError
from ..cache import cache_folder, entry_name

# No contraction: the source says where to fuse, so that every copy of a formula rounds alike.
FLAGS = (
    "-std=gnu11",
    "-O2",
    "-ffp-contract=off",
    "-fno-math-errno",
    "-fno-tree-vectorize",
    "-fPIC",
    "-shared",
)


PROBE = """
void probe(int *n) {
#pragma omp parallel
    *n = 1;
}
#if defined(__AVX512F__)
const int vector_bytes = 64;
#elif defined(__AVX__)
const int vector_bytes = 32;
#else
const int vector_bytes = 16;
#endif
"""


@dataclass(frozen=True)
class Compiler:
    command: tuple[str, ...]

    @property
    def has_threads(self) -> bool:
        return "-fopenmp" in self.command

    @property
    def vector_bytes(self) -> int:
        return ctypes.c_int.in_dll(self.load(PROBE), "vector_bytes").value

    def load(self, source: str) -> ctypes.CDLL:
        return _load(self, source)

    def build(self, source: str, target: Path) -> ctypes.CDLL:
        """Built aside and renamed, so that no lock is needed."""
        target.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=target.parent) as folder:
            built = Path(folder, target.name)
            command = [*self.command, "-x", "c", "-", "-o", str(built), "-lm"]
            # A session of its own keeps signals meant for the run away from the compiler.
            result = subprocess.run(command, input=source, text=True, capture_output=True, start_new_session=True)
            if result.returncode:
                raise InputError(f"the C compiler {self.command[0]} failed:\n{result.stderr.strip()[-1500:]}")
            with built.open("rb") as stream:
                os.fsync(stream.fileno())
            built.replace(target)
        return ctypes.CDLL(str(target))


@functools.cache
def _load(compiler: Compiler, source: str) -> ctypes.CDLL:
    name = entry_name(*compiler.command, os.stat(compiler.command[0]).st_mtime, source) + ".so"
    cached = cache_folder() / name
    try:
        return ctypes.CDLL(str(cached))
    except OSError:
        pass
    try:
        return compiler.build(source, cached)
    except (OSError, InputError):  # perhaps only the cache's disk is full, read-only or not executable
        try:
            with tempfile.TemporaryDirectory() as folder:
                return compiler.build(source, Path(folder, name))
        except OSError as error:
            raise InputError(f"cannot build the kernels: {error}. Set DIST2SHOC_CACHE to a writable folder.") from None


def find_compiler() -> Compiler:
    """$CC or the system's compiler, with the best flags that it accepts. $DIST2SHOC_CFLAGS picks the target."""
    return _find_compiler(os.environ.get("CC", ""), os.environ.get("DIST2SHOC_CFLAGS"))


@functools.cache
def _find_compiler(chosen: str, flags: str | None) -> Compiler:
    name, *options = shlex.split(chosen) or [next(filter(shutil.which, ("gcc", "clang")), "cc")]
    path = shutil.which(name)
    if not path:
        raise InputError(f"no C compiler was found (looked for {name}; set CC to name one)")
    targets = [["-march=native"], ["-mcpu=native"], []] if flags is None else [shlex.split(flags)]
    for target in targets:
        for threads in (["-fopenmp"], []):
            compiler = Compiler((path, *options, *FLAGS, *target, *threads))
            try:
                compiler.load(PROBE)
                return compiler
            except InputError as error:
                failure = error
    raise failure
