"""Fields from files, and going on from a saved state."""

import io
import re

import h5py
import numpy as np
import pytest
import scipy.io
from support import CASE, assert_close, assert_same_bits, from_case, save_matlab_73, saved_psi, simulate, write_case

import dist2shoc as ds
from dist2shoc.io.inputs import stored

FIELD = np.random.default_rng(0).normal(size=(24, 20, 2)).view(complex)[..., 0]


def save(path, values):
    if path.suffix == ".npy":
        np.save(path, values)
    elif path.suffix == ".npz":
        np.savez_compressed(path, values, x=np.linspace(-6, 6, 24))
    else:
        with h5py.File(path, "w") as file:
            file["psi"] = values


def loaded(folder, name):
    case = write_case(folder, re.sub("psi = .*", f'psi = {{ file = "{name}" }}', CASE))
    from_case(case, "time.end=0", "time.dt=1e-6").run(out=folder / "out")
    return saved_psi(folder / "out")


@pytest.mark.parametrize("name", ["psi.npy", "psi.h5", "psi.npz"])
@pytest.mark.parametrize(
    "values",
    [
        FIELD,
        FIELD.real,
        FIELD.astype("c8"),
        FIELD.astype(">c16"),
        FIELD.real.astype(">f4"),
        np.asfortranarray(FIELD),
        (9 * FIELD.real).astype("i2"),
    ],
    ids=["complex", "real", "single", "big-endian", "big-endian real", "fortran", "integer"],
)
def test_loaded_state_is_unchanged_at_step_zero(tmp_path, monkeypatch, name, values):
    """Guards against the fault of GPUE #48. The path is relative to the case, not to the working folder."""
    monkeypatch.setattr(stored, "CHUNK_POINTS", 50)
    save(tmp_path / name, values)
    assert_same_bits(loaded(tmp_path, name), np.ascontiguousarray(values, complex))


@pytest.mark.parametrize("name", ["psi.npy", "psi.h5", "psi.npz"])
@pytest.mark.parametrize(
    ("values", "message"),
    [
        (FIELD.T, r"\(20, 24\), but the grid is \(24, 20\)"),
        (np.where(np.arange(20) == 3, np.nan, FIELD), r"NaN at index \(0, 3\)"),
        (np.where(np.arange(20) == 3, np.inf, FIELD), "infinite"),
        (np.full((24, 20), b"a"), "should hold numbers"),
    ],
    ids=["shape", "nan", "infinity", "text"],
)
def test_bad_array_is_refused(tmp_path, name, values, message):
    save(tmp_path / name, values)
    with pytest.raises(ds.InputError, match=f"initial.psi.*{name}.*{message}"):
        loaded(tmp_path, name)
    assert not (tmp_path / "out").exists()


def test_unreadable_files_are_named(tmp_path):
    np.savez(tmp_path / "psi.npz", u=FIELD, v=FIELD)
    np.save(tmp_path / "objects.npy", FIELD.astype(object), allow_pickle=True)
    with h5py.File(tmp_path / "other.h5", "w") as file:
        file["u"] = file["v"] = FIELD
    for name in ("short.npy", "short.h5", "short.npz"):
        save(tmp_path / name, FIELD)
        (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:3000])
    causes = {
        "missing.npy": "No such file",
        "psi.npz": "holds: u .*, v .*dataset",
        "other.h5": "holds: u .*, v .*dataset",
        "objects.npy": "objects",
    }
    for name, cause in (causes | {f"short.{kind}": "truncated" for kind in ("npy", "h5", "npz")}).items():
        with pytest.raises(ds.InputError, match=f"{name}.*{cause}"):
            loaded(tmp_path, name)


LINE, PLANE = ds.Grid([4], [(0, 1.5)]), ds.Grid([3, 4], [(0, 1), (0, 1.5)])
VALUES = np.array([[0.5, -1.25, 3, 1e-7], [2, 0.0625, -4, 5.5], [7, 8, 9.75, 1]])


def read(path, grid, **keys):
    return simulate(grid, ds.Equation(), {"file": path, **keys}, backend="numpy").psi


@pytest.mark.parametrize(
    "write",
    [
        scipy.io.savemat,
        lambda path, values: scipy.io.savemat(path, values, do_compression=True),
        save_matlab_73,
    ],
    ids=["v6", "v7", "v7.3"],
)
def test_matlab_fields_are_indexed_as_matlab_shows_them(tmp_path, monkeypatch, write):
    monkeypatch.setattr(stored, "CHUNK_POINTS", 20)
    path, cube = tmp_path / "psi.mat", FIELD.reshape(6, 8, 10)
    for values in (cube, cube.real, FIELD[:20], FIELD[:1], FIELD[:, :1].real):
        write(path, {"u": values, "h": np.ones((1, 1))})
        shape = values.squeeze().shape
        assert_close(read(path, ds.Grid(shape, [(0, 1)] * len(shape))), values.squeeze(), 0)
    write(path, {"u": VALUES, "v": 2 * VALUES})
    assert_close(read(path, PLANE, dataset="v"), 2 * VALUES, 0)
    with pytest.raises(ds.InputError, match=r"holds: u \(3, 4\), v \(3, 4\).*dataset"):
        read(path, PLANE)


def numpy_text(values, **options):
    np.savetxt(text := io.StringIO(), values, **options)
    return text.getvalue()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (numpy_text(VALUES, header="a title"), VALUES),
        (numpy_text(VALUES * (1 - 2j)), VALUES * (1 - 2j)),
        (
            numpy_text(VALUES * (1 - 2j), delimiter=",").replace("j", "i").replace("(", "").replace(")", ""),
            VALUES * (1 - 2j),
        ),
        (numpy_text(VALUES, fmt="%12.5E").replace("E", "D"), VALUES),
        (
            "sep=;\r\nDichte \u00b5m;;;\r\n"
            + numpy_text(VALUES, fmt="%g", delimiter=";", newline=";\r\n").replace(".", ","),
            VALUES,
        ),
        (numpy_text(VALUES, fmt='"%g"', delimiter=",").replace(".", ",").replace("-", "\u2212") + ",,,\n", VALUES),
        ("0,1,2,3\n" + numpy_text(VALUES, delimiter=","), VALUES),
        (",0,1,2,3\n" + numpy_text(np.c_[0:3, VALUES], delimiter=","), VALUES),
        (numpy_text(VALUES[0]), VALUES[0]),
        (numpy_text(VALUES[:1], delimiter="\t"), VALUES[0]),
        ("x,note,u\nmm,,-\n0,a,2\n0.5,b,0.0625\n1,c,-4\n1.5,d,5.5\n", VALUES[1]),
        ("2\n0,0625\n-4\n5,5\n", VALUES[1]),
        (numpy_text(np.c_[LINE.coordinates(0), VALUES[0]]), VALUES[0]),
        (numpy_text(np.c_[LINE.coordinates(0), VALUES[:2].T], header="x Re Im"), VALUES[0] + 1j * VALUES[1]),
    ],
    ids=lambda value: "" if isinstance(value, np.ndarray) else ascii(value[:20]),
)
def test_text_as_programs_save_it(tmp_path, text, expected, encoding, caplog):
    (tmp_path / "psi.csv").write_bytes(text.encode(encoding))
    assert_close(read(tmp_path / "psi.csv", LINE if expected.ndim == 1 else PLANE), expected, 0)
    assert not caplog.text


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("5 1\n7 2\n6 3\n9 4\n", 'columns 1, 2.*dataset = "1,2"'),
        ("1;1,234\n2;5\n3;6\n4;7\n", "ambiguous: line 1 has '1,234'"),
        ("0;1.5\n1;2,5\n2;6\n3;7\n", "ambiguous: line 1 has '1.5' and line 2 has '2,5'"),
        ("1\n2\n# a remark\nthree\n", "line 4, column 1: 'three' is not a number"),
        ("1,2,3\n4,,6\n", "line 2, column 2: the cell is empty"),
        ("1 2 3\n4 5\n", "line 2: 2 numbers, where rows above have 3"),
        ("1\n2\n3\n", r"shape \(3,\), but the grid is \(4,\)"),
        ("1\n(2.5)\n3\n4\n", r"line 2, column 1: '\(2.5\)' is not a number"),
        ("0,N/A\n0.5,2\n1,3\n1.5,4\n", "taken for a heading: line 1, column 2: 'N/A'"),
        ("x,psi\n0,\n0.5,\n1,\n1.5,\n", "column x only"),
        ("", "no row of numbers"),
        ("\x01\x02\x00\x03", "not a NumPy, HDF5, MATLAB or text file"),
    ],
)
def test_doubtful_text_is_refused_with_the_cause(tmp_path, text, cause):
    (tmp_path / "psi.txt").write_text(text)
    with pytest.raises(ds.InputError, match=cause):
        read(tmp_path / "psi.txt", LINE)


def test_coordinates_in_a_file_are_compared_with_the_grid(tmp_path, caplog):
    np.savez(tmp_path / "psi.npz", x=np.arange(4.0), field=VALUES[0])
    assert_close(read(tmp_path / "psi.npz", LINE), VALUES[0], 0)
    assert "its x runs from 0 to 3, but the grid's from 0 to 1.5" in caplog.text


# ---- Saved states ----


def line(points, half, psi, potential=0, **options):
    return simulate(ds.Grid([points], [(-half, half)]), ds.Equation(a=0.5, potential=potential), psi, **options)


def test_state_in_another_box(here, caplog):
    line(129, 8, "gaussian(x) / pi^0.25").save("state.h5")
    for points, half in ((129, 16), (257, 8), (101, 6.1)):
        found = line(points, half, {"file": "state.h5", "resample": True}).observables()
        assert (found["norm"], found["rms_x"]) == pytest.approx((1, 0.5**0.5), rel=1e-6)
    assert not caplog.text
    line(129, 16, here / "state.h5").observables()
    assert re.search("runs from -8 to 8.*resample = true", caplog.text)
    with pytest.raises(ds.InputError, match=r"shape \(129,\).*resample = true"):
        line(257, 8, here / "state.h5").observables()


def test_resampling_is_of_sixth_order_wraps_and_ends_at_walls(here):
    psi, errors = "exp(1j * x) * exp(y) * cos(z)", []
    target = ds.Grid((13, 9, 7), [(-1, 7), (0, 1.6), (0.1, 1)])
    x, y, z = target.mesh()
    for n in (12, 24):
        grid = ds.Grid((n, n + 1, n + 1), [(0, 2 * np.pi), (0, 1), (0, 1)], ["periodic", "dirichlet", "neumann"])
        simulate(grid, ds.Equation(), psi, backend="numpy").save("state.h5")
        errors.append(abs(read("state.h5", target, resample=True) - np.exp(1j * x + y) * np.cos(z) * (y < 1.1)).max())
        assert_close(read("state.h5", grid, resample=True), saved_psi(here / "state.h5"), 0)
    assert errors[1] < errors[0] / 50
    with pytest.raises(ds.InputError, match=r"3-D.*onto a 1-D"):
        read("state.h5", LINE, resample=True)


def test_clock_goes_on_from_start(here, caplog):
    """The centre follows x'' + x = sin t."""
    trap = "(x - sin(t))^2 / 2"
    line(129, 10, "gaussian(x)", trap).run(2).save("state.h5")
    later = line(129, 10, here / "state.h5", trap).run(4, start=2, output=ds.Output(observe_every=0.5), out="out")
    assert later.observables()["mean_x"] == pytest.approx((np.sin(4) - 4 * np.cos(4)) / 2, rel=1e-3)
    assert later.history["time"] == pytest.approx([2, 2.5, 3, 3.5, 4], abs=0.51 * later.dt)
    assert not caplog.text
    with pytest.raises(ds.InputError, match=r"time\.start changed"):
        line(129, 10, here / "state.h5", trap, start=1).run(5, out="out", resume=True)
    line(129, 10, here / "state.h5", trap).run(0.1)
    assert "set time.start = 2" in caplog.text


def test_start_reaches_the_initial_state_and_the_ground_state():
    trap = "(x - sin(t))^2 / 2"
    moved = line(129, 10, "gaussian(x - t)", trap)
    assert moved.observables()["mean_x"] == pytest.approx(0, abs=1e-12)
    assert moved.run(-1, start=-1).observables()["mean_x"] == pytest.approx(-1)
    assert line(129, 10, "gaussian(x)", trap, start=1).relax()["mean_x"] == pytest.approx(np.sin(1))


@pytest.mark.parametrize("indexing", ["xy", "ij"])
@pytest.mark.parametrize("dim", [2, 3])
def test_field_from_meshgrid_is_noticed(tmp_path, caplog, dim, indexing):
    x, *_ = np.meshgrid(*[np.arange(6.0)] * dim, indexing=indexing)
    np.savez(tmp_path / "a.npz", x=x, psi=x + 1)
    save_matlab_73(tmp_path / "a.mat", {"X": x, "psi": x + 1})
    for name in ("a.npz", "a.mat"):
        assert simulate(ds.Grid([6] * dim, [(0, 5)] * dim), ds.Equation(), tmp_path / name).psi.max() == 6
    assert caplog.text.count("x and y are swapped") == 2 * (indexing == "xy")
