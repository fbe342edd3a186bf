"""The built-in observables, against exact integrals."""

import math

import pytest
from support import on_numpy

import dist2shoc as ds


def test_observables_of_a_moving_gaussian():
    grid = ds.Grid((129, 121), [(-7, 9), (-8, 7)])
    equation = ds.Equation(a=0.5, s=-3, quintic=-2, potential="(x^2 + y^2) / 2", rotation=0.25)
    found = on_numpy(grid, equation, "2 * gaussian(x - 1, y) * exp(0.5j * y)").observables()
    norm = 4 * math.pi
    kinetic, potential, angular = 0.625 * norm, norm, 0.5 * norm
    cubic, quintic = 3 * 8 * math.pi, 2 * 64 * math.pi / 3
    linear = kinetic + potential - 0.25 * angular
    expected = {"step": 0, "time": 0, "norm": norm, "energy": linear + cubic / 2 + quintic / 3, "kinetic": kinetic}
    expected |= {"potential": potential, "interaction": cubic / 2 + quintic / 3, "max_density": 4}
    expected |= {"chemical_potential": (linear + cubic + quintic) / norm, "mean_x": 1, "mean_y": 0}
    expected |= {"rms_x": math.sqrt(1.5), "rms_y": math.sqrt(0.5), "angular_momentum_z": angular}
    assert found == pytest.approx(expected, rel=1e-4, abs=1e-12)
