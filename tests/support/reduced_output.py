"""Problems whose reduced output is known exactly, and a plain reduction of whole arrays to compare with."""

import math

import numpy as np
import pytest

import dist2shoc as ds

from .problems import simulate

DENSITY = "abs(psi)^2"


def run_with_fields(simulation, out, fields, end=0, **output):
    """Run a simulation with these reduced fields, and return them as `load` does."""
    simulation.run(end, output=ds.Output(fields=fields, **output), out=out, overwrite=True)
    return ds.load(out).fields


def check_spreading_gaussian(out, **options):
    """A free Gaussian's widths grow as W^2 = w^2 + t^2 / w^2. Its central column is 1 / (pi Wx Wy)."""
    grid = ds.Grid((36, 30, 40), [(-9, 9), (-9, 9), (-8, 8)], "periodic")
    psi = "gaussian(x, y / 1.5, z / 0.8) / sqrt(1.2 * pi^1.5)"
    simulation = simulate(grid, ds.Equation(0.5), psi, scheme="split-step", **options)
    wanted = {
        "column": {"formula": DENSITY, "every": 0.5, "z": "integrate"},
        "across": {"formula": DENSITY, "x": "integrate", "y": 0.1},
        "momentum": {"formula": "psi", "space": "momentum", "kx": 0},
    }
    fields = run_with_fields(simulation, out, wanted, end=1, observables={"squared": "abs(psi)^4"})
    assert fields["column"].times.tolist() == [0, 0.5, 1]
    assert fields["column"][-1, 18, 15] == pytest.approx(0.1371199079, abs=1e-9)
    assert simulation.history["squared"][-1] == pytest.approx(0.0184298850, abs=1e-9)
    w_y, w_z, z = math.hypot(1.5, 1 / 1.5), math.hypot(0.8, 1 / 0.8), fields["across"].coordinates["z"]
    between_planes = np.exp(-((0.1 / w_y) ** 2) - (z / w_z) ** 2) / (math.pi * w_y * w_z)
    assert fields["across"][-1] == pytest.approx(between_planes, abs=2e-5)
    k_y, k_z = np.ix_(*fields["momentum"].coordinates.values())
    modes = math.sqrt(1.2) / math.pi**0.75 * np.exp(-((1.5 * k_y) ** 2 + (0.8 * k_z) ** 2 + 1j * (k_y**2 + k_z**2)) / 2)
    assert fields["momentum"][-1] == pytest.approx(modes, abs=1e-8)
    return fields


def check_release_from_a_trap(out, **options):
    """In 2-D, a cloud that is released from V = r^2 / 2 has its <r^2> grow by 1 + t^2, whatever its interaction."""
    grid = ds.Grid((48, 48), [(-9, 9)] * 2, "periodic")
    trapped = ds.GroundState(norm=1, potential="r2 / 2", tolerance=1e-7)
    options |= {"ground_state": trapped, "definitions": {"r2": "x^2 + y^2"}, "scheme": "split-step", "time_order": 2}
    simulation = simulate(grid, ds.Equation(0.5, -20), "exp(-r2 / 4)", **options)
    simulation.run(1, dt=0.02, output=ds.Output(observables={"size": f"r2 * {DENSITY}"}))
    first, last = simulation.history["size"]
    assert last / first == pytest.approx(2, abs=1e-4)
    return simulation


def check_thinning(out, shape=(64,), **options):
    """Thinned by 4, cos 13x on 64 points passes for cos 3x: in full by a stride, and weakly by block means."""
    grid = ds.Grid(shape, [(0, "2 * pi")] * len(shape), "periodic")
    simulation = simulate(grid, ds.Equation(), "sqrt(1 + 0.5 * cos(13 * x))", **options)
    across = dict.fromkeys("yz"[: len(shape) - 1], 1.0)
    fields = run_with_fields(
        simulation, out, {kind: {"formula": DENSITY, "x": {kind: 4}, **across} for kind in ("stride", "mean")}
    )
    for kind, amplitude in (("stride", 0.5), ("mean", 0.1165794195)):
        assert abs(np.fft.rfft(fields[kind][0])[3]) / 8 == pytest.approx(amplitude, abs=1e-10)
    assert fields["mean"].coordinates["x"] == pytest.approx(grid.coordinates(0).reshape(-1, 4).mean(axis=1))
    return fields


def random_rules(random, coordinates):
    """Return a setting for each axis. A cut lies on a point."""
    choices = [
        [
            None,
            "integrate",
            float(random.choice(along)),
            *({kind: int(random.integers(1, 7))} for kind in ("mean", "stride")),
        ]
        for along in coordinates
    ]
    return {name: own[random.integers(len(own))] for name, own in zip("xyz", choices, strict=False)}


def reduced(values, coordinates, rules, has_walls):
    """Apply a setting to each axis of a whole array, in the plainest way."""
    for axis in reversed(range(values.ndim)):
        rule, along = rules["xyz"[axis]], coordinates[axis]
        if rule == "integrate":
            values = (
                np.trapezoid(values, along, axis=axis) if has_walls[axis] else values.sum(axis) * (along[1] - along[0])
            )
        elif isinstance(rule, float):
            values = values.take(np.argmin(abs(along - rule)), axis)
        elif rule:
            ((kind, count),) = rule.items()
            blocks = np.split(values, range(count, len(along), count), axis)
            values = np.stack([block.mean(axis) if kind == "mean" else block.take(0, axis) for block in blocks], axis)
    return values
