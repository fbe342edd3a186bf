"""Vortex detection: points in 2-D, and lines in 3-D."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import simulate, stored_case

import dist2shoc as ds
from dist2shoc import blocks
from dist2shoc.io.saved_diagnostics import vortices_in
from dist2shoc.io.state_file import StateFile

PLANE = ds.Grid((49, 41), [(-6, 6), (-5, 5)], "neumann")


def vortices(psi, grid=PLANE):
    return simulate(grid, ds.Equation(), psi).vortices()


@given(x=st.floats(-3, 3), y=st.floats(-3, 3), charge=st.sampled_from([-2, -1, 1, 2, 3]))
def test_a_vortex_is_found_wherever_it_is(x, y, charge):
    found = vortices(lambda u, v: blocks.vortex(u - x, v - y, charge=charge, healing=0.5))
    assert found.charges.tolist() == [charge]
    assert found.positions[0] == pytest.approx([x, y], abs=0.01 if abs(charge) == 1 else 0.25)


def test_pair_has_both_charges():
    found = vortices("vortex(x + 2.1, y - 1) * vortex(x - 1.3, y, charge=-1)")
    assert found.charges.tolist() == [1, -1]
    assert found.positions == pytest.approx(np.array([[-2.1, 1], [1.3, 0]]), abs=0.01)


@pytest.mark.parametrize(
    "psi", ["gaussian(x, y, width=0.7) + 1e-8 * noise(x, y)", "tanh(x - 0.3 * y) * exp(0.7j)", "0"]
)
def test_no_false_vortices(psi):
    """The first is mlxd/GPUE #12."""
    assert len(vortices(psi).charges) == 0


def test_vortices_on_periodic_seams():
    grid = ds.Grid((24, 24), [(0, 2 * math.pi)] * 2, "periodic")
    found = vortices("sin(x + 0.1) + 1j * sin(y + 0.1)", grid)
    assert found.charges.tolist() == [1, -1, -1, 1]
    assert found.positions[-1] == pytest.approx([2 * math.pi - 0.1] * 2, abs=0.01)


@pytest.mark.parametrize(
    ("psi", "length"),
    [
        ("vortex_line(x - 0.1, y - 0.2, z)", 12),
        ("vortex_line(x, y, z)", 12),
        ("vortex_line(x, y - 0.1, z - 0.1, tilt=pi / 2)", 12),
        ("vortex_line(x - 0.1, y, z, tilt=0.4, azimuth=1)", 12 / math.cos(0.4)),
        ("vortex_ring(x, y, z - 0.1, radius=4.1)", 8.2 * math.pi),
        ("vortex_ring(y, z, x, radius=4)", 8 * math.pi),
    ],
)
def test_line_length(psi, length):
    assert vortices(psi, ds.Grid([25] * 3, [(-6, 6)] * 3, "neumann")).length == pytest.approx(length, rel=0.01)


@pytest.mark.slow
def test_ring_moves_at_the_published_speed():
    """A quarter of the box, mirrored."""
    radius, heights = 6.0, []
    grid = ds.Grid((57, 57, 113), [(0, 28), (0, 28), (-28, 28)], "neumann")
    simulation = simulate(grid, ds.Equation(s=-1), f"vortex_ring(x, y, z + 4, radius={radius})")
    simulation.run(14, callbacks=[(1.0, lambda s: heights.append((s.time, s.vortices().positions[:, 2].mean())))])
    speed = np.polyfit(*np.array(heights).T, 1)[0]
    assert speed == pytest.approx((math.log(8 * radius) + 0.380876 - 1) / radius, rel=0.05)


def test_one_vortex_in_a_box():
    history = stored_case("vortex_in_box").run().history
    assert history["vortex_count"].tolist() == history["vortex_charge"].tolist() == [1] * 5


@given(
    x=st.sampled_from([0, 0.25, 0.1]),
    y=st.sampled_from([0, -0.5, 0.33]),
    phase=st.floats(-4, 4),
    cloud=st.sampled_from(
        [
            "thomas_fermi(hypot(x, y)^2, mu=16, g=16)",
            "(abs(x) < 4) * (abs(y) < 3) * ((x < 2) | (y < 1))",
            "(hypot(x - 3, y) > 1) * (x != -2) * (x != 1.5)",
            "sin(pi * (x + 6) / 12) * sin(pi * (y + 5) / 10)",
            "(hypot(x, y) < 4) + 1e-12 * noise(x, y)",
            "(hypot(x, y) < 4) + 0.01 * noise(x, y) * (hypot(x, y) >= 4)",
        ]
    ),
)
def test_walls_and_edges_hold_no_vortex(x, y, phase, cloud):
    psi = f"({cloud}) * vortex(x - {x}, y - {y}, healing=0.3) * exp({phase}j)"
    found = simulate(PLANE, ds.Equation(), psi).vortices(threshold=1e-2)
    assert found.charges.tolist() == [1]
    assert found.positions[0] == pytest.approx([x, y], abs=0.05)


@pytest.mark.parametrize("offset", [0, 0.2])
def test_a_line_ends_on_empty_walls(here, offset):
    grid, box = ds.Grid([25] * 3, [(-6, 6)] * 3), "(hypot(x, y) < 5) * cos(pi * z / 12) * exp(0.3j * z)"
    simulation = simulate(grid, ds.Equation(), f"vortex(x - {offset}, y) * {box}")
    assert simulation.vortices().length == pytest.approx(12, rel=0.01)
    simulation.save("state.h5")
    with StateFile(here / "state.h5") as state:
        assert vortices_in(state).length == pytest.approx(12, rel=0.01)
