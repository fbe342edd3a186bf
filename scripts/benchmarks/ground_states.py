"""The cost of ground states: against RK4 steps, against the second release, and against PyGPE's imaginary time."""

import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from races import SECOND_RELEASE, Row, release, rival
from turns import take_turns

import dist2shoc as ds
from dist2shoc.backends.choice import Machine
from dist2shoc.examples import example_text
from dist2shoc.formatting import shape_text
from dist2shoc.parallel.world import alone
from dist2shoc.studies import bench

ROUNDS = 3
REPULSION = {2: 300, 3: 1000}  # by dimension: the cloud's radius is then about 4 oscillator lengths
EXAMPLES = ("dipolar-droplets", "quantum-droplet", "spin-orbit-stripes", "stirred-condensate", "vortex-lattice")
SAME_STATE = 2e-5  # of the energy; the examples have loose tolerances
ENERGY_ERRORS = (1e-4, 1e-6)
TOLERANCES = (0.3, 0.1, 0.03, 0.01, 0.003, 0.001)
IMAGINARY_STEPS = (0.1, 0.05, 0.03, 0.02, 0.01, 0.005, 0.003, 0.002, 0.001)

CASE = """
grid = {{shape = {shape}, bounds = {bounds}}}
equation = {{a = 0.5, potential = "{trap}", {equation}}}
initial = {{psi = {psi}}}
ground_state = {{norm = 1{search}}}
time = {{end = 0}}
"""


def _case(shape: Sequence[int], equation: str = "", psi: str = "", search: str = "") -> str:
    axes = "xyz"[: len(shape)]
    return CASE.format(
        shape=list(shape),
        bounds=[[-8, 8]] * len(shape),
        trap=f"({' + '.join(f'{axis}^2' for axis in axes)}) / 2",
        equation=equation or f"s = {-REPULSION[len(shape)]}",
        psi=psi or f'"gaussian({", ".join(axes)}, width=2)"',
        search=search,
    )


def _cloud(shape: Sequence[int], boundary: str = "dirichlet", **solver: Any) -> ds.Simulation:
    axes = "xyz"[: len(shape)]
    grid = ds.Grid(shape, [(-8, 8)] * len(shape), boundary)
    equation = ds.Equation(0.5, -REPULSION[len(shape)], f"({' + '.join(f'{axis}^2' for axis in axes)}) / 2")
    psi = f"gaussian({', '.join(axes)}, width=2)"
    return ds.Simulation(grid, equation, psi, backend="cpu", threads=1, progress="none", **solver)


def _timed_relax(simulation: ds.Simulation, **settings: Any) -> tuple[float, dict[str, float]]:
    began = time.perf_counter()
    found = simulation.relax(norm=1, **settings)
    return time.perf_counter() - began, found


def ground_state() -> Iterator[Row]:
    for shape in ((600, 600), (1500, 1500), (100, 100, 100), (180, 180, 180)):
        coarse = [points // 4 for points in shape]
        coarse_iterations = _cloud(coarse).relax(norm=1)["iterations"]
        stepping = bench.warm_up(bench.bench_case(shape), Machine("cpu", 1), alone())
        steps, searches = [], []
        for _ in range(ROUNDS):
            seconds, found = _timed_relax(_cloud(shape))
            searches.append(seconds)
            steps.append(bench.time_steps(stepping, 20, 1).seconds)
        figures = f"{np.median(searches):.2f} s, {1e3 * np.median(steps):.1f} ms"
        cost = float(np.median(np.divide(searches, steps)))
        yield Row(f"a ground state in RK4 steps, {shape_text(shape)}", figures, cost, most=250)
        iterations = found["iterations"], coarse_iterations
        what = f"... its iterations against those on {shape_text(coarse)}"
        yield Row(what, "{}, {}".format(*iterations), iterations[0] / iterations[1], most=1.33)


def _both_releases(text: str, rounds: int) -> list[list[dict[str, float]]]:
    """Return the results of each round for this case: ours, and the second release's."""
    with tempfile.TemporaryDirectory() as folder:
        case = Path(folder, "case.toml")
        case.write_text(text.partition("[checks]")[0])
        theirs = rival("relaxing.py", case, PYTHONPATH=release(SECOND_RELEASE).name)
        return list(take_turns({"ours": rival("relaxing.py", case), "theirs": theirs}, rounds).values())


def _against_second_release(name: str, text: str, least: float) -> Row:
    ours, theirs = _both_releases(text, ROUNDS)
    if abs(ours[0]["energy"] / theirs[0]["energy"] - 1) > SAME_STATE:
        raise SystemExit(f"{name}: the energies are {ours[0]['energy']} and {theirs[0]['energy']}")
    seconds = np.array([[turn["seconds"] for turn in turns] for turns in (ours, theirs)])
    figures = ", ".join(
        f"{np.median(s):.2f} s ({t[0]['iterations']})" for s, t in zip(seconds, (ours, theirs), strict=True)
    )
    return Row(f"{name} against the second release", figures, float(np.median(seconds[1] / seconds[0])), least)


def ground_state_releases() -> Iterator[Row]:
    spin_1 = 'components = ["p", "o", "m"], s = 0, interaction = "spin1(p, o, m, c0=300, c1=-5, q=0.1)"'
    spinor = '{p = "gaussian(x, y, width=2)", o = "gaussian(x, y, width=2)", m = "gaussian(x, y, width=2) / 2"}'
    vortex = '"(x + 1j * y) * gaussian(x, y, width=2)"'
    pair = '"((x + 1j * y)^2 - 1) * gaussian(x, y, width=2)"'
    cases = {
        "dipolar, 72^3,": _case((72, 72, 72), "s = -200") + "dipolar = {strength = 160, cutoff = 8}",
        "spin 1, 200^2,": _case((200, 200), spin_1, spinor, ", magnetization = 0.3"),
        "rotating, one vortex, 200^2,": _case((200, 200), "s = -100, rotation = 0.4", vortex),
        "rotating, two vortices, 200^2,": _case((200, 200), "s = -100, rotation = 0.6", pair),
    }
    for name, text in cases.items():
        yield _against_second_release(name, text, 4)
    for name in EXAMPLES:
        yield _against_second_release(name, example_text(name), 1)


def ground_state_memory() -> Iterator[Row]:
    for precision in ("double", "single"):
        for small, large in (((64, 64), (2000, 2000)), ((16, 16, 16), (200, 200, 200))):
            peaks = []
            for shape in (small, large):
                # Small enough for the state to count as stationary, so that the test for a saddle runs too.
                text = _case(shape, search=", tolerance = 0.05") + f'solver = {{precision = "{precision}"}}'
                peaks.append([turns[0]["peak"] for turns in _both_releases(text, 1)])
            ours, theirs = np.subtract(peaks[1], peaks[0]) / (np.prod(large) - np.prod(small))
            what = f"a search's bytes a point against the second release, {shape_text(large)}, {precision}"
            yield Row(what, f"{ours:.1f}, {theirs:.1f}", ours / theirs, most=1.5)


def _seconds_to_energy(shape: Sequence[int], tolerance: float, wanted_energy: float) -> float | None:
    """Return our seconds with this tolerance, or None if the energy stays above that wanted. PyGPE tests no saddle."""
    simulation = _cloud(shape, "periodic", order=8, checks=ds.Checks(ignore=["saddle", "residual"]))
    seconds, found = _timed_relax(simulation, tolerance=tolerance)
    return seconds if found["energy"] <= wanted_energy else None


def ground_state_pygpe() -> Iterator[Row]:
    """Each gets the loosest setting that is good enough."""
    import pygpe_peer  # slow to import

    for shape in ((150, 150), (600, 600), (60, 60, 60)):
        energy = _cloud(shape, "periodic", scheme="split-step").relax(norm=1)["energy"]
        _cloud(shape, "periodic", order=8).relax(norm=1)  # to compile
        for error in ENERGY_ERRORS:
            wanted, g = energy * (1 + error), REPULSION[len(shape)]
            ours = next(filter(None, (_seconds_to_energy(shape, tolerance, wanted) for tolerance in TOLERANCES)))
            theirs = next(filter(None, (pygpe_peer.imaginary_time(shape, g, dt, wanted) for dt in IMAGINARY_STEPS)))
            what = f"a ground state's energy to {error:g} against PyGPE, {shape_text(shape)}"
            yield Row(what, f"{ours:.2f} s, {theirs:.2f} s", theirs / ours)


PARTS = (ground_state, ground_state_releases, ground_state_memory, ground_state_pygpe)
