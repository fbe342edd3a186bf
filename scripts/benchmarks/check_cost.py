"""The share of a whole run that the checks of the state take."""

import time
from collections.abc import Iterator
from typing import Any
from unittest import mock

from races import Row

import dist2shoc as ds
from dist2shoc.diagnostics.checks.monitor import Monitor
from dist2shoc.formatting import shape_text

SHAPES = ((512, 512), (96, 96, 96))
SOLVERS: dict[str, dict[str, Any]] = {
    "rk4": {},
    "leapfrog": {"integrator": "leapfrog"},
    "split-step": {"scheme": "split-step"},
}
PERIOD = 6.3  # of the swing of the cloud in its trap


def _swinging_cloud(shape: tuple[int, ...], solver: dict[str, Any]) -> ds.Simulation:
    axes = "xyz"[: len(shape)]
    equation = ds.Equation(0.5, -10, f"({' + '.join(f'{axis}^2' for axis in axes)}) / 2")
    grid = ds.Grid(shape, [(-10, 10)] * len(shape), "periodic")
    psi = f"gaussian(x - 1, {', '.join(axes[1:])}, width=1.5) / 3"
    return ds.Simulation(grid, equation, psi, backend="cpu", threads=1, progress="none", **solver)


def _seconds_of_checks_and_run(simulation: ds.Simulation) -> tuple[float, float]:
    """Leave out the first and last look at the state: the table of observables needs those anyway."""
    checked_sums, seconds = Monitor.checked_sums, 0.0

    def timed(monitor: Monitor) -> Any:
        nonlocal seconds
        began = time.perf_counter()
        sums = checked_sums(monitor)
        if 0 < simulation.time < PERIOD:
            seconds += time.perf_counter() - began
        return sums

    began = time.perf_counter()
    with mock.patch.object(Monitor, "checked_sums", timed):
        simulation.run(PERIOD, output=ds.Output(observe_every=PERIOD))
    return seconds, time.perf_counter() - began


def checks() -> Iterator[Row]:
    for shape in SHAPES:
        for name, solver in SOLVERS.items():
            _swinging_cloud(shape, solver).run(PERIOD / 1000)  # to compile
            checking, whole = _seconds_of_checks_and_run(_swinging_cloud(shape, solver))
            what = f"per cent of a run in checks, {name}, {shape_text(shape)}"
            yield Row(what, f"{checking:.2f} s of {whole:.1f} s", 100 * checking / whole, most=3)
