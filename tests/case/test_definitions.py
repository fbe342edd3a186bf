"""The table [definitions]."""

import re

import pytest
from support import assert_same_bits, from_case, saved_psi, write_case

import dist2shoc as ds
from dist2shoc.case.case_file import parse_case

CASE = """
[constants]
width = 1.5

[definitions]
trap = "r^2 / 2 + push"
r = "hypot(x, y)"
push = "0.1 * x * sin(t)"
cloud = "gaussian(x, y, width=width)"

[grid]
shape = [21, 20]
bounds = [[-6, 6], [-6, 6]]

[equation]
potential = "trap"
interaction = "abs(psi)^4 * exp(-r)"

[initial]
psi = "cloud"

[time]
end = 0.04
dt = 0.01
"""


def test_a_definition_is_its_formula_written_out_in_brackets():
    case = parse_case(CASE, ['equation.potential="2 * trap"'])
    written_out = parse_case(CASE, ['equation.potential="2 * (hypot(x, y)^2 / 2 + 0.1 * x * sin(t))"'])
    assert case.equation.potential == written_out.equation.potential
    assert parse_case(case.to_toml()) == case


def test_a_run_resumes_while_its_formulas_mean_the_same(here):
    def simulation(*overrides):
        return from_case(write_case(here, CASE), *overrides, backend="numpy")

    simulation().run(out="unbroken")
    simulation("time.end=0.02").run(out="out")
    with pytest.raises(ds.InputError, match=r"equation\.potential changed with definitions\.trap, definitions\.push"):
        simulation("definitions.push=0").run(out="out", resume=True)
    simulation('definitions.half="r^2 / 2"', 'definitions.trap="half + push"').run(out="out", resume=True)
    assert_same_bits(saved_psi(here / "out"), saved_psi(here / "unbroken"))


def test_a_name_may_also_be_that_of_an_argument():
    case = parse_case(CASE, ['definitions.charge="vortex(x, y, charge=2)"', "initial.psi=charge"])
    assert case.initial.psi.variables == {"x", "y"}


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (['definitions.r="1 + trap"'], "goes round in a circle: (r uses trap uses r|trap uses r uses trap)"),
        (['definitions.r="2 * r"'], r"definitions\.r: goes round in a circle: r uses r"),
        (["definitions.width=2"], r"definitions\.width: this name is taken"),
        (["definitions.psi=2"], r"definitions\.psi: this name is taken"),
        (["definitions.x=2"], r"definitions\.x: this name is reserved"),
        (['equation.components=["r", "s2"]'], r"definitions\.r: is also the name of a component"),
        (["definitions.r=[1]"], r"definitions\.r: should be a number or a formula"),
        (['definitions.r="abs(psi)"'], r"definitions\.r: only equation\.interaction"),
        (['definitions.r="pusj"'], r"definitions\.r: unknown name 'pusj'"),
        (['definitions.r="z"'], "uses z, but the grid is 2-D"),
        (["time.end=r"], r"time\.end"),
    ],
)
def test_refusals_name_their_cause(overrides, message):
    with pytest.raises(ds.InputError, match=message):
        parse_case(CASE, overrides)


def test_a_name_given_twice_is_refused_by_name():
    with pytest.raises(ds.InputError, match=re.escape("push")):
        parse_case(CASE.replace("cloud =", 'push = "1"\ncloud ='))


@pytest.mark.parametrize(("step", "message"), [("d{0} * d{0}", "more than 20000 parts"), ("sin(d{0})", "too deeply")])
def test_definitions_cannot_grow_without_limit(step, message):
    chain = [f'definitions.d{n + 1}="{step.format(n)}"' for n in range(300)]
    with pytest.raises(ds.InputError, match=message):
        parse_case(CASE, ['definitions.d0="x"', *chain])


def test_a_script_gives_them_to_its_simulation():
    grid, definitions = ds.Grid([64], [(-8, 8)]), {"well": "r^2 / 2", "r": "abs(x)"}
    equation = ds.Equation(0.5, potential="well", interaction="well * abs(psi)^2")
    simulation = ds.Simulation(grid, equation, "exp(-well)", backend="numpy", definitions=definitions)
    row = simulation.observables()
    assert row["potential"] == pytest.approx(row["interaction"]) == simulation.integrate("well * abs(psi)^2")
    simulation.psi = "2 * exp(-well)"
    assert simulation.run(0, output=ds.Output(exact="2 * exp(-well)")).history["error_real"] < 1e-15
    with pytest.raises(ds.InputError, match=r"equation\.potential: unknown name 'well'"):
        ds.Simulation(grid, equation, 1, backend="numpy", definitions={"r": "x"})
