"""The public tables show their real arguments to help(), to editors and to type checkers."""

import ast
import inspect
import os
import pickle
import pydoc
import re
import subprocess
import sys
from typing import ClassVar

import pytest
from support import ROOT

import dist2shoc as ds
from dist2shoc.case.case import table_types
from dist2shoc.case.section import Number, Section, setting

# Every table that declares a signature, so that a new one is checked too.
WITH_SIGNATURE = [section for section in table_types().values() if section.__init__ is not Section.__init__]
each_table = pytest.mark.parametrize("section", WITH_SIGNATURE, ids=lambda section: section.__name__)

VALID_SCRIPT = """
from pathlib import Path
from typing import assert_type

import numpy as np

import dist2shoc as ds

mixed_bounds = [[0, "2 * pi"], [-1.5, 1]]
grid = ds.Grid((8, 8), mixed_bounds, "periodic")
ds.Grid(shape=[np.int64(8), "2^3"], bounds=[(0, 1), (0, np.float32(2))], boundary=["msd", "neumann"])
ds.Grid(np.array([8, 8]), np.array([[0, 1], [0, 1]]), ("msd", "msd"))
assert_type(grid.shape, tuple[int, ...])
assert_type(grid.bounds, tuple[tuple[float, float], ...])
assert_type(grid.boundary, tuple[str, ...])

ds.Equation(0.5, -1, "x^2", "pi / 4", 0, 0.1j)
ds.Equation(a=np.array([1, 2]), s=np.complex64(1j), potential=lambda x, y: x * y, rotation=np.float32(1))
ds.Equation(a=(1, "1 / 2"), s="-min(t, 1)", potential=np.zeros((8, 8)), interaction="abs(psi)^5", source=0)
ds.Equation(potential=Path("v.npy"))
ds.Equation(potential={"file": "v.h5", "resample": True})
mixed_table = {"up": 0.5, "down": [1, 2]}
equation = ds.Equation(
    components=["up", "down"],
    a=mixed_table,
    damping={"up": 0.1},
    potential={"up": np.cos, "down": "x"},
    source={"up": "-up"},
    spin_orbit={"x": np.eye(2), "y": [[0, "1j"], [-1j, 0]]},
)
ds.Equation(equation.a, equation.s, equation.potential, components=equation.components, source=equation.source)
assert_type(equation.rotation, float)
assert_type(equation.components, tuple[str, ...] | None)

ds.GroundState({"up": 1, "down": "1 / 2"}, 1e-8, 1e4, imprint=lambda x, y: x + 1j * y)
assert_type(ds.GroundState(norm=np.float64(1), s=None).max_iterations, int)
ds.Output(0.1, "pi", exact=lambda x, t: x * t, vortices=np.True_)
assert_type(ds.Output().observe_every, float | None)
assert_type(ds.Dipolar("1 / 2", np.array([0, 1, 1]), thickness=0.5).strength, float)
"""
MISTAKES = [
    "ds.Grid((8,), [(0, 1)], boundry='msd')",
    "ds.Grid((8,))",
    "ds.Grid(8, [(0, 1)])",
    "ds.Equation(potental=0)",
    "ds.Equation(rotation=[1, 2])",
    "ds.GroundState(nrom=1)",
    "ds.Output(observe_evry=1)",
    "ds.Dipolar(1, cutof=2)",
]


def test_the_public_tables_declare_signatures():
    assert {ds.Grid, ds.Equation, ds.GroundState, ds.Output, ds.Dipolar} <= set(WITH_SIGNATURE)


@each_table
def test_signature_has_the_names_order_and_defaults_of_the_fields(section):
    expected = [
        (
            key,
            inspect.Parameter.POSITIONAL_OR_KEYWORD,
            inspect.Parameter.empty if field.is_required() else field.default,
        )
        for key, field in section.model_fields.items()
    ]
    section.model_rebuild()  # pydantic makes a signature of its own when it builds the class
    for parameters in (inspect.signature(section).parameters, inspect.signature(section.__init__).parameters):
        assert [(p.name, p.kind, p.default) for p in parameters.values() if p.name != "self"] == expected


@each_table
def test_docstring_lists_each_setting_with_its_default(section):
    entries = dict(re.findall(r"^(\w+) : (.*)$", inspect.getdoc(section), re.MULTILINE))
    assert list(entries) == list(section.model_fields)
    for key, field in section.model_fields.items():
        _, has_default, default = entries[key].partition(", default ")
        if has_default:
            assert ast.literal_eval(default) == field.default
        else:
            assert field.default is None if entries[key].endswith(", optional") else field.is_required()


def test_help_shows_the_arguments():
    assert re.search(r"Grid\(\s*shape: .*= 'dirichlet'", pydoc.plain(pydoc.render_doc(ds.Grid)), re.DOTALL)


def test_wrong_keys_are_input_errors():
    with pytest.raises(ds.InputError, match=r"equation\.potental: unknown key\. Did you mean 'potential'"):
        ds.Equation(potental=0)
    with pytest.raises(ds.InputError, match=r"grid\.bounds: is required"):
        ds.Grid((8,))
    with pytest.raises(TypeError, match="at most once"):
        ds.Output(1, observe_every=1)


def test_tables_pickle_copy_and_iterate():
    grid = ds.Grid([8], [[0, "2 * 2"]])
    assert dict(grid) == {"shape": (8,), "bounds": ((0, 4),), "boundary": ("dirichlet",)}
    assert grid.model_copy(update={"shape": (5,)}).spacing == (1,)
    for table in (grid, ds.Equation(s="t", potential="x"), ds.GroundState(1), ds.Output(1)):
        assert pickle.loads(pickle.dumps(table)) == table


def test_a_table_needs_no_signature():
    class Gravity(Section):
        table: ClassVar[str] = "gravity"

        strength: Number = setting("G.")
        softening: Number = setting("A length.", 0.5)

    assert dict(Gravity("1 + 1")) == {"strength": 2, "softening": 0.5}
    with pytest.raises(ds.InputError, match=r"gravity\.strength: is required"):
        Gravity(softening=1)


def test_the_script_for_the_type_checker_runs():
    exec(VALID_SCRIPT, {})


@pytest.mark.slow
def test_mypy_accepts_valid_settings_and_flags_mistakes(tmp_path):
    (tmp_path / "script.py").write_text(VALID_SCRIPT + "\n".join(MISTAKES))
    command = [sys.executable, "-m", "mypy", "--follow-imports=silent", "--ignore-missing-imports", "script.py"]
    environment = os.environ | {"MYPYPATH": str(ROOT)}
    report = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True).stdout
    flagged = {int(line) for line in re.findall(r"^script\.py:(\d+): error", report, re.MULTILINE)}
    first_mistake = VALID_SCRIPT.count("\n") + 1
    assert flagged == set(range(first_mistake, first_mistake + len(MISTAKES))), report
