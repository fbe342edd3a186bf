"""The cost of noise and of gravity, an ensemble against XMDS2's, and two ranks against one on many runs."""

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from races import CUBE, Row, launcher

import dist2shoc as ds

ROUNDS, LONG_ROUNDS = 9, 3
MAX_STANDARD_ERRORS = 4
# A gas that condenses from nothing in a ring, by the stochastic Gross-Pitaevskii equation.
RING = """
[grid]
shape = [256]
bounds = [[0, 128]]
boundary = "periodic"
[equation]
a = 0.5
s = -1
potential = -1
damping = 0.1
[noise]
temperature = 0.1
[initial]
psi = 0
[time]
end = 10
[output]
observe_every = 1
observables = { squared = "abs(psi)^4" }
"""
RING_IN_XMDS = """<?xml version="1.0" encoding="UTF-8"?>
<simulation xmds-version="2">
  <name>peer</name>
  <features><fftw plan="patient"/><auto_vectorise/></features>
  <geometry>
    <propagation_dimension>t</propagation_dimension>
    <transverse_dimensions><dimension name="x" lattice="256" domain="(0, 128)"/></transverse_dimensions>
  </geometry>
  <driver name="multi-path" paths="1000"/>
  <noise_vector name="kicks" kind="wiener" type="complex" method="dsfmt" seed="1 2 3">
    <components>eta</components>
  </noise_vector>
  <vector name="wave" type="complex">
    <components>psi</components>
    <initialisation><![CDATA[ psi = 0; ]]></initialisation>
  </vector>
  <sequence>
    <integrate algorithm="RK4" interval="10" steps="1000">
      <samples>10</samples>
      <operators>
        <operator kind="ip" constant="yes">
          <operator_names>K</operator_names>
          <![CDATA[ K = -(i + 0.1) * 0.5 * kx * kx; ]]>
        </operator>
        <integration_vectors>wave</integration_vectors>
        <dependencies>kicks</dependencies>
        <![CDATA[ dpsi_dt = K[psi] - (i + 0.1) * (mod2(psi) - 1) * psi + sqrt(2 * 0.1 * 0.1) * eta; ]]>
      </operators>
    </integrate>
  </sequence>
  <output format="hdf5">
    <sampling_group basis="x(0)" initial_sample="yes">
      <moments>total squared</moments>
      <dependencies>wave</dependencies>
      <![CDATA[ total = mod2(psi); squared = mod2(psi) * mod2(psi); ]]>
    </sampling_group>
  </output>
</simulation>
"""
COLUMNS_IN_XMDS = {"norm": "total", "squared": "squared"}


def seconds_of(task: Callable[[], object]) -> float:
    began = time.perf_counter()
    task()
    return time.perf_counter() - began


def step_seconds(shape: tuple[int, ...], *variants: dict[str, Any]) -> np.ndarray:
    """The time of two steps of a damped cloud with each variant's options, by variant and round."""
    grid, equation = (
        ds.Grid(shape, [(-8, 8)] * 3, "periodic"),
        ds.Equation(0.5, -1, "hypot(x, y)^2 + z^2", damping=0.01),
    )
    quiet = {"threads": 1, "progress": "none", "checks": ds.Checks("gravity, dipolar, step")}
    runs = [ds.Simulation(grid, equation, "gaussian(x, y, z)", **quiet, **each).run(2e-4, dt=1e-4) for each in variants]
    steps = [lambda run=run: run._problem.advance(2, may_stay_open=True) for run in runs]
    return np.array([list(map(seconds_of, steps)) for _ in range(ROUNDS)]).T


def noise() -> Iterator[Row]:
    plain, *noisy = step_seconds(CUBE, {}, {"noise": ds.Noise(0.1)}, {"noise": ds.Noise(variance="abs(psi)^2")})
    for kind, seconds, least in zip(("thermal noise", "a variance of psi"), noisy, (0.6, -np.inf), strict=True):
        rates = (2e-6 * np.prod(CUBE) / np.median(each) for each in (seconds, plain))
        figures = ", ".join(f"{rate:.1f}" for rate in rates)
        yield Row(f"{kind} against none, 192^3", figures, float(np.median(plain / seconds)), least)


def gravity() -> Iterator[Row]:
    kinds = {"periodic": 1.05, "isolated": np.inf}  # the same work as the dipoles', but for the noise of the timing
    variants = [{"gravity": ds.Gravity(1, kind)} for kind in kinds]
    dipoles, *others = step_seconds((96, 96, 96), {"dipolar": ds.Dipolar(1)}, *variants)
    for (kind, most), seconds in zip(kinds.items(), others, strict=True):
        figures = f"{np.median(seconds) / 2:.3f} s, {np.median(dipoles) / 2:.3f} s"
        yield Row(
            f"a step with {kind} gravity against dipoles, 96^3", figures, float(np.median(seconds / dipoles)), most=most
        )


def ours(folder: str, name: str, *settings: str, vary: str = "", ranks: int = 1) -> Callable[[], object]:
    """A whole command on the ring, with Python's start."""
    Path(folder, "ring.toml").write_text(RING)
    line = [sys.executable, "-m", "dist2shoc", "sweep" if vary else "run", "ring.toml", f"--out={name}", "--overwrite"]
    line += ["--threads=1", *(f"--set={each}" for each in settings), *([f"--vary={vary}"] if vary else [])]
    return lambda: subprocess.run([*launcher(ranks), *line], cwd=folder, capture_output=True, check=True)


def xmds_means(folder: str) -> dict[str, np.ndarray]:
    with h5py.File(Path(folder, "peer.h5")) as file:
        return {
            column + suffix: file[f"1/{kind}_{moment}"][...]
            for column, moment in COLUMNS_IN_XMDS.items()
            for kind, suffix in (("mean", ""), ("stderr", "_stderr"))
        }


def ensembles() -> Iterator[Row]:
    """A thousand trajectories. Neither side's compiling counts."""
    settings = {
        "RK4, the same step": ["time.dt=0.01"],
        "RK4, default step": [],
    }
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "peer.xmds").write_text(RING_IN_XMDS)
        subprocess.run(["xmds2", "peer.xmds"], cwd=folder, capture_output=True, check=True)
        tasks = [lambda: subprocess.run(["./peer"], cwd=folder, capture_output=True, check=True)]
        for own in settings.values():
            ours(folder, "out", *own, "ensemble.trajectories=1")()
            tasks.append(ours(folder, "out", *own, "ensemble.trajectories=1000"))
        theirs, *others = np.array([list(map(seconds_of, tasks)) for _ in range(LONG_ROUNDS)]).T
        for name, seconds in zip(settings, others, strict=True):
            figures = f"{np.median(seconds):.1f} s, {np.median(theirs):.1f} s"
            yield Row(f"an ensemble by {name}, against XMDS2", figures, float(np.median(seconds / theirs)), most=1)
        means, peer = ds.load(Path(folder, "out")).observables, xmds_means(folder)
    apart = max(
        np.max(abs(means[name] - peer[name])[1:] / np.hypot(means[f"{name}_stderr"], peer[f"{name}_stderr"])[1:])
        for name in COLUMNS_IN_XMDS
    )
    at_end = json.dumps({name: round(float(values[-1]), 4) for name, values in peer.items()})
    yield Row("... its means from XMDS2's, in standard errors", at_end, float(apart), most=MAX_STANDARD_ERRORS)


def sharing() -> Iterator[Row]:
    """Two ranks against one, and as the machine's own limit two separate jobs of half the size."""
    sweep = ["grid.shape=[16384]", "grid.bounds=[[0, 8192]]", "time.end=60"]
    with tempfile.TemporaryDirectory() as folder:
        jobs = {
            "an ensemble": lambda name, share, ranks: ours(
                folder, name, f"ensemble.trajectories={1200 // share}", ranks=ranks
            ),
            "a sweep": lambda name, share, ranks: ours(
                folder, name, *sweep, vary=f"noise.seed={','.join(map(str, range(16 // share)))}", ranks=ranks
            ),
        }
        for kind, job in jobs.items():
            name = kind.split()[1]
            job(name, 16, 1)()
            halves = [job(f"{name}-{half}", 2, 1) for half in range(2)]
            tasks = [job(name, 1, 1), job(name, 1, 2), lambda halves=halves: at_once(halves)]
            one, two, apart = np.array([list(map(seconds_of, tasks)) for _ in range(LONG_ROUNDS)]).T
            figures = f"{np.median(one):.1f} s, {np.median(two):.1f} s"
            yield Row(f"{kind} on two ranks against one", figures, float(np.median(one / two)), least=1.7)
            yield Row(
                "... and two separate halves against one rank",
                f"{np.median(apart):.1f} s",
                float(np.median(one / apart)),
            )


def at_once(tasks: list[Callable[[], object]]) -> None:
    with ThreadPoolExecutor() as pool:
        list(pool.map(lambda task: task(), tasks))


PARTS = (noise, gravity, ensembles, sharing)
