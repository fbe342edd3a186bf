"""Every shipped example, run small and drawn."""

import numpy as np
import pytest
from PIL import Image
from support import assert_close, command, from_case, rows_of, saved_psi, slow_but, write_case

from dist2shoc.cli import plot
from dist2shoc.examples import example_names, example_text
from dist2shoc.io.saved_states import verified_states
from dist2shoc.io.state_file import StateFile
from dist2shoc.pictures import charts, views

SMALL = {
    "dipolar-droplets": ["grid.shape=[45, 45, 25]", "time.end=0.01", "ground_state.tolerance=0.3"],
    "fibre-pulse": ["grid.shape=[513]", "output.snapshot_every=0.5"],
    "immiscible-mixture": ["grid.shape=[48, 48]", "grid.bounds=[[0, 24], [0, 24]]", "output.snapshot_every=60"],
    "paper-1d": ["time.end=0.5"],
    "paper-2d": ["time.end=0.2"],
    "paper-3d": ["time.end=0.1"],
    "polariton-condensate": ["grid.shape=[81, 81]", "output.snapshot_every=30"],
    "quantum-droplet": ["grid.shape=[33, 33, 33]", "time.end=4", "output.snapshot_every=4"],
    "raman-soliton": ["time.end=0.1"],
    "soliton-collision": ["grid.shape=[384]", "output.snapshot_every=5"],
    "soliton-merger": ["grid.shape=[32, 32, 32]", "time.end=6", "output.observe_every=3"],
    "spin-orbit-stripes": ["grid.shape=[121, 33]", "time.end=0.1", "ground_state.tolerance=1e-4"],
    "spin1-quench": [
        "grid.shape=[32, 32]",
        "grid.bounds=[[0, 20], [0, 20]]",
        "time.end=30",
        "output.snapshot_every=30",
    ],
    "stirred-condensate": ["grid.shape=[129, 129]", "time.end=2", "output.snapshot_every=1"],
    "temperature-quench": ["grid.shape=[64, 64]", "grid.bounds=[[-20, 20], [-20, 20]]", "time.end=70"],
    "turbulence": ["grid.shape=[32, 32, 32]", "constants.side=24", "time.end=10"],
    "vortex-lattice": ["grid.shape=[81, 81]", "time.end=0.2", "ground_state.tolerance=1e-4"],
    "vortex-ring": ["grid.shape=[33, 33, 41]", "grid.bounds=[[-14, 14], [-14, 14], [-27, 3]]", "time.end=4"],
}
EXPECTED = {
    "dipolar-droplets": lambda first, last: last["dipolar"] < 0 and last["max_density"] > 1000 and last["rms_x"] > 2,
    "turbulence": lambda first, last: last["vortex_length"] > 0 and last["kinetic"] < 0.9 * first["kinetic"],
    "fibre-pulse": lambda first, last: last["norm"] / first["norm"] == pytest.approx(np.exp(-0.046), rel=1e-4),
    "immiscible-mixture": lambda first, last: last["max_density_red"] > 0.95 > 1.5 * first["max_density_red"],
    "polariton-condensate": lambda first, last: last["norm_psi"] > 1000 * first["norm_psi"],
    "quantum-droplet": lambda first, last: first["energy"] < 0 and last["rms_z"] > first["rms_z"] > last["rms_x"],
    "spin-orbit-stripes": lambda first, last: last["spin_orbit"] < -3.5 and last["norm_up"] == pytest.approx(0.5, 0.01),
    "spin1-quench": lambda first, last: last["norm_plus"] > 0.1 * last["norm"] > 100 * first["norm_plus"],
    "raman-soliton": lambda first, last: last["mean_x"] > 1e-3 and last["norm"] == pytest.approx(first["norm"]),
    "soliton-merger": lambda first, last: last["rms_x"] < 0.9 * first["rms_x"] and last["gravity"] < first["gravity"],
    "temperature-quench": lambda first, last: first["norm"] == 0 and last["norm"] > 0.5 * 40**2 / 0.05,
    "paper-1d": lambda first, last: last["error_real"] < 1e-6,
    "paper-2d": lambda first, last: last["error_real"] < 1e-4,
    "paper-3d": lambda first, last: last["error_real"] < 1e-3,
    "soliton-collision": lambda first, last: last["max_density"] == pytest.approx(first["max_density"], rel=0.03),
    "stirred-condensate": lambda first, last: first["vortex_count"] == 0 and last["vortex_count"] >= 2,
    "vortex-lattice": lambda first, last: first["vortex_charge"] == last["vortex_charge"] == 7,
    "vortex-ring": lambda first, last: last["vortex_length"] == pytest.approx(12 * np.pi, rel=0.05),
}


@pytest.mark.parametrize("name", slow_but(example_names(), "soliton-collision"))
def test_example_runs_and_is_drawn(here, name):
    assert "# Cost:" in example_text(name)
    from_case(write_case(here, example_text(name)), *SMALL[name]).run(out="out")
    first, *_, last = ({key: float(value) for key, value in row.items()} for row in rows_of(here / "out"))
    assert EXPECTED[name](first, last)
    plot.command.main(["out"], standalone_mode=False)
    drawn = {path.name: Image.open(path) for path in (here / "out" / "plots").iterdir()}
    suffixes = [f"-{key[5:]}" for key in last if key.startswith("norm_")] or [""]
    assert {"observables.png", *(f"state{suffix}.png" for suffix in suffixes)} <= drawn.keys()
    has_lines = "vortex_length" in last or name == "soliton-merger"  # whose thin halo is full of them
    assert ("vortices.png" in drawn) == ("vortex_count" in last or has_lines)
    assert ("spectrum.png" in drawn, "tangle.png" in drawn) == (name == "turbulence", has_lines)
    assert all(np.asarray(image.convert("L")).std() > 5 for image in drawn.values())
    if len(states := verified_states(here / "out")) > 1:
        assert drawn[f"animation{suffixes[0]}.gif"].n_frames == len(states)


def test_a_conserved_quantity_is_drawn_as_its_relative_drift(here, monkeypatch):
    table = here / "observables.csv"
    table.write_text("step,time,norm,energy,max_density\n0,0,25000,-4,1\n1,1,25000.000025,-4.0004,2\n")
    monkeypatch.setattr(charts, "save", lambda figure, target: figure)
    panels = charts.draw_observables(table, None).axes
    assert [axes.get_ylabel() for axes in panels] == ["relative drift from 25000", "relative drift from -4", ""]
    assert [axes.lines[0].get_ydata()[-1] for axes in panels] == pytest.approx([1e-9, -1e-4, 2], rel=1e-5)


def test_example_command():
    assert [line.split()[0] for line in command("example").stdout.splitlines()] == list(SMALL)
    assert command("example", "vortex-ring").stdout == example_text("vortex-ring")


def test_views_are_reduced_a_plane_at_a_time(run_3d, monkeypatch):
    monkeypatch.setattr(views, "CHUNK_POINTS", 1)
    psi = saved_psi(run_3d)
    with StateFile(run_3d / "checkpoint.h5") as state:
        read, sizes = state.read, []
        monkeypatch.setattr(state, "read", lambda planes: sizes.append(len(planes)) or read(planes))
        for view, axis in zip(views.views_of(state, pixels=7), (2, 1, 0), strict=True):
            assert_close(view.psi, psi.take(psi.shape[axis] // 2, axis)[::2, ::2])
            assert_close(view.column_density, (abs(psi) ** 2).sum(axis)[::2, ::2] * state.grid.spacing[axis])
    assert sizes == [1] * 13
