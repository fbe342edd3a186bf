"""Problems and helpers that many tests share."""

import csv
import math
import os
import shlex
import subprocess
import sys
import time
from pathlib import Path

import h5py
import numpy as np
import pytest

import dist2shoc as ds
from dist2shoc.backends.cpu import tiles
from dist2shoc.backends.cpu.compiler import find_compiler
from dist2shoc.parallel import launcher

TESTS = Path(__file__).parent
ROOT = TESTS.parent
STAND_IN = TESTS / "stand_in"

BOUNDARIES = ["dirichlet", "msd", "laplacian-zero", "periodic", "neumann"]
FOURTH_ORDER = ["2shoc", "2shoc-single", "2shoc-multi", "wide"]
SCHEMES = [*FOURTH_ORDER, "cd"]
MIXED = ["msd", "periodic", "dirichlet"]
# No two axes alike, and none a multiple of a vector or a block.
SHAPES = {1: (37,), 2: (9, 35), 3: (9, 7, 13)}
ALL_TERMS = {"rotation": 0.3, "damping": 0.05, "quintic": -0.2}


def slow_but(values, *quick):
    """The other values run in .ci/run alone: each has its own kernels to compile."""
    return [pytest.param(value, marks=[] if value in quick else pytest.mark.cluster) for value in values]


def simulate(grid, equation, psi, **options):
    return ds.Simulation(grid, equation, psi, **{"backend": "cpu", "threads": 1, "progress": "none"} | options)


def rough(shape, boundary, everything=False, **options):
    """A state with structure at every scale, on an off-centre grid with unequal spacing."""
    axes = "xyz"[: len(shape)]
    bounds = [(-1 - n, -1 - n + (0.3 + 0.05 * n) * points) for n, points in enumerate(shape)]
    grid = ds.Grid(shape, bounds, boundary if isinstance(boundary, str) else boundary[: len(shape)])
    potential, terms = f"cos({' + 2 * '.join(axes)})", {}
    if everything:
        potential += f" - 0.1j * sin(x)**2 + 0.5 * sin(9 * t + {axes[-1]})"
        terms = ALL_TERMS | ({"rotation": 0} if len(shape) == 1 else {})
    psi = f"exp(0.3j * x) + 0.1 * noise({', '.join(axes)}, seed=1)"
    return simulate(grid, ds.Equation(a=0.7, s=-1.3, potential=potential, **terms), psi, **options)


def walled(shape, **options):
    """Hard walls of all thicknesses, which cross a periodic seam, and one that moves."""
    last = "xyz"[len(shape) - 1]
    grid = ds.Grid(shape, [(0, points / 3) for points in shape], ["periodic", "dirichlet", "neumann"][: len(shape)])
    potential = f"where((sin(3 * x + {last}^2) > 0.7) | (abs({last} - 2 - 50 * t) < 0.2), inf, cos(x))"
    return simulate(grid, ds.Equation(0.7, -1.3, potential, rotation=0.3), f"1 + 0.1 * noise(x, y, {last})", **options)


def mixture(shape, boundary, **options):
    """Two components that differ in every coefficient and are coupled in every way, and a reservoir."""
    bounds = [(-1 - n, -1 - n + (0.3 + 0.05 * n) * points) for n, points in enumerate(shape)]
    grid, axes = ds.Grid(shape, bounds, boundary), "xyz"[: len(shape)]
    coupling = {"x": [[0.5, "0.2 - 0.3j", 0], ["0.2 + 0.3j", -1, 0], [0, 0, 0]], axes[-1]: np.diag([0.3, 0.6, 0])}
    equation = ds.Equation(
        components=["u", "v", "r"],
        a={"u": 0.7, "v": [0.3, 0.5, 0.4][: len(shape)], "r": 0},
        s={"u": -1.3, "v": "-1 + 0.2 * sin(x + t)"},
        quintic={"v": -0.1},
        damping={"u": 0.05},
        potential={"u": "cos(x) - 0.1j", "v": lambda *mesh: np.sin(sum(mesh[: len(shape)]))},
        interaction=f"abs(u)^2 * abs(v)^2 + real(conj(u) * v * exp(1j * {axes[-1]})) + (abs(u)^2 + abs(v)^2)^2.5 / 9",
        source={"u": "0.1 * (real(r) - 1) * u", "r": "1 - (1 + abs(u)^2) * r"},
        spin_orbit=None if {"msd", "neumann"} & set(grid.boundary) else coupling,
    )
    noise = f"exp(0.3j * x) + 0.1 * noise({', '.join(axes)}, seed="
    return simulate(grid, equation, {"u": noise + "1)", "v": noise + "2)", "r": 0.5}, **options)


def nonlocal_gas(shape, scheme, **options):
    """Two coupled components with loss, a V(t) and tilted dipoles; between walls, if the scheme allows."""
    bounds = [(-1 - n, -1 - n + (0.3 + 0.05 * n) * points) for n, points in enumerate(shape)]
    boundary = "periodic" if scheme == "split-step" else ["dirichlet", "periodic", "dirichlet"][: len(shape)]
    terms = {"components": ["u", "v"], "interaction": "real(conj(u) * v)", "damping": {"u": 0.05}}
    equation = ds.Equation({"u": 0.7, "v": 0.4}, -1.3, "cos(x + 9 * t) - 0.1j * sin(y)^2", **terms)
    dipolar = ds.Dipolar(0.7, (1, 2, 3), thickness=0.5 if len(shape) == 2 else None)
    psi = {
        name: f"exp(0.3j * x) + 0.1 * noise({', '.join('xyz'[: len(shape)])}, seed={n})" for n, name in enumerate("uv")
    }
    return simulate(ds.Grid(shape, bounds, boundary), equation, psi, dipolar=dipolar, scheme=scheme, **options)


def plane_bytes(shape):
    """On the cpu back end, whose rows are padded to whole vectors with room for four ghosts."""
    lanes = find_compiler().vector_bytes // 8
    return 16 * math.prod(shape[1:-1]) * math.ceil((shape[-1] + 4) / lanes) * lanes


def few_steps(simulation, count=3):
    return simulation.run(count * 0.004, dt=0.004)


def nlsemagic(dim, boundary, **options):
    """Our result on this rank's planes, and that of the paper's own program."""
    data = np.load(TESTS / "data" / f"nlsemagic_{dim}d.npz")
    shape, h, dt = data["psi0"].shape, float(data["h"]), float(data["dt"])
    grid = ds.Grid(shape, [(0, h * (points - 1)) for points in shape], boundary)
    equation = ds.Equation(a=float(data["a"]), s=float(data["s"]), potential=data["potential"])
    simulation = simulate(grid, equation, data["psi0"], **options).run(int(data["steps"]) * dt, dt=dt)
    return simulation.psi, data[boundary.replace("-", "_")][simulation.planes]


def assert_close(ours, theirs, tolerance=1e-12):
    assert ours.shape == theirs.shape
    assert abs(ours - theirs).max() <= tolerance


def assert_same_bits(ours, theirs):
    assert np.isfinite(ours).all()
    assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
    assert ours.tobytes() == theirs.tobytes()


def assert_matches_numpy(backend, *problem, tolerance=1e-12, **options):
    ours, oracle = (few_steps(rough(*problem, backend=name, **options)) for name in (backend, "numpy"))
    assert_close(ours.psi, oracle.psi, tolerance)
    assert ours.observables() == pytest.approx(oracle.observables(), rel=100 * tolerance, abs=100 * tolerance)


def assert_wavefront_changes_no_bit(monkeypatch, shape, boundary, threads, **options):
    reordered = rough(shape, boundary, threads=threads, **options)
    assert tiles.cores(reordered._system.domain, threads)
    with monkeypatch.context() as patch:
        patch.setattr(tiles, "LEAST_POINTS", 10**9)
        plain = few_steps(rough(shape, boundary, **options))
    assert_same_bits(few_steps(reordered).psi, plain.psi)
    assert reordered.observables() == plain.observables()


CASE = """\
[grid]
shape = [24, 20]
bounds = [[-6, 6], [-5, 5]]
boundary = "dirichlet"

[equation]
a = 0.5
s = -1.0
potential = "(x^2 + y^2) / 2"

[initial]
psi = "exp(-((x - 1)**2 + y**2) / 2 + 0.5j * y)"

[time]
end = 1.0
dt = 0.01

[output]
observe_every = 0.1
snapshot_every = 0.25
"""


def write_case(folder, text=CASE):
    (folder / "case.toml").write_text(text)
    return folder / "case.toml"


def from_case(path, *overrides, **options):
    return ds.Simulation.from_case(path, overrides, **{"backend": "cpu", "threads": 1, "progress": "none"} | options)


def stored_case(name, *overrides, **options):
    return from_case(TESTS / "data" / "cases" / f"{name}.toml", *overrides, **options)


def relative_error(ours, theirs):
    return np.linalg.norm(ours - theirs) / np.linalg.norm(theirs)


def save_matlab_73(path, variables):
    """As MATLAB's -v7.3 does: axes reversed, and complex numbers as a compound of real and imag."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in variables.items():
            parts = np.ascontiguousarray(values.T)
            file[name] = parts.view([("real", "f8"), ("imag", "f8")]) if np.iscomplexobj(parts) else parts
            file[name].attrs["MATLAB_class"] = np.bytes_("double")


def saved_psi(path):
    with h5py.File(path / "checkpoint.h5" if path.is_dir() else path) as file:
        return file["psi"][...]


def saved_step(folder):
    with h5py.File(folder / "checkpoint.h5") as file:
        return file.attrs["step"]


def rows_of(folder):
    with (folder / "observables.csv").open() as stream:
        return list(csv.DictReader(stream))


def assert_same_results(folder, unbroken):
    assert_same_bits(saved_psi(folder), saved_psi(unbroken))
    assert rows_of(folder) == rows_of(unbroken)
    names = sorted(path.name for path in unbroken.glob("snapshots/*"))
    assert sorted(path.name for path in folder.glob("snapshots/*")) == names
    for name in names:
        assert_same_bits(saved_psi(folder / "snapshots" / name), saved_psi(unbroken / "snapshots" / name))


def python_line(*arguments, ranks=None):
    prefix = shlex.split(launcher.default_command().format(ranks=ranks)) if ranks else []
    return [*prefix, sys.executable, *map(str, arguments)]


def environment(**extra):
    """Explicit, because starting MPI in this process leaves variables behind that os.environ does not show."""
    crowded = ("OMPI_MCA_rmaps_base_oversubscribe", "OMPI_MCA_mpi_yield_when_idle", "MPIR_CVAR_ENABLE_HEAVY_YIELD")
    return dict(os.environ) | dict.fromkeys(crowded, "1") | {"CUDA_VISIBLE_DEVICES": ""} | extra


def start(*arguments, ranks=None, env=None, **options):
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen(python_line(*arguments, ranks=ranks), env=environment(**env or {}), **pipes | options)


def finish(process, status=0, timeout=150):
    try:
        out, err = process.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        process.terminate()
        raise
    assert status is None or process.returncode == status, f"status {process.returncode}\n{out}\n{err}"
    return subprocess.CompletedProcess(process.args, process.returncode, out, err)


def command(*arguments, status=0, **options):
    return finish(start("-m", "dist2shoc", *arguments, **options), status)


def refusal(*arguments, status=2, **options):
    """The message of a command that must fail with one message and no traceback."""
    text = command(*arguments, status=status, **options).stderr
    assert text.count("dist2shoc: error:") == 1 and "Traceback" not in text, text
    return text


def wait_for(condition, seconds=90, pause=0.01):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(pause)
    return result


def rank_processes(process):
    import psutil

    def is_rank(child):
        try:
            return child.cmdline()[:1] == [sys.executable]
        except psutil.NoSuchProcess:
            return False

    children = psutil.Process(process.pid).children(recursive=True)
    return sorted(filter(is_rank, children), key=lambda child: child.pid)
