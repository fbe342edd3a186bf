"""Formulas that are large, singular, or written with unusual letters."""

import itertools
import math

import numpy as np
import pytest
from support import assert_close, on_numpy, simulate

import dist2shoc as ds
from dist2shoc.case.case_file import parse_case
from dist2shoc.formulas import jacobian_bounds, local_terms
from dist2shoc.formulas.expression import topological_order

CELLS = ds.Grid([4], [(0, 4)], "periodic")
LINE = ds.Grid([16], [(-4, 4)], "periodic")


def potential_with(constants, formula, *overrides):
    text = f'[constants]\n{constants}\n[grid]\nshape = [4]\nbounds = [[0, 3]]\n[equation]\npotential = "{formula}"\n'
    return parse_case(f"{text}[initial]\npsi = 1\n[time]\nend = 0", overrides).equation.potential.tree.value


def test_names_that_unicode_would_normalise():
    script_l, micro, mu = "\u2113", "\u00b5", "\u03bc"
    assert potential_with(f'l = 1.0\n"{script_l}" = 5.0', f"10 * l + {script_l}") == 15
    for defined, used in itertools.product((micro, mu), repeat=2):
        assert potential_with(f'"{defined}" = 5.0', used) == 5
        assert potential_with(f'"{defined}" = 5.0', defined, f"constants.{used}=7") == 7


@pytest.mark.parametrize("power", [9, 40, 0, -2])
def test_any_whole_power_of_psi(power):
    terms, psi = ds.Equation(source=f"psi^{power}").terms, np.array([0.9 + 0.4j, -1.1j])
    assert_close(terms.force(0, [psi], {}), 1j * psi**power, 1e-12)


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("0.1 * noise(x)", r"noise\(\), which is a fixed pattern"),
        ("psi^2.5", "not a whole number.*abs"),
        ("sin(psi)", r"sin\(\) of a complex number"),
    ],
)
def test_what_the_kernels_lack_is_named(source, cause):
    with pytest.raises(ds.InputError, match=cause):
        ds.Equation(source=source).terms  # noqa: B018


def product(factors):
    return ds.Equation(interaction="*".join(f"(1 + abs(psi)^2 / {20 + n})" for n in range(factors)))


def mixture(count):
    names = [f"c{n}" for n in range(count)]
    return ds.Equation(components=names, interaction=f"0.5 * ({' + '.join(f'abs({name})^2' for name in names)})^2")


@pytest.mark.parametrize(("build", "size"), [(product, 30), (mixture, 16)])
def test_the_derived_terms_grow_as_the_formula_does(build, size):
    small, large = (len(topological_order(build(each).terms.outputs.values())) for each in (size, 2 * size))
    assert large < 2.5 * small


def test_the_force_of_a_long_product():
    density, factors = 0.25, 20 + np.arange(60)
    slope = np.prod(1 + density / factors) * np.sum(1 / (factors + density))
    assert product(60).terms.force(0, [np.array([0.5j])], {})[0] == pytest.approx(0.5j * slope, rel=1e-13)


def test_many_components_turn_with_their_total_density(backend):
    simulation = simulate(CELLS, mixture(32), 0.5, backend=backend).run(0.1)
    assert_close(simulation.psi, np.full((32, 4), 0.5 * np.exp(-0.8j)), 1e-3)


def test_the_bound_without_a_jacobian_is_safe_and_not_far_off(monkeypatch):
    equation = ds.Equation(components=["u", "v", "w"], interaction="spin1(u, v, w, c0=1, c1=-0.4) - abs(u * v)^2")
    state = list(np.random.default_rng(0).normal(size=(3, 200, 2)).view(complex)[..., 0])
    names = ["upper_shift", "lower_shift", "attractive_frequency"]
    exact = equation.terms.values(names, state, {})
    monkeypatch.setattr(jacobian_bounds, "MAX_EXACT_COMPONENTS", 0)
    bounded = local_terms._derive(equation.names, equation.interaction, ((None, 0.0, 0.0, 0.0),) * 3).values(
        names, state, {}
    )
    assert_close(bounded[2], exact[2], 1e-12)
    assert (0.7 * exact[:2].max(axis=0) < bounded[0]).all() and (bounded[0] < 5 * exact[:2].max(axis=0)).all()


def test_a_formula_past_the_limit_is_refused(monkeypatch):
    monkeypatch.setattr(local_terms, "MAX_OPERATIONS", 2000)
    with pytest.raises(ds.InputError, match=r"equation\.interaction: is too intricate.*2,000 operations"):
        product(59).terms  # noqa: B018


def test_a_source_that_is_infinite_at_a_node_of_psi_ends_the_run():
    with pytest.raises(ds.BlowUp, match="norm jumped"):
        on_numpy(LINE, ds.Equation(0.5, source="1 / psi"), "x * gaussian(x)").run(0.02)


@pytest.mark.parametrize(
    "terms",
    [
        {"source": "psi / (t - 0.01)"},
        {"source": "1 / (t - 0.01)"},
        {"source": "1e-6 * psi * (t - 0.01)^-2"},
        {"potential": "x^2 * tan(50 * pi * t)"},
    ],
    ids=str,
)
def test_a_pole_in_time_is_refused_at_once(terms):
    with pytest.raises(ds.InputError, match=r"without bound near t = 0\.01,"):
        on_numpy(LINE, ds.Equation(0.5, **terms), "gaussian(x)").run(0.017)


@pytest.mark.parametrize(
    "potential", ["sin(t - 0.01) / (t - 0.01)", "gaussian(x / (t - 0.01))", "(t > 0.01) / (1 + t)"]
)
def test_a_divisor_that_makes_no_pole(potential):
    assert on_numpy(LINE, ds.Equation(0.5, potential=potential), "gaussian(x)").run(0.017).time == pytest.approx(0.017)


def test_a_singular_source_that_psi_keeps_away_from_gets_only_a_warning():
    simulation = on_numpy(CELLS, ds.Equation(source="1 / psi"), 1).run(4)
    assert simulation.psi == pytest.approx(np.full(4, math.sqrt(9)), rel=1e-3)
    assert [warning.name for warning in simulation.warnings] == ["settings"]


@pytest.mark.parametrize("energy", ["abs(psi)^3", "abs(psi)^2 * log(abs(psi)^2)", "abs(psi)"])
def test_a_bounded_force_is_not_singular(energy):
    assert not ds.Equation(interaction=energy).terms.is_singular
