"""A user's own observables, Simulation.integrate, and the values of reduced fields."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import CASE, MIXED, SHAPES, on_numpy, simulate, slow_but, uneven_grid
from support.reduced_output import (
    DENSITY,
    check_release_from_a_trap,
    check_spreading_gaussian,
    check_thinning,
    random_rules,
    reduced,
    run_with_fields,
)

import dist2shoc as ds
from dist2shoc.case.case_file import parse_case
from dist2shoc.parallel.reproducible_sums import Splitting, joined, split
from dist2shoc.parallel.world import alone
from dist2shoc.simulation.setup import validated_stepper

CURRENT = "imag(conj(psi) * diff(psi, x))"
MOVING_SOLITON = ds.Grid([512], [("-8 * pi", "8 * pi")], "periodic"), ds.Equation(0.5, 1), "sech(x) * exp(0.5j * x)"


@pytest.mark.slow
def test_column_density_of_a_spreading_gaussian(backend, here):
    check_spreading_gaussian("out", backend=backend)


def test_current_and_momentum_distribution_of_a_soliton(backend, here):
    simulation = simulate(*MOVING_SOLITON, scheme="split-step", backend=backend)
    assert simulation.integrate(CURRENT) == pytest.approx(1, abs=1e-10)
    (field,) = run_with_fields(simulation, "out", {"n": {"formula": DENSITY, "space": "momentum"}}).values()
    k = field.coordinates["kx"]
    assert field[0] == pytest.approx(math.pi / 2 / np.cosh(math.pi * (k - 0.5) / 2) ** 2, abs=1e-9)
    assert field[0][np.isclose(k, 1.5)] == pytest.approx([0.2494920831], abs=1e-10)


@pytest.mark.slow
def test_release_from_a_trap(backend, here):
    check_release_from_a_trap("out", backend=backend)


def test_strides_alias_and_block_means_mostly_do_not(backend, here):
    check_thinning("out", backend=backend)


@pytest.mark.parametrize("dim", slow_but(SHAPES, 3))
@pytest.mark.parametrize("space", ["real", "momentum"])
def test_any_rules_agree_with_a_reduction_of_the_whole_array(backend, here, dim, space):
    grid = uneven_grid((9, 8, 37)[-dim:], MIXED if space == "real" else "periodic")
    simulation = simulate(grid, ds.Equation(), f"noise({', '.join('xyz'[:dim])})", backend=backend, start=2)
    psi, coordinates = simulation.psi, [grid.coordinates(axis) for axis in range(dim)]
    if space == "momentum":
        coordinates = [
            np.fft.fftshift(2 * np.pi * np.fft.fftfreq(n, h)) for n, h in zip(grid.shape, grid.spacing, strict=True)
        ]
        phases = sum(k * low for k, (low, _) in zip(np.ix_(*coordinates), grid.bounds, strict=True))
        psi = (
            np.fft.fftshift(np.fft.fftn(psi))
            * np.exp(-1j * phases)
            * math.prod(grid.spacing)
            / (2 * np.pi) ** (dim / 2)
        )
    formula, random = "psi * t + x" if space == "real" else "psi * t + kx", np.random.default_rng(dim)
    rules = {f"f{number}": random_rules(random, coordinates) for number in range(16)}
    wanted = {name: {"formula": formula, "space": space, **each} for name, each in rules.items()}
    for name, field in run_with_fields(simulation, "out", wanted, end=2).items():
        has_walls = [kind != "periodic" for kind in grid.boundary]
        expected = reduced(2 * psi + np.ix_(*coordinates)[0], coordinates, rules[name], has_walls)
        assert field[0] == pytest.approx(expected, abs=1e-12 * abs(expected).max()), rules[name]


@pytest.mark.parametrize(("scheme", "order"), [("cd", 2), ("2shoc", 4), ("2shoc", 6), ("wide", 8)])
@pytest.mark.parametrize("boundary", ["periodic", "neumann", "dirichlet"])
def test_derivatives_have_the_schemes_order(scheme, order, boundary):
    def errors(points):
        grid = ds.Grid([points + (boundary != "periodic")], [(0, "2 * pi")], boundary)
        simulation = on_numpy(grid, ds.Equation(), "exp(1j * cos(x))", scheme=scheme, order=max(order, 4))
        first, second = "diff(psi, x) + 1j * sin(x) * psi", "diff(psi, x, x) + (1j * cos(x) + sin(x)^2) * psi"
        return np.array([simulation.integrate(f"abs({error})") for error in (first, second)])

    # The stencils that stop short at a wall have half the order, on a share h of the points.
    expected = [min(order, order / 2 + 2), min(order, order / 2 + 1)] if boundary == "dirichlet" else [order] * 2
    assert (np.log2(errors(48) / errors(96)) > np.subtract(expected, 0.2)).all()


@pytest.mark.parametrize(("precision", "order"), [("double", 4), pytest.param("single", 8, marks=pytest.mark.slow)])
def test_compiled_derivatives_match_numpy(compiled, precision, order):
    equation, formula = ds.Equation(components=["u", "v"]), "conj(diff(u, x, z)) * diff(v, y, y) + x * diff(v, z) * u"
    psi = {"u": "noise(x, y, z)", "v": "noise(x, y, z, seed=1)"}
    problem = uneven_grid((5, 11, 35), MIXED), equation, psi
    ours, expected = (
        simulate(*problem, backend=name, precision=precision, order=order).integrate(formula)
        for name in (compiled, "numpy")
    )
    assert ours == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("scheme", ["2shoc", "split-step"])
def test_diff_takes_any_formula_by_the_chain_rule(scheme):
    grid = ds.Grid([256, 4], [("-8 * pi", "8 * pi"), (0, 1)], "periodic")
    simulation = on_numpy(grid, *MOVING_SOLITON[1:], scheme=scheme, order=8)
    assert simulation.integrate(f"diff(angle(psi), x) * {DENSITY}") == pytest.approx(1, abs=1e-5)
    assert simulation.integrate("diff(abs(psi), x)^2") == pytest.approx(2 / 3, abs=1e-5)
    assert simulation.integrate(f"x * diff(x^2 * {DENSITY}, x)") == pytest.approx(-(math.pi**2) / 6, abs=1e-5)
    assert simulation.integrate("abs(diff(diff(psi, x), y))") == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("function", ["sqrt", "log", "sin", "cos", "tan", "sinh", "cosh", "tanh", "exp", "angle"])
def test_functions_of_a_complex_field(function):
    simulation = on_numpy(ds.Grid([50], [(0, 50)], "periodic"), ds.Equation(), "noise(x)")
    expected = getattr(np, function)(simulation.psi) * 2 ** (simulation.psi) * simulation.psi**1.5
    assert simulation.integrate(f"{function}(psi) * 2^psi * psi^1.5") == pytest.approx(expected.sum(), rel=1e-12)


def test_a_complex_observable_has_two_columns_and_a_real_one_has_one():
    simulation = on_numpy(*MOVING_SOLITON)
    simulation.run(0, output=ds.Output(observables={"mean": "psi", "size": "x * conj(psi) * x * psi", "volume": 1}))
    assert list(simulation.history)[-4:] == ["mean_real", "mean_imag", "size", "volume"]
    assert simulation.observables()["mean_real"] == pytest.approx(math.pi / math.cosh(math.pi / 4))
    assert simulation.observables()["size"] == pytest.approx(math.pi**2 / 6)


@pytest.mark.parametrize("unit", [1e-140, 1e140])
def test_integrals_do_not_depend_on_units_or_on_earlier_calls(unit):
    simulation = on_numpy(*MOVING_SOLITON)
    formula = f"{unit} * {DENSITY}"
    first, psi = simulation.integrate(formula), simulation.psi
    simulation.psi = 1e6 * psi
    assert simulation.integrate(formula) == pytest.approx(2e12 * unit, rel=1e-14)
    simulation.psi = psi
    assert simulation.integrate(formula) == first


@given(st.lists(st.floats(-1e200, 1e200), min_size=2, max_size=300), st.randoms())
def test_split_sums_are_accurate_and_the_same_in_any_order(terms, random):
    def total(values):
        return joined(
            Splitting(alone(), len(values)).run(
                lambda splitters: (split(values, splitters).sum(axis=1), abs(values).max())
            )
        )

    in_order = total(np.array(terms))
    assert in_order == pytest.approx(math.fsum(terms), rel=1e-15, abs=1e-20 * max(map(abs, terms)) + 1e-320)
    random.shuffle(terms)
    assert total(np.array(terms)) == in_order


def test_values_that_are_not_finite_or_out_of_range_are_warned_of(here):
    simulation = on_numpy(ds.Grid([33], [(0, "pi")]), ds.Equation(), "sin(x)")
    assert simulation.integrate(f"where(abs(psi) > 0, {DENSITY} * log({DENSITY}), 0)") < 0 and not simulation.warnings
    assert math.isnan(simulation.integrate(f"{DENSITY} * log({DENSITY})"))
    run_with_fields(simulation, "out", {"tiny": {"formula": "1e-40 * abs(psi)", "precision": "single"}})
    assert [warning.message.split()[:3] for warning in simulation.warnings if warning.name == "output"] == [
        ["formula", "is", "not"],
        ["output.fields.tiny", "is", "out"],
    ]


def test_a_formula_that_jumps_is_cut_at_the_nearest_point(here):
    simulation = on_numpy(ds.Grid([20], [(0, 10)], "periodic"), ds.Equation(), "exp(2j * pi * x / 10)")
    wanted = {"phase": {"formula": "angle(psi)", "x": 4.6}, "smooth": {"formula": "real(psi)", "x": 9.8}}
    phase, smooth = run_with_fields(simulation, "out", wanted).values()
    assert (phase.cuts, phase[0]) == ({"x": 4.5}, pytest.approx(0.9 * math.pi))
    assert (smooth.cuts, smooth[0]) == ({"x": 9.8}, pytest.approx(math.cos(1.96 * math.pi), abs=1e-6))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            '[output.observables]\nenergy = "psi"',
            r"line 23: output.observables.energy: energy is the name of a built-in",
        ),
        ('[output.observables]\nerror = "psi"', "error_(real|imag) is the name of a built-in"),
        ('[output.observables]\na = "psi"\na_real = "1"', "a_real is the name of another"),
        ('[output.observables]\n"a,b" = "psi"', "only letters"),
        ('[output.observables]\na = "phi"', "observables.a: unknown name 'phi'"),
        ('[output.observables]\na = "diff(psi, z)"', "uses z, but the grid is 2-D"),
        ('[output.observables]\na = "diff(psi, t)"', r"write diff\(psi, x\)"),
        ('[output.observables]\na = "diff(psi, x, x, x)"', "at most 2 derivatives"),
        ('[output.observables]\na = "diff(psi * noise(x), x)"', "cannot differentiate noise"),
        ('[output.observables]\na = "diff(psi * heaviside(x), x)"', "delta function of a jump along x"),
        ('[output.observables]\na = "diff(psi * (y > 0), x, y)"', "delta function of a jump along y"),
        ('[output.observables]\na = "1 + arcsin(psi)"', "'arcsin' cannot be compiled"),
        ('[output.observables]\na = "psi > 0"', "real numbers only"),
        ('[definitions]\na = "diff(x, x)"', "only for output"),
        ('[output.fields]\nformula = "psi"', "should be a table with a `formula`"),
        ("[output.fields.a]\nevery = 1", "fields.a.formula: is required"),
        ('[output.fields."../a"]\nformula = "psi"', "names a file"),
        ('[output.fields.a]\nformula = "psi"\n[output.fields.A]\nformula = "psi"', "by case alone"),
        ('[output.fields.a]\nformula = "psi"\nevry = 1', "line 24: output.fields.a.evry: .*Did you mean 'every'"),
        ('[output.fields.a]\nformula = "psi"\nz = 0', "a.z: is no axis of a 2-D grid"),
        ('[output.fields.a]\nformula = "psi"\nx = 7', "cuts at 7, but the grid runs from -6 to 6"),
        ('[output.fields.a]\nformula = "psi"\nx = "sum"', 'should be "integrate", a position'),
        ('[output.fields.a]\nformula = "psi"\nx = { mean = 0 }', "whole number of points"),
        ('[output.fields.a]\nformula = "kx * psi"', "unknown name 'kx'"),
        ('[output.fields.a]\nformula = "x * psi"\nspace = "momentum"', "uses x, but is a formula of the wave numbers"),
        (
            '[output.fields.a]\nformula = "k * psi"\nspace = "momentum"\n[constants]\nk = 1',
            "also a name of the case's own",
        ),
    ],
)
def test_mistakes_are_refused_by_name(text, message):
    with pytest.raises(ds.InputError, match=message):
        parse_case(f"{CASE}\n{text}\n", validate=validated_stepper)


def test_settings_may_use_constants_and_survive_being_stored():
    table = '[constants]\ndiff = 2\n[output.fields.file]\nformula = "diff * diff(psi, x)"\nevery = "1 / diff"\n'
    case = parse_case(f'{CASE}{table}x = "-diff"\ny = {{ mean = "2 * diff" }}\n')
    settings = case.output.fields["file"]
    assert (settings.every, settings.x, settings.y) == (0.5, -2, {"mean": 4})
    assert parse_case(case.to_toml()).output == case.output
