"""The building blocks of initial states."""

import math

import numpy as np
import pytest
from support import simulate

import dist2shoc as ds
from dist2shoc import blocks


def test_core_rises_with_the_published_slope():
    assert abs(blocks.vortex(1e-7, 0.0)) / 1e-7 == pytest.approx(0.58318949586, abs=1e-11)


@pytest.mark.parametrize("charge", [1, -2, 5, 50])
def test_core_profile_solves_its_equation(charge):
    r, h = np.linspace(0.5, 40 * abs(charge) + 100, 997), 1e-3
    below, f, above = (abs(blocks.vortex(r + shift, 0.0, charge=charge)) for shift in (-h, 0, h))
    residual = (above - 2 * f + below) / h**2 + (above - below) / (2 * h * r) - charge**2 * f / r**2 + f - f**3
    assert abs(residual).max() < 1e-5


def test_noise_is_white_seeded_and_tied_to_the_point():
    x, y = np.ix_(np.linspace(-1, 1, 301), np.linspace(-1, 1, 301))
    field = blocks.noise(x, y, seed=7)
    assert np.array_equal(blocks.noise(x[100:110], y, seed=7), field[100:110])
    assert np.mean(abs(field) ** 2) == pytest.approx(1, abs=0.02)
    for other in (1, field.conj(), field.T, field[::-1, ::-1], np.roll(field, 1, 0), blocks.noise(x, y, seed=8)):
        assert abs(np.mean(field * np.conj(other))) < 0.02


def test_thomas_fermi_has_its_norm():
    grid = ds.Grid((201, 201), [(-5, 5)] * 2)
    norm = simulate(grid, ds.Equation(), "thomas_fermi((x^2 + y^2) / 2, mu=8, g=100)").observables()["norm"]
    assert norm == pytest.approx(math.pi * 64 / 100, rel=1e-3)
