"""A jump, a narrow peak or a hard wall of V that falls between the grid's points gets a warning."""

import math
import re

import numpy as np
import pytest
from support import on_numpy, relative_error
from support.fourier_reference import FourierBox

import dist2shoc as ds

PACKET = "exp(-(x + 8)^2 / 8 + 1.5j * x)"


def estimate(simulation):
    """Return the error that the warning about V gives, or 0 if there is none."""
    messages = [warning.message for warning in simulation.warnings if warning.message.startswith("V has")]
    return float(re.search(r"error in \w+ is ([\d.]*\d)", messages[0])[1]) if messages else 0


@pytest.mark.parametrize(("half_width", "warns"), [(0.5, True), (0.5625, False)])
def test_a_square_barrier_must_end_midway_between_two_points(half_width, warns):
    grid = ds.Grid([400], [(-25, 25)], "periodic")
    ours = on_numpy(grid, ds.Equation(0.5, 0, f"1.5 * (abs(x) < {half_width})"), PACKET).run(8)
    box = FourierBox((-25, 25, 3200))
    x, v = box.x[0], 1.5 * np.heaviside(half_width - abs(box.x[0]), 0.5)
    exact = box.evolve(np.exp(-((x + 8) ** 2) / 8 + 1.5j * x), box.k[0] ** 2 / 2, lambda n, t: v, 8, 2000)
    error = relative_error(ours.psi, exact[::8])
    assert (error > 0.05 and estimate(ours) > 0) if warns else (error < 0.01 and not ours.warnings)


@pytest.mark.parametrize("potential", ["0.5 * exp(-(x + 5)^2 / 0.002)", "20 * cos(4 * pi * x)^2"])
def test_a_narrow_peak_or_a_lattice_with_the_grids_own_period(potential):
    assert estimate(on_numpy(ds.Grid([200], [(-25, 25)], "periodic"), ds.Equation(0.5, 0, potential), PACKET).run(3))


@pytest.mark.parametrize(("wall", "half_width"), [("> 0.45", 0.45), ("> 0.5", 0.5), (">= 0.5", 0.5)])
def test_a_hard_wall_gets_its_error_in_the_energy(wall, half_width):
    simulation = on_numpy(ds.Grid([33], [(-1, 1)]), ds.Equation(0.5, 0, f"inf * (abs(x) {wall})"), "gaussian(x)")
    error = 1 - simulation.relax(norm=1)["energy"] / (math.pi**2 / 8 / half_width**2)
    assert estimate(simulation) == pytest.approx(error, rel=0.2, abs=1e-3)


@pytest.mark.parametrize(
    "potential",
    ["inf * (hypot(x, y) > 7)", "0.2 * (x^2 + y^2) + (hypot(x, y) < 2)", "0.2 * (x^2 + y^2) + sin(2 * x)^2"],
)
def test_a_round_edge_on_a_fair_grid_and_a_smooth_lattice_get_none(potential):
    simulation = on_numpy(ds.Grid([96, 96], [(-9, 9)] * 2), ds.Equation(0.5, -100, potential), "gaussian(x, y)")
    simulation.relax(norm=1)
    assert not simulation.run(0.3).warnings
