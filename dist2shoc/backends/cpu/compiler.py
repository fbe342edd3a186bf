"""Compiles C for this host on first use, into a cache that ranks and nodes can share.

A host with no compiler gets by with a warm cache, or with a host of its own kind in the same run that has one.
"""

import contextlib
import ctypes
import functools
import json
import os
import shlex
import shutil
import socket
import subprocess
import tempfile
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path

from ...errors import InputError
from ...parallel.world import World
from ..cache import cache_folder, entry_name, first_rank_first, publish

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


# Source that begins with this is compiled with gcc's -O1: -O2 would take twice as long, and gain no speed.
LIGHT_OPTIMISATION = "/* light */\n"

MAX_ERROR_CHARACTERS = 1500  # of the compiler's output, in an error message

# Compiling this tests the flags, and tells the width of the target's SIMD vectors.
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


_binaries: dict[str, bytes] = {}  # by entry name: those that this process built, or was sent
_borrowed: dict[str, "Compiler"] = {}  # by the name of its record: another host's compiler, if there is none here


@dataclass(frozen=True)
class Compiler:
    """A C compiler with its flags, which builds shared libraries and caches them."""

    command: tuple[str, ...]
    modified_at: float  # of the compiler's file, so that an upgrade renews the cache
    vector_bytes: int = 0  # the width of a SIMD vector
    is_here: bool = True  # False if it is installed only on another host, whose libraries this one loads

    @property
    def has_threads(self) -> bool:
        """Whether it compiles with OpenMP."""
        return "-fopenmp" in self.command

    @functools.cached_property
    def version(self) -> str:
        """The first line that `--version` prints, or only the compiler's path if it is on another host."""
        if not self.is_here:
            return self.command[0]
        result = subprocess.run([self.command[0], "--version"], capture_output=True, text=True)
        return result.stdout.partition("\n")[0]

    def cache_path(self, source: str) -> Path:
        """Return the path in the cache of the library that is built from this source."""
        is_portable = not any("native" in word for word in self.command)
        return cache_folder() / f"{entry_name(*self.command, self.modified_at, source, is_portable=is_portable)}.so"

    def load(self, source: str) -> ctypes.CDLL:
        """Return the loaded library for this source, building it first if the cache lacks it."""
        return _load(self, source)

    def binary(self, source: str) -> bytes:
        """Return the bytes of the library for this source: from the cache, or else newly built."""
        with contextlib.suppress(OSError):
            return self.cache_path(source).read_bytes()
        return self.build(source)

    def build(self, source: str) -> bytes:
        """Compile the source, at most once in this process, and return the bytes of the library."""
        name = self.cache_path(source).name
        if name not in _binaries and not self.is_here:
            raise no_compiler(self.command[0])
        if name not in _binaries:
            with tempfile.TemporaryDirectory() as folder:
                level = ["-O1"] if source.startswith(LIGHT_OPTIMISATION) and "gcc" in Path(self.command[0]).name else []
                command = [*self.command, *level, "-x", "c", "-", "-o", f"{folder}/{name}", "-lm"]
                # A session of its own keeps signals meant for the run away from the compiler.
                result = subprocess.run(command, input=source, text=True, capture_output=True, start_new_session=True)
                if result.returncode:
                    output = result.stderr.strip()[-MAX_ERROR_CHARACTERS:]
                    raise InputError(f"the C compiler {self.command[0]} failed:\n{output}")
                _binaries[name] = Path(folder, name).read_bytes()
        return _binaries[name]


def no_compiler(name: str) -> InputError:
    """Return the error to raise when kernels must be built and this host has no compiler."""
    return InputError(
        f"no C compiler was found on {socket.gethostname()} (looked for {name}; set CC to name one), and the cache "
        "lacks this case's kernels. `dist2shoc check CASE --compile` on a host of the same kind would fill it"
    )


@functools.cache
def _load(compiler: Compiler, source: str) -> ctypes.CDLL:
    """Load a library from the cache; if that fails, build it and load it from wherever it can be written."""
    cached = compiler.cache_path(source)
    was_there = os.path.exists(cached)
    with contextlib.suppress(OSError):
        return ctypes.CDLL(str(cached))
    try:
        binary = compiler.build(source)
        with contextlib.suppress(OSError):  # the cache's disk may be full, read-only or not executable
            publish(cached, binary, replaces=was_there)
            return ctypes.CDLL(str(cached))
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, cached.name).write_bytes(binary)
            return ctypes.CDLL(f"{folder}/{cached.name}")
    except OSError as error:
        raise InputError(f"cannot build the kernels: {error}. Set DIST2SHOC_CACHE to a writable folder.") from None


def load_everywhere(world: World, compiler: Compiler, sources: Sequence[str]) -> list[ctypes.CDLL]:
    """Return the loaded library for each source, compiling once per host. All ranks must call it."""

    def load() -> list[ctypes.CDLL]:
        if all(compiler.cache_path(source).exists() for source in sources):  # threads would only add time
            return list(map(compiler.load, sources))
        with ThreadPoolExecutor() as pool:
            return list(pool.map(compiler.load, sources))

    if world.maximum(not compiler.is_here)[0]:
        # Some host has no compiler, so for each kind of host the first rank that has one sends its libraries.
        first_rank_first(world, load if compiler.is_here else list)
        kinds = world.gather_all((compiler.cache_path(sources[0]).name, compiler.is_here))
        is_lender = compiler.is_here and world.rank == kinds.index(kinds[world.rank])
        with world.fail_together():
            lent = {compiler.cache_path(source).name: compiler.binary(source) for source in sources if is_lender}
        for binaries in world.gather_all(lent):
            _binaries.update(binaries)
    return first_rank_first(world, load)


def load_if_possible(world: World, compiler: Compiler, source: str) -> ctypes.CDLL | None:
    """Return the loaded library for a source, or None if some host lacks both it and a compiler to build it."""
    try:
        return load_everywhere(world, compiler, [source])[0]
    except InputError:
        if not world.maximum(not compiler.is_here)[0]:
            raise
        return None


def _cc_and_cflags() -> tuple[str, str | None]:
    return os.environ.get("CC", ""), os.environ.get("DIST2SHOC_CFLAGS")


def _record_path(cc: str, flags: str | None) -> Path:
    """Return the cache's file that records which compiler and flags work for this $CC and $DIST2SHOC_CFLAGS."""
    is_portable = flags is not None and "native" not in flags
    return cache_folder() / f"{entry_name('compiler', FLAGS, cc, flags, is_portable=is_portable)}.json"


def _write_record(compiler: Compiler, path: Path) -> None:
    """Cache the compiler's command, modification time and vector width as JSON. Ignore a failure to write."""
    with contextlib.suppress(OSError):
        publish(
            path, json.dumps([compiler.command, compiler.modified_at, compiler.vector_bytes]).encode(), replaces=True
        )


def compiler_for(world: World) -> Compiler:
    """Return this host's compiler or, if it has none, that of a host of the same kind. All ranks must call it."""

    def find_if_any() -> Compiler | None:
        with contextlib.suppress(InputError):
            return find_compiler()
        return None

    record = _record_path(*_cc_and_cflags())
    local = first_rank_first(world, find_if_any)
    is_missing = not (local and local.is_here)
    if world.maximum(is_missing)[0]:
        compilers = world.gather_all((record.name, local))
        lenders = [other for kind, other in compilers if kind == record.name and other and other.is_here]
        if lenders and is_missing:
            _borrowed[record.name] = replace(lenders[0], is_here=False)
            _write_record(lenders[0], record)
    with world.fail_together():
        compiler = find_compiler()
    return compiler


def find_compiler() -> Compiler:
    """Return $CC or the system's compiler, with the best flags that it accepts. $DIST2SHOC_CFLAGS picks the target."""
    borrowed = _borrowed.get(_record_path(*_cc_and_cflags()).name) if _borrowed else None
    return borrowed or _find_compiler(*_cc_and_cflags())


@functools.cache
def _find_compiler(cc: str, flags: str | None) -> Compiler:
    """Return the compiler that the cache records, or else try flags from best to worst and record what works."""
    name, *options = shlex.split(cc) or [next(filter(shutil.which, ("gcc", "clang")), "cc")]
    path = shutil.which(name)
    record = _record_path(cc, flags)
    with contextlib.suppress(OSError, ValueError, TypeError):
        command, modified_at, vector_bytes = json.loads(record.read_bytes())
        if not path or (command[0], modified_at) == (path, os.stat(path).st_mtime):
            return Compiler(tuple(command), modified_at, vector_bytes, is_here=bool(path))
    if not path:
        raise no_compiler(name)
    targets = [["-march=native"], ["-mcpu=native"], []] if flags is None else [shlex.split(flags)]
    for target in targets:
        for threads in (["-fopenmp"], []):
            compiler = Compiler((path, *options, *FLAGS, *target, *threads), os.stat(path).st_mtime)
            try:
                vector_bytes = ctypes.c_int.in_dll(compiler.load(PROBE), "vector_bytes").value
            except InputError as error:
                failure = error
                continue
            compiler = replace(compiler, vector_bytes=vector_bytes)
            _write_record(compiler, record)
            return compiler
    raise failure
