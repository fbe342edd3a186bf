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


# Source that begins so gains no speed from gcc's -O2, which takes twice as long.
LIGHT = "/* light */\n"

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
_borrowed: dict[str, "Compiler"] = {}  # by the name of its record: another host's, for want of one here


@dataclass(frozen=True)
class Compiler:
    command: tuple[str, ...]
    stamp: float  # changes when the compiler does
    vector_bytes: int = 0
    is_here: bool = True

    @property
    def has_threads(self) -> bool:
        return "-fopenmp" in self.command

    def entry(self, source: str) -> Path:
        is_portable = not any("native" in word for word in self.command)
        return cache_folder() / f"{entry_name(*self.command, self.stamp, source, is_portable=is_portable)}.so"

    def load(self, source: str) -> ctypes.CDLL:
        return _load(self, source)

    def binary(self, source: str) -> bytes:
        """From the cache, or else built."""
        with contextlib.suppress(OSError):
            return self.entry(source).read_bytes()
        return self.build(source)

    def build(self, source: str) -> bytes:
        name = self.entry(source).name
        if name not in _binaries and not self.is_here:
            raise no_compiler(self.command[0])
        if name not in _binaries:
            with tempfile.TemporaryDirectory() as folder:
                level = ["-O1"] * (source.startswith(LIGHT) and "gcc" in Path(self.command[0]).name)
                command = [*self.command, *level, "-x", "c", "-", "-o", f"{folder}/{name}", "-lm"]
                # A session of its own keeps signals meant for the run away from the compiler.
                result = subprocess.run(command, input=source, text=True, capture_output=True, start_new_session=True)
                if result.returncode:
                    raise InputError(f"the C compiler {self.command[0]} failed:\n{result.stderr.strip()[-1500:]}")
                _binaries[name] = Path(folder, name).read_bytes()
        return _binaries[name]


def no_compiler(name: str) -> InputError:
    return InputError(
        f"no C compiler was found on {socket.gethostname()} (looked for {name}; set CC to name one), and the cache "
        "lacks this case's kernels. `dist2shoc check CASE --compile` on a host of the same kind would fill it"
    )


@functools.cache
def _load(compiler: Compiler, source: str) -> ctypes.CDLL:
    cached = compiler.entry(source)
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
    """Collective."""

    def load() -> list[ctypes.CDLL]:
        with ThreadPoolExecutor() as pool:
            return list(pool.map(compiler.load, sources))

    if world.maximum(not compiler.is_here)[0]:
        first_rank_first(world, load if compiler.is_here else list)
        kinds = world.gather_all((compiler.entry(sources[0]).name, compiler.is_here))
        is_lender = compiler.is_here and world.rank == kinds.index(kinds[world.rank])
        with world.fail_together():
            lent = {compiler.entry(source).name: compiler.binary(source) for source in sources if is_lender}
        for binaries in world.gather_all(lent):
            _binaries.update(binaries)
    return first_rank_first(world, load)


def _settings() -> tuple[str, str | None]:
    return os.environ.get("CC", ""), os.environ.get("DIST2SHOC_CFLAGS")


def _record(chosen: str, flags: str | None) -> Path:
    is_portable = flags is not None and "native" not in flags
    return cache_folder() / f"{entry_name('compiler', FLAGS, chosen, flags, is_portable=is_portable)}.json"


def _keep_record(compiler: Compiler, path: Path) -> None:
    with contextlib.suppress(OSError):
        publish(path, json.dumps([compiler.command, compiler.stamp, compiler.vector_bytes]).encode(), replaces=True)


def compiler_for(world: World) -> Compiler:
    """Collective."""

    def own() -> Compiler | None:
        with contextlib.suppress(InputError):
            return find_compiler()
        return None

    name, found = _record(*_settings()).name, first_rank_first(world, own)
    if world.maximum(not (found and found.is_here))[0]:
        others = [other for kind, other in world.gather_all((name, found)) if kind == name and other and other.is_here]
        if others and not (found and found.is_here):
            _borrowed[name] = replace(others[0], is_here=False)
            _keep_record(others[0], _record(*_settings()))
    with world.fail_together():
        compiler = find_compiler()
    return compiler


def find_compiler() -> Compiler:
    """$CC or the system's compiler, with the best flags that it accepts. $DIST2SHOC_CFLAGS picks the target."""
    return (_borrowed and _borrowed.get(_record(*_settings()).name)) or _find_compiler(*_settings())


@functools.cache
def _find_compiler(chosen: str, flags: str | None) -> Compiler:
    name, *options = shlex.split(chosen) or [next(filter(shutil.which, ("gcc", "clang")), "cc")]
    path, record = shutil.which(name), _record(chosen, flags)
    with contextlib.suppress(OSError, ValueError, TypeError):
        command, stamp, vector_bytes = json.loads(record.read_bytes())
        if not path or (command[0], stamp) == (path, os.stat(path).st_mtime):
            return Compiler(tuple(command), stamp, vector_bytes, is_here=bool(path))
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
            _keep_record(compiler := replace(compiler, vector_bytes=vector_bytes), record)
            return compiler
    raise failure
