"""Every format's arrays are chosen, turned, unpacked and sliced by what the file says of itself."""

import itertools

import h5py
import numpy as np
import pytest
import scipy.io
from support import assert_close, on_numpy, save_matlab_73

import dist2shoc as ds
from dist2shoc.io.inputs import stored, text_files

LINE = ds.Grid([4], [(0, 3)], "neumann")
SQUARE = ds.Grid([5, 5], [(0, 4), (-1, 1)], "neumann")
BOX = ds.Grid([4, 5, 3], [(0, 3), (-1, 1), (2, 3)], "neumann")


def values_on(grid, *leading):
    return np.random.default_rng(1).normal(size=(*leading, *grid.shape, 2)).view(complex)[..., 0]


def read(path, grid, components=None, **keys):
    return on_numpy(grid, ds.Equation(components=components), {"file": path, **keys}).psi


def save_netcdf3(path, dimensions, values, coordinates, **attributes):
    with scipy.io.netcdf_file(path, "w") as file:
        for name, size in zip(dimensions, values.shape, strict=True):
            file.createDimension(name, size)
            if name in coordinates:
                file.createVariable(name, "d", [name])[:] = coordinates[name]
        variable = file.createVariable("field", values.dtype, dimensions)
        variable[:] = values
        for key, value in attributes.items():
            setattr(variable, key, value)


def save_netcdf4(path, dimensions, values, coordinates, **attributes):
    """Write what the NetCDF library does: dimension scales, with a stand-in for those that have no coordinates."""
    with h5py.File(path, "w") as file:
        file.attrs["_NCProperties"] = np.bytes_("version=2")
        file["field"] = values
        file["field"].attrs.update(attributes)
        for axis, name in zip(file["field"].dims, dimensions, strict=True):
            file[name] = coordinates.get(name, np.zeros(values.shape[dimensions.index(name)]))
            file[name].make_scale(
                name if name in coordinates else "This is a netCDF dimension but not a netCDF variable"
            )
            axis.attach_scale(file[name])


netcdf = pytest.mark.parametrize("save", [save_netcdf3, save_netcdf4])


@netcdf
@pytest.mark.parametrize("order", list(itertools.permutations(range(3))), ids=str)
def test_named_dimensions_in_any_order_and_direction(tmp_path, monkeypatch, caplog, save, order):
    monkeypatch.setattr(stored, "CHUNK_POINTS", 20)
    expected = values_on(BOX, 3).real
    coordinates = {name: BOX.coordinates(axis)[:: -1 if name == "y" else 1] for axis, name in enumerate("xyz")}
    in_file = expected[:, :, ::-1].transpose(0, *(1 + axis for axis in order))
    save(tmp_path / "a.nc", ["time", *("xyz"[axis] for axis in order)], in_file, coordinates)
    assert_close(read(tmp_path / "a.nc", BOX, index=-2), expected[1], 0)
    assert not caplog.text
    with pytest.raises(ds.InputError, match=r"holds 3 states.*index = -1"):
        read(tmp_path / "a.nc", BOX)


@netcdf
def test_packed_and_missing_values(tmp_path, save):
    packed = np.array([3, -7, -32768, 11], np.int16)
    save(tmp_path / "a.nc", ["x"], packed, {}, scale_factor=0.5, add_offset=2.0, _FillValue=np.int16(-32768))
    with pytest.raises(ds.InputError, match=r"index \(2,\), only the fill value -32768.*missing = 0"):
        read(tmp_path / "a.nc", LINE)
    assert_close(read(tmp_path / "a.nc", LINE, missing=0), np.array([3.5, -1.5, 0, 7.5]), 0)


@netcdf
def test_an_axis_for_the_two_parts(tmp_path, save):
    expected = values_on(SQUARE)
    save(tmp_path / "a.nc", ["ri", "y", "x"], np.array([expected.real.T, expected.imag.T]), {})
    assert_close(read(tmp_path / "a.nc", SQUARE), expected, 0)


def test_a_cosmological_scale_factor_is_no_packing(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["psi"] = np.ones(4)
        file["psi"].attrs["scale_factor"] = 0.01
    assert_close(read(tmp_path / "a.h5", LINE), np.ones(4), 0)


@pytest.mark.parametrize("dataset", [None, "psi", "psi/value"])
def test_octave_reverses_the_axes(tmp_path, dataset):
    expected = values_on(SQUARE)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["psi/type"] = np.bytes_("complex matrix")
        file["psi/value"] = np.ascontiguousarray(expected.T).view([("real", "f8"), ("imag", "f8")])
        file["psi"].attrs["OCTAVE_NEW_FORMAT"] = np.uint8(1)
    assert_close(read(tmp_path / "a.h5", SQUARE, **{"dataset": dataset} if dataset else {}), expected, 0)


@pytest.mark.parametrize(
    "names", [("1/psiR", "1/psiI"), ("psi/real", "psi/imag"), ("psi", "psi_im"), ("Re(u)", "Im(u)"), ("re", "im")]
)
def test_parts_in_separate_datasets_are_joined(tmp_path, names):
    expected = values_on(LINE)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file[names[0]], file[names[1]], file["1/x"] = expected.real, expected.imag, LINE.coordinates(0)
    assert_close(read(tmp_path / "a.h5", LINE), expected, 0)
    assert_close(read(tmp_path / "a.h5", LINE, dataset=",".join(names)), expected, 0)


def save_h5(path, variables):
    with h5py.File(path, "w") as file:
        file.update(variables)


UNNAMED_AXES = {
    "npy": lambda path, variables: np.save(path, variables["u"]),
    "npz": lambda path, variables: np.savez_compressed(path, **variables),
    "fortran.npz": lambda path, variables: np.savez(path, u=np.asfortranarray(variables["u"])),
    "mat": scipy.io.savemat,
    "73.mat": save_matlab_73,
    "h5": save_h5,
}


@pytest.mark.parametrize("suffix", UNNAMED_AXES)
def test_axes_without_names(tmp_path, monkeypatch, suffix):
    monkeypatch.setattr(stored, "CHUNK_POINTS", 7)
    path, expected = tmp_path / f"a.{suffix}", values_on(BOX, 2)

    def saved(values):
        UNNAMED_AXES[suffix](path, {"u": values})
        return path

    assert_close(read(saved(expected), BOX, ["up", "down"]), expected, 0)
    assert_close(read(saved(expected[0, ..., None]), BOX), expected[0], 0)
    saved(np.moveaxis(expected, 0, -1))
    with pytest.raises(ds.InputError, match=r'axes = "xyzt".*index = -1; or axes = \["x", "y", "z", "component"\]'):
        read(path, BOX, ["up", "down"])
    assert_close(read(path, BOX, index=-1), expected[1], 0)
    assert_close(read(path, BOX, ["up", "down"], axes=["x", "y", "z", "component"]), expected, 0)
    with pytest.raises(ds.InputError, match='add axes = "zyx"'):
        read(saved(expected[0].T), BOX)
    assert_close(read(path, BOX, axes="zyx"), expected[0], 0)


def test_meshgrid_is_read_the_right_way_round(tmp_path):
    x, y = np.meshgrid(SQUARE.coordinates(0), SQUARE.coordinates(1))
    scipy.io.savemat(tmp_path / "a.mat", {"X": x, "Y": y, "u": x + 10 * y})
    assert_close(read(tmp_path / "a.mat", SQUARE), (x + 10 * y).T, 0)


def test_components_are_found_by_name(tmp_path):
    expected = values_on(LINE, 2)
    np.savez(tmp_path / "a.npz", down=expected[1], up=expected[0])
    assert_close(read(tmp_path / "a.npz", LINE, ["up", "down"]), expected, 0)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (" (1.0,0.5)\n" * 4, [1 + 0.5j] * 4),
        (" ( 1.0D0 , -5.0E-001) (2.,0.) (0.1-100,1) (4,4)\n", [1 - 0.5j, 2, 1e-101 + 1j, 4 + 4j]),
        ("0.1E+01\n0.1E-50\n0.1-100\n-0.1+101\n", [1, 1e-51, 1e-101, -1e100]),
        ("0,1.\n1,0.5`20.\n2,2.5*^-6\n3,-1.*^3\n", [1, 0.5, 2.5e-6, -1e3]),
        ("1. + 0.5*I\n1.*^-2 - I\n-2.*I\n3.\n", [1 + 0.5j, 0.01 - 1j, -2j, 3]),
        ("x,im,re\n0,5,1\n1,6,2\n2,7,3\n3,8,4\n", [1 + 5j, 2 + 6j, 3 + 7j, 4 + 8j]),
        ("x,psi,psi_im\n0,1,5\n1,2,6\n2,3,7\n3,4,8\n", [1 + 5j, 2 + 6j, 3 + 7j, 4 + 8j]),
        ("# x (um) psi\n3 4\n2 3\n1 2\n0 1\n", [1, 2, 3, 4]),
    ],
)
def test_text_from_fortran_mathematica_and_others(tmp_path, text, expected):
    (tmp_path / "a.dat").write_text(text)
    assert_close(read(tmp_path / "a.dat", LINE), np.array(expected), 0)


def test_a_very_long_row(tmp_path):
    (tmp_path / "a.txt").write_text(",".join(["0.12345678901234567"] * 8192) + ";\n")
    assert (read(tmp_path / "a.txt", ds.Grid([8192], [(0, 1)], "neumann")) == 0.12345678901234567).all()


@pytest.mark.parametrize("grid", [SQUARE, BOX], ids=["2-D", "3-D"])
def test_a_row_for_each_point_in_any_order(tmp_path, monkeypatch, grid):
    monkeypatch.setattr(text_files, "BLOCK_VALUES", 30)
    expected = values_on(grid)
    table = np.array([array.ravel() for array in np.broadcast_arrays(*grid.mesh(), expected.real, expected.imag)]).T
    table = np.random.default_rng(0).permutation(table)
    np.savetxt(tmp_path / "a.dat", table[:, :-1])
    assert_close(read(tmp_path / "a.dat", grid), expected.real, 0)
    np.savetxt(tmp_path / "a.dat", table[:, ::-1], header=" ".join(["im", "re", *"xyz"[: grid.dim][::-1]]))
    assert_close(read(tmp_path / "a.dat", grid), expected, 0)


@pytest.mark.parametrize("heading", ["x", "X", "x (um)", "x [m]"])
def test_coordinates_are_checked_whatever_their_heading(tmp_path, caplog, heading):
    (tmp_path / "a.csv").write_text(f"{heading},psi\n0,0\n2,1\n4,2\n6,3\n")
    read(tmp_path / "a.csv", LINE)
    assert "its x runs from 0 to 6" in caplog.text
    (tmp_path / "a.csv").write_text(f"{heading},psi\n0,0\n0.1,0.1\n0.5,0.5\n3,3\n")
    with pytest.raises(ds.InputError, match=r"unevenly spaced.*resample = true"):
        read(tmp_path / "a.csv", LINE)
    assert_close(read(tmp_path / "a.csv", LINE, resample=True), np.arange(4.0), 1e-12)


@pytest.mark.parametrize("digits", ["%.2f", "%.3g"])
def test_rounded_coordinates_are_not_uneven(tmp_path, digits):
    grid = ds.Grid([300], [(-3, 3)], "neumann")
    np.savetxt(tmp_path / "a.dat", np.c_[grid.coordinates(0), np.ones(300)], fmt=digits, header="x psi")
    assert (read(tmp_path / "a.dat", grid) == 1).all()


def test_any_file_with_coordinates_can_be_resampled(tmp_path):
    x, y = np.linspace(-1, 5, 31), np.linspace(1, -1, 17)
    np.savez(tmp_path / "a.npz", x=x, y=y, u=np.sin(x) * np.exp(y[:, None]))
    with pytest.raises(ds.InputError, match="resample = true"):
        read(tmp_path / "a.npz", SQUARE)
    x, y = SQUARE.mesh()
    assert_close(read(tmp_path / "a.npz", SQUARE, resample=True), np.sin(x) * np.exp(y), 1e-6)
    wider = ds.Grid([5, 5], [(0, 9), (-1, 1)])
    with pytest.raises(ds.InputError, match="gives V from x = -1 to 5, but the grid reaches from 0 to 9"):
        on_numpy(wider, ds.Equation(potential={"file": tmp_path / "a.npz", "resample": True}), 1)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"axes": "xq"}, "unknown value 'q'"),
        ({"axes": "xx"}, "names one twice"),
        ({"axes": "xyt"}, "needs 2 names"),
        ({"index": 1}, "out of range"),
        ({"index": 0.5}, "whole number"),
        ({"missing": [0]}, "should be a number"),
        ({"dataset": "im,re"}, 'write dataset = "re,im"'),
        ({"resample": True}, "needs the coordinates x"),
    ],
    ids=str,
)
def test_a_bad_key_is_named(tmp_path, keys, cause):
    np.savez(tmp_path / "a.npz", re=np.ones((5, 5)), im=np.ones((5, 5)))
    with pytest.raises(ds.InputError, match=cause):
        read(tmp_path / "a.npz", SQUARE, **keys)


@pytest.mark.parametrize("other", ["I", "psi_i", "V"])
def test_an_unrelated_array_is_neither_joined_nor_taken(tmp_path, other):
    expected = values_on(SQUARE).real
    save_h5(tmp_path / "a.h5", {"psi": expected, other: expected**2, "x": ["a"] * 5})
    assert_close(read(tmp_path / "a.h5", SQUARE), expected, 0)
    save_h5(tmp_path / "a.h5", {"psi": np.array([expected] * 3), other: expected**2})
    with pytest.raises(ds.InputError, match="index = -1"):
        read(tmp_path / "a.h5", SQUARE)


@netcdf
def test_a_value_that_was_never_written(tmp_path, save):
    save(tmp_path / "a.nc", ["x"], np.array([3, -32767, 0, 1], np.int16), {}, scale_factor=0.5)
    assert_close(read(tmp_path / "a.nc", LINE, missing="2 * 4"), np.array([1.5, 8, 0, 0.5]), 0)


@pytest.mark.parametrize(("names", "sparse"), [("XY", False), (("xx", "yy"), False), ("xy", True)])
def test_meshes_turn_a_series_of_states_too(tmp_path, names, sparse):
    x, y = np.meshgrid(SQUARE.coordinates(0), SQUARE.coordinates(1), sparse=sparse)
    np.savez(tmp_path / "a.npz", psi=[0 * x * y, x + 10 * y], **dict(zip(names, (x, y), strict=True)))
    assert_close(read(tmp_path / "a.npz", SQUARE, index=1), (x + 10 * y).T, 0)


def test_labels_and_coordinates_come_from_beside_the_field(tmp_path):
    x = np.linspace(0, 3, 7)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["x"], file["run/x"], file["run/psi"], file["run/state"] = 2 * x, x, [x, -x], [b"down", b"up"]
        file["run/state"].make_scale()
        file["run/psi"].dims[0].attach_scale(file["run/state"])
    assert_close(read(tmp_path / "a.h5", LINE, ["up", "down"], resample=True), np.outer([-1, 1], range(4)), 1e-12)


@pytest.mark.parametrize(
    "text",
    [
        "x,y\n0,1\n1,2\n2,3\n3,5\n",
        "3 5\n2 3\n1 2\n0 1\n",
        "   x  u\n0  0  1\n1  1  2\n2  2  3\n3  3  5\n",
        "{{0, 1.},\n {1, 2.},\n {2, 3.},\n {3, 5.}}\n",
    ],
    ids=["y is the value", "falling", "pandas", "braces"],
)
def test_the_only_column_beside_x(tmp_path, text):
    (tmp_path / "a.txt").write_text(text)
    assert_close(read(tmp_path / "a.txt", LINE), np.array([1, 2, 3, 5]), 0)


def test_a_matrix_whose_corner_says_that_its_rows_are_y(tmp_path):
    expected, (x, y) = values_on(SQUARE).real, map(SQUARE.coordinates, (0, 1))
    np.savetxt(
        tmp_path / "a.csv", np.c_[y, expected.T], delimiter=",", header=",".join(["y", *map(str, x)]), comments=""
    )
    assert_close(read(tmp_path / "a.csv", SQUARE), expected, 0)


@pytest.mark.parametrize(
    ("heading", "doubt"),
    [
        ("x,psi,psi_i", 'dataset = "psi,psi_i"'),
        ("x,psi,psiI", 'dataset = "psi,psiI"'),
        ("x,psi,phase", "read without phase"),
        ("x,density", "not as the square"),
        ("x,|psi|^2", "not as the square"),
        ("x,psi,V", ""),
        ("x,psi,imaginary part", ""),
    ],
)
def test_a_column_that_may_not_be_all_of_psi_is_warned_of(here, heading, doubt):
    values, names = values_on(LINE), heading.split(",")
    columns = np.c_[LINE.coordinates(0), values.real, values.imag][:, : len(names)]
    np.savetxt("psi.csv", columns, delimiter=",", header=heading, comments="")

    def messages(**keys):
        simulation = on_numpy(LINE, ds.Equation(), {"file": "psi.csv", **keys})
        assert_close(simulation.psi, values if "imaginary" in heading and not keys else values.real)
        return "".join(warning.message for warning in simulation.warnings)

    assert doubt in messages() and bool(doubt) == bool(messages())
    assert not messages(dataset=names[1])


@pytest.mark.parametrize("dimensions", [("yc", "xc"), ("lat", "lon"), ("y_axis", "x_axis")])
def test_other_names_for_the_axes(here, dimensions):
    values = values_on(SQUARE).real
    save_netcdf3("psi.nc", dimensions, values.T.copy(), {})
    assert_close(read("psi.nc", SQUARE), values)


@pytest.mark.parametrize("parts", [("Real", "Imaginary"), ("im", "re")])
def test_nexus_axes_and_compounds_in_any_order(here, parts):
    values = values_on(SQUARE)
    stored = np.zeros(values.shape, [(name, float) for name in parts])
    for name in parts:
        stored[name] = (values.real if name[0] in "rR" else values.imag).T
    with h5py.File("psi.h5", "w") as file:
        file.update({"data/psi": stored, "data/x": SQUARE.coordinates(0), "data/y": SQUARE.coordinates(1)})
        file["data"].attrs.update(signal="psi", axes=["y", "x"])
    assert_close(read("psi.h5", SQUARE), values)


def test_a_fortran_record_is_refused_by_name(here):
    with scipy.io.FortranFile("psi.dat", "w") as file:
        file.write_record(np.ones(4))
    with pytest.raises(ds.InputError, match="Fortran unformatted"):
        read("psi.dat", LINE)
