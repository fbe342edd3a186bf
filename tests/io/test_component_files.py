"""Components in files, inputs, observables and pictures."""

import shutil
import xml.etree.ElementTree as xml

import h5py
import numpy as np
import pytest
from support import TESTS, assert_close, assert_same_bits, assert_same_results, command, from_case, rows_of, simulate

import dist2shoc as ds
from dist2shoc.case.case_file import parse_case
from dist2shoc.io import xdmf
from dist2shoc.io.saved_states import verified_states

STORED = TESTS / "data" / "format_2"
GRID = ds.Grid((12, 10), [(-3, 3), (-2.5, 2.5)])
PAIR = ds.Equation(components=["up", "down"])


def run(out, *overrides, **options):
    return from_case(STORED / "case.toml", *overrides, backend="numpy").run(out=out, **options)


def test_format_2_resumes(here):
    shutil.copytree(STORED, "old")
    assert_close(run("old", resume=True).psi, run("new").psi)
    assert [row.keys() for row in rows_of(here / "old")] == [row.keys() for row in rows_of(here / "new")]


def test_layout_and_resuming(here):
    unbroken = run("unbroken")
    run("out", "time.end=0.05")
    run("out", resume=True)
    assert_same_results(here / "out", here / "unbroken")
    with h5py.File("out/checkpoint.h5") as file:
        assert (file.attrs["format_version"], list(file["component"].asstr())) == (2, ["up", "down"])
        assert [dimension.label for dimension in file["psi"].dims] == ["component", "x", "y"]
        assert_same_bits(file["psi"][...], unbroken.psi)
    for change in ("equation.s.down=-3", "equation.spin_orbit.x=[[2, 0], [0, 1]]", "equation.source.up=0"):
        with pytest.raises(ds.InputError, match=f"{change.rpartition('.')[0]} changed"):
            run("out", change, resume=True)


def test_damage_to_the_last_component_is_noticed(here):
    run("out")
    with h5py.File("out/checkpoint.h5", "r+") as file:
        file["psi"][1, 5, 5] += 1e-9
    with pytest.raises(ds.InputError, match="checksum"):
        verified_states(here / "out" / "checkpoint.h5")


def test_columns_vortices_and_export(here):
    run("out")
    last = {key: float(value) for key, value in rows_of(here / "out")[0].items()}
    for column in ("norm", "kinetic", "potential", "angular_momentum_z", "vortex_charge"):
        assert last[column] == pytest.approx(last[f"{column}_up"] + last[f"{column}_down"])
    parts = last["kinetic"] + last["potential"] + last["interaction"] + last["spin_orbit"]
    assert last["energy"] == pytest.approx(parts) and (last["vortex_charge_up"], last["vortex_charge_down"]) == (1, 0)
    header, first, *_ = command("vortices", "out").stdout.splitlines()
    assert header.endswith("charge,component") and first.endswith(",1,up")
    index = xdmf.export(verified_states(here / "out"), here / "export")
    assert {"density_up", "phase_down"} <= {item.get("Name") for item in xml.parse(index).iter("Attribute")}


def test_every_way_to_give_a_state(tmp_path):
    values = np.random.default_rng(0).normal(size=(2, *GRID.shape, 2)) @ [1, 1j]

    def loaded(psi, equation=PAIR):
        return simulate(GRID, equation, psi, backend="numpy").psi

    np.save(tmp_path / "both.npy", values)
    np.savez(tmp_path / "both.npz", psi=values, x=GRID.coordinates(0))
    np.savez(tmp_path / "apart.npz", one=values[0], two=values[1])
    simulate(GRID, PAIR, values, backend="numpy").save(state := tmp_path / "state.h5")
    apart = {name: {"file": tmp_path / "apart.npz", "dataset": key} for name, key in (("up", "one"), ("down", "two"))}
    for psi in (values, apart, state, {"file": state, "resample": True}, *tmp_path.glob("both.*")):
        assert_close(loaded(psi), values, 1e-15)
    assert_same_bits(loaded(state, ds.Equation(components=["down", "up"])), values[::-1])
    assert_same_bits(loaded({"file": state, "component": "down"}, ds.Equation()), values[1])
    with pytest.raises(ds.InputError, match="has no component 'psi'; choose one of up, down"):
        loaded(state, ds.Equation())


def test_errors_and_vortices_by_component(backend):
    psi = {"up": "vortex(x - 0.1, y - 0.1)", "down": "conj(vortex(x - 1, y - 0.1))"}
    simulation = simulate(GRID, PAIR, psi, backend=backend)
    row = simulation.run(0, output=ds.Output(exact=psi | {"down": f"{psi['down']} + 0.5"})).observables()
    assert (row["error_real_up"], row["error_real_down"], row["error_real"]) == pytest.approx((0, 0.5, 0.5))
    assert simulation.vortices(component="down").charges.tolist() == [-1]
    assert simulation.vortices().charges.tolist() == [1, -1]


def test_overwriting_spares_a_file_that_a_component_reads(here):
    run("out", "time.end=0")
    with pytest.raises(ds.InputError, match="would delete"):
        run("out", 'initial.psi={ up = 0, down = { file = "' + str(here) + '/out/checkpoint.h5" } }', overwrite=True)


def test_load_knows_the_components():
    state = ds.load(STORED).states[-1]
    assert_same_bits(state["down", 2], state[...][1, 2])


def test_a_component_is_named_where_it_is_misplaced_but_not_where_it_is_a_keyword():
    text = (STORED / "case.toml").read_text().replace("up", "a")
    assert parse_case(text, ["initial.psi=bright_soliton(x, a=0.5, s=1, frequency=1)"]).equation.names[0] == "a"
    with pytest.raises(ds.InputError, match="can depend on down"):
        parse_case(text, ["equation.s=abs(down)^2"])
