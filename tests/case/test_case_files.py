"""Case files and arrays as people really save them."""

import codecs

import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import CASE

import dist2shoc as ds
from dist2shoc.case.case_file import parse_case, read_case


@pytest.mark.parametrize(
    "data",
    [
        codecs.BOM_UTF8 + CASE.encode(),
        CASE.replace("\n", "\r\n").encode(),
        CASE.replace("\n", "\r").encode(),
        CASE.replace("\n", "\r\n").encode("utf-16"),
        codecs.BOM_UTF16_BE + CASE.encode("utf-16-be"),
        CASE.encode("utf-16-le"),
        CASE.encode("utf-32"),
        CASE.replace("dirichlet", " Dirichlet").encode(),
        CASE.replace("1.0", "1").replace("[24, 20]", "[24.0, 20.0]").encode(),
        CASE.replace("x - 1", "x \u2212 1").encode(),
        CASE.replace("-1.0", '"-g"').replace("[-6, 6]", '["-6 * g", 6]').encode() + b"[constants]\ng = 1",
    ],
    ids=range(11),
)
def test_same_case_however_saved(tmp_path, data):
    (tmp_path / "case.toml").write_bytes(data)
    assert list(read_case(tmp_path / "case.toml").settings()) == list(parse_case(CASE).settings())


def test_words_in_any_case():
    case = parse_case(CASE, ['grid.boundary=["MSD", "Laplacian_Zero"]', "solver.scheme=2SHOC-Multi"])
    assert (case.grid.boundary, case.solver.scheme) == (("msd", "laplacian-zero"), "2shoc-multi")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"dirichlet"', "\u201cdirichlet\u201d", "line 4: .*typographic quote"),
        ("s = -1.0", "s = \u22121.0", "line 8: .*typographic minus"),
        ("a = 0.5", "a\u00a0= 0.5", "line 7: .*special space"),
        ("a = 0.5", "a = 0,5", "line 7: .*decimal point"),
        ("a = 0.5", "a = .5", "line 7: .*digit on each side"),
        ('"dirichlet"', "dirichlet", "line 4: .*need quotes"),
        ('"dirichlet"', '"dirichet"', "line 4: grid.boundary: .*Did you mean 'dirichlet'"),
        ("potential =", "potental =", "line 9: equation.potental: .*Did you mean 'potential'"),
        ("[output]", "[outputs]", "line 18: outputs: .*Did you mean 'output'"),
        ("a = 0.5", "dt = 0.5", r"line 7: .*belongs under \[time\]"),
        ("a = 0.5", "a = [0.5, 1, 2]", "line 7: equation.a: has 3 values, but the grid is 2-D"),
        ("a = 0.5", "a = true", "line 7: .*should be a number"),
        ("a = 0.5", "a = nan", "line 7: .*finite"),
        ("a = 0.5", 'a = "x"', "line 7: .*one real number"),
        ("end = 1.0\n", "", "time.end: is required"),
        ("[24, 20]", "[24]", "line 3: grid.bounds: has 2 entries"),
        ("[24, 20]", "[24, 2]", "line 2: .*3 points or more; y has 2"),
        ("[24, 20]", "[24, 20.5]", "line 2: grid.shape"),
        ("[-5, 5]", "[5, -5]", "line 3: .*low must be below high"),
        ("y^2", "z^2", "line 9: .*uses z, but the grid is 2-D"),
        ("y^2", "w^2", "line 9: .*unknown name 'w'"),
        ('"(x^2 + y^2) / 2"', '"v.npy"', 'line 9: .*file = "v.npy"'),
        ('"(x^2 + y^2) / 2"', '{ fil = "v.npy" }', "line 9: .*Did you mean 'file'"),
        ("[time]", "[constants]\npi = 3\n[time]", "line 15: constants.pi: .*reserved"),
    ],
)
def test_fault_is_named_with_its_line(old, new, message):
    with pytest.raises(ds.InputError, match=message):
        parse_case(CASE.replace(old, new))


def test_legacy_code_page_is_not_guessed(tmp_path):
    (tmp_path / "case.toml").write_bytes((CASE + "# Schr\u00f6dinger").encode("cp1252"))
    with pytest.raises(ds.InputError, match=r"line 21: .*Save the file as UTF-8"):
        read_case(tmp_path / "case.toml")


def test_overrides():
    case = parse_case(CASE, ["time.end=20", "initial.psi=g * x", "constants.g=2", "grid.shape=[8, 9]"])
    assert (case.time.end, case.grid.shape, case.initial.psi.tree.evaluate({"x": 3.0})) == (20, (8, 9), 6)
    for assignment, message in (("time.ned=3", "--set time.ned: .*'end'"), ("end=3", "TABLE.KEY=VALUE")):
        with pytest.raises(ds.InputError, match=message):
            parse_case(CASE, [assignment])


def test_resolved_case_reads_back():
    case = parse_case(CASE, ["constants.k=2j", "initial.psi=k * x", "ground_state.norm=2"])
    assert parse_case(case.to_toml()) == case


values = st.sampled_from(
    [
        "0",
        "-1",
        "1e400",
        "1e-320",
        "[]",
        "[[]]",
        "[1, [2]]",
        "{}",
        '""',
        '"x"',
        "true",
        "1979-05-27",
        "9" * 30,
        "{file = 1}",
    ]
)


@given(st.sampled_from([key for key, _ in parse_case(CASE, ["ground_state.norm=1"]).settings()]), values)
def test_any_value_is_accepted_or_refused_by_name(key, value):
    try:
        case = parse_case(CASE, [f"{key}={value}"])
    except ds.InputError as error:
        assert key.split(".")[0] in str(error) or "-D" in str(error)
    else:
        assert key in dict(case.settings())
