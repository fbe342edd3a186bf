"""Faults reported against other solvers that show on several ranks."""

import numpy as np
import pytest
from support import assert_same_bits, simulate

import dist2shoc as ds

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize("periodic", [0, 1])
def test_norm_holds_across_a_seam_with_one_closed_axis(on, periodic):
    """Guards against the fault of trotter-suzuki-mpi #55."""
    along, across = "xy"[periodic], "yx"[periodic]
    grid = ds.Grid((32, 32), [(-6, 6), (-6, 6)], ["dirichlet", "periodic"][:: 1 if periodic else -1])
    psi = f"gaussian({along} - 4.5, {across}, width=0.8) * exp(2j * {along})"
    for comm in on(1, 2, 3):
        history = simulate(grid, ds.Equation(s=-1), psi, comm=comm).run(0.75, dt=0.005).history
        assert history[f"mean_{along}"][-1] < 0 < history[f"mean_{along}"][0]
        assert history["norm"][-1] == pytest.approx(history["norm"][0], rel=1e-5)


@pytest.mark.parametrize("boundary", ["periodic", "msd"])
def test_uniform_state_grows_no_stripes(on, boundary):
    """Guards against the fault of trotter-suzuki-mpi #152."""
    for comm in on(3):
        psi = simulate(ds.Grid((37, 9), [(0, 9), (0, 2)], boundary), ds.Equation(s=-1), 1, comm=comm).run(1.0).psi
        assert abs(psi - psi[0, 0]).max() < 1e-12
        assert psi[0, 0] == pytest.approx(np.exp(-1j), abs=1e-8)


def test_rotation_in_an_off_centre_box(on, myself):
    """Guards against the fault of trotter-suzuki-mpi #129."""
    equation = ds.Equation(a=0.5, s=-5, potential="(x^2 + y^2) / 2", rotation=0.5)
    problem = ds.Grid((33, 29), [(-5, 7), (-6.5, 4.5)]), equation, "gaussian(x - 0.5, y, width=0.7)"
    alone = simulate(*problem, comm=myself).run(0.5, dt=0.0025)
    assert alone.history["norm"][-1] == pytest.approx(alone.history["norm"][0], rel=1e-7)
    for comm in on(2):
        shared = simulate(*problem, comm=comm).run(0.5, dt=0.0025)
        assert_same_bits(shared.psi, alone.psi[shared.planes])


@pytest.mark.parametrize("x", [-0.25, -0.1, 0.0, 0.25])
def test_one_vortex_on_a_face_is_one(on, x):
    """Guards against the fault of mlxd/GPUE #12. The faces of two slabs are at x = -0.25 and 0.25."""
    for comm in on(2, 4):
        grid = ds.Grid((24, 25), [(-5.75, 5.75), (-6, 6)])
        found = simulate(grid, ds.Equation(), f"gaussian(x, y, width=2) * vortex(x - {x}, y)", comm=comm).vortices()
        assert found.charges.tolist() == [1]
        assert found.positions[0] == pytest.approx([x, 0], abs=0.02)


@pytest.mark.parametrize("ground_state", [None, ds.GroundState(norm=1, tolerance=1e-2)], ids=["run", "ground state"])
def test_every_split_gives_the_same_warnings(on, myself, ground_state):
    grid = ds.Grid((13, 12, 11), [(-3, 3)] * 3, ["dirichlet", "periodic", "neumann"])
    problem = (
        grid,
        ds.Equation(0.5, -300, lambda x, y, z: (x**2 + y**2 + z**2) / 2),
        "gaussian(x - 0.1, y, z, width=0.4)",
    )
    options = {"ground_state": ground_state, "backend": "numpy"}
    alone = simulate(*problem, comm=myself, **options).run(0.05)
    assert alone.warnings
    for comm in on(4):
        assert simulate(*problem, comm=comm, split=(2, 2), **options).run(0.05).warnings == alone.warnings


def test_turned_and_resampled_files_on_pencils(on, tmp_path):
    grid = ds.Grid((9, 8, 5), [(0, 1)] * 3, "neumann")
    x, y, z = grid.mesh()
    expected, fine = x**2 + 1j * y * z, np.linspace(1, 0, 12)
    np.savez(tmp_path / "turned.npz", psi=expected.T)
    np.savez(tmp_path / "fine.npz", x=fine, y=fine, z=fine, psi=fine[:, None, None] ** 2 + 1j * np.outer(fine, fine))
    columns = [array.ravel() for array in np.broadcast_arrays(x, y, z, expected.real, expected.imag)]
    np.savetxt(tmp_path / "points.dat", np.transpose(columns), header="x y z re im")
    for comm in on(4):
        for name, keys in (("turned.npz", {"axes": "zyx"}), ("fine.npz", {"resample": True}), ("points.dat", {})):
            ours = simulate(grid, ds.Equation(), {"file": tmp_path / name, **keys}, comm=comm, split=(2, 2))
            assert abs(ours.psi - expected[ours.region]).max() < 1e-12
