"""`interaction`, `source`, and the wider forms of a, s and quintic."""

import math

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from support import (
    BOUNDARIES,
    assert_close,
    assert_matches_numpy,
    assert_same_bits,
    assert_same_reductions,
    few_steps,
    finish,
    from_case,
    on_numpy,
    relative_error,
    simulate,
    start,
    write_case,
)

import dist2shoc as ds
from dist2shoc.formulas.local_terms import coordinate_values

RING = ds.Grid([32], [(0, 2 * math.pi)], "periodic")
# Every kind of term and coefficient, in one kernel.
EVERYTHING = {
    "s": "-1 + 0.3 * cos(x + 9 * t) + 0.05j",
    "quintic": -0.1,
    "potential": "cos(x)",
    "interaction": "abs(psi)^3 * (1 + sin(x * y) / 3) + log(1 + abs(psi)^2) + 0.2 * real(psi^2 * exp(1j * t))",
    "source": "0.1 * gaussian(x - t, y) - 0.2 * abs(psi)^4 * psi / (1 + abs(psi)^2.3)",
    "damping": 0.05,
}


def with_every_term(boundary, shape=(9, 35), **options):
    grid = ds.Grid(shape, [(-1, -1 + points / 3) for points in shape], boundary)
    equation = ds.Equation(a=[0.7, 0.2, 0.4][: len(shape)], **EVERYTHING)
    return simulate(grid, equation, "exp(0.3j * x) + 0.1 * noise(x, y)", **options)


# ---- Values ----


@pytest.mark.slow
def test_droplet_in_one_dimension():
    grid, mu = ds.Grid([241], [(-36, 36)]), -0.2
    simulation = on_numpy(grid, ds.Equation(0.5, interaction="abs(psi)^4 / 2 - 2 / 3 * abs(psi)^3"), "gaussian(x)")
    assert simulation.relax(norm=1.1596842149)["chemical_potential"] == pytest.approx(mu, abs=1e-6)
    exact = -3 * mu / (1 + math.sqrt(1 + 9 * mu / 2) * np.cosh(math.sqrt(-2 * mu) * grid.coordinates(0)))
    assert_close(simulation.psi, exact, 1e-5)


@pytest.mark.slow
def test_droplet_in_three_dimensions():
    """An eighth of it, between mirrors."""
    equation = ds.Equation(0.5, interaction="-3 / 2 * abs(psi)^4 + abs(psi)^5")
    simulation = simulate(ds.Grid([57] * 3, [(0, 14)] * 3, "neumann"), equation, "gaussian(x, y, z, width=2)")
    found = simulation.relax(norm=33.587513 / 8, tolerance=1e-6)
    assert (found["chemical_potential"], 8 * found["energy"]) == pytest.approx((-0.2, -1.886605), rel=3e-4)


@pytest.mark.parametrize("loss", [{"source": "-0.1 * abs(psi)^4 * psi"}, {"quintic": 0.1j}], ids=str)
def test_three_body_loss(loss, caplog):
    simulation = on_numpy(RING, ds.Equation(0.5, -1, **loss), "sqrt(2) * exp(1j * x)").run(3)
    assert abs(simulation.psi) ** 2 == pytest.approx(0.8304547985, rel=1e-5)
    assert not caplog.text


@pytest.mark.parametrize("a", [0, -0.5, [0.5, -0.25], [0, 1]], ids=str)
def test_plane_wave_for_any_a(a):
    grid, (along_x, along_y) = ds.Grid([48, 48], [(0, 2 * math.pi)] * 2, "periodic"), np.broadcast_to(a, 2)
    simulation = on_numpy(grid, ds.Equation(a, -1), "exp(1j * (x + 2 * y))")
    exact = simulation.psi * np.exp(-0.2j * (along_x + 4 * along_y + 1))
    assert relative_error(simulation.run(0.2).psi, exact) < 1e-3


def test_normal_dispersion_mirrors_the_anomalous():
    grid, psi = ds.Grid([81], [(-8, 8)]), "sech(x) * exp({}j * x)"
    usual, mirrored = (on_numpy(grid, ds.Equation(n * 0.5, n), psi.format(n)).run(0.3, dt=0.01) for n in (1, -1))
    assert_close(mirrored.psi, usual.psi.conj())
    assert mirrored.stability_bound() == pytest.approx(usual.stability_bound())


def test_nothing_moves_without_any_term():
    assert_close(on_numpy(RING, ds.Equation(0), "sin(x)").run(5).psi, np.sin(RING.coordinates(0)))


@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_cubic_and_quintic_terms_as_an_interaction(boundary):
    grid, psi = ds.Grid((9, 11), [(0, 3), (0, 4)], boundary), "1 + 0.1 * noise(x, y)"
    named, written = (
        few_steps(on_numpy(grid, equation, psi))
        for equation in (ds.Equation(1, -2, quintic=0.3), ds.Equation(interaction="abs(psi)^4 - abs(psi)^6 / 10"))
    )
    assert_close(written.psi, named.psi)
    assert written.observables() == pytest.approx(named.observables(), abs=1e-11)


# ---- The default step ----


@pytest.mark.parametrize(
    ("terms", "psi", "exact"),
    [
        ({"s": "-40 * t"}, 1, np.exp(-20j)),
        ({"s": "-300 * (abs(t - 0.3) < 0.001)"}, 1, np.exp(-0.6j)),
        ({"interaction": "30 * log(1 + abs(psi)^2)"}, 1, np.exp(-15j)),
        ({"source": "exp(-40j * t)"}, 0, (1 - np.exp(-40j)) / 40j),
        ({"source": "2", "potential": 30}, 0, (1 - np.exp(-30j)) / 15j),
        ({"source": "2", "potential": 30}, 1e-12, (1 - np.exp(-30j)) / 15j),
        ({"source": "100 * gaussian(t - 0.6, width=0.001)"}, 0, 0.1 * math.sqrt(2 * math.pi)),
        ({"source": "9 * (1 - abs(psi)^2) * psi"}, 1e-3, (1 + (1e6 - 1) * math.exp(-18)) ** -0.5),
    ],
    ids=str,
)
@pytest.mark.parametrize("a", [0, 1e-3])
@pytest.mark.slow
def test_default_step_is_accurate(a, terms, psi, exact, caplog):
    simulation = on_numpy(ds.Grid([4], [(0, 1)], "periodic"), ds.Equation(a, **terms), psi).run(1)
    assert abs(simulation.psi / exact - 1).max() < 1e-3
    assert simulation.step < 2000 and not caplog.text


@pytest.mark.parametrize("terms", [{"interaction": "200 * abs(psi)^3"}, {"source": "-300 * abs(psi)^2 * psi"}], ids=str)
def test_bound_covers_interaction_and_source(terms):
    simulation = on_numpy(RING, ds.Equation(0.1, **terms), "1 + 0.01 * noise(x)")
    dt = 0.99 * simulation.stability_bound()
    assert dt < 0.01 and abs(simulation.run(200 * dt, dt=dt).psi).max() < 1.1


# ---- Derivatives ----

leaves = ["abs(psi)^2", "abs(psi)^3", "abs(psi)", "real(psi)", "imag(psi^2)", "real(conj(psi) * psi)", "cos(x)", "0.7"]
forms = [
    *("({} + {})", "({} * {})", "({} - {})", "({} / (1 + ({})^2))", "hypot({}, 1 + {})", "max({}, 0.31 + {})"),
    *("(sin({}) * tanh({}))", "(exp(-({})^2) + arctan({}))", "(log(1 + ({})^2) * erf({}))", "where(x > 2, {}, {})"),
    *("((2 + cos({}))^(0.3 + sech({})))", "(sqrt(1 + ({})^2)^2.6 + arcsinh({}))", "atan2({}, 3 + sin({}))"),
]
energies = st.recursive(
    st.sampled_from(leaves), lambda inner: st.builds(str.format, st.sampled_from(forms), inner, inner), max_leaves=5
)


@given(energies)
def test_force_is_the_gradient_of_the_energy(text):
    equation, x = ds.Equation(interaction=text), np.linspace(0, 4, 9)
    assume("psi" in text)
    psi, known = np.random.default_rng(0).normal(size=(9, 2)) @ [0.5, 0.5j], coordinate_values([x], 0)

    def derivative(change):
        values = [equation.interaction.tree.evaluate({"psi": psi + n * change, "x": x}) for n in (1, -1)]
        return (values[0] - values[1]) / (2 * abs(change))

    force = equation.terms.force(0, [psi], known) if equation.terms else np.zeros(9)
    assert force == pytest.approx((derivative(1e-6) + 1j * derivative(1e-6j)) / 2, rel=1e-5, abs=1e-6)


@settings(max_examples=12)
@given(energies.filter(lambda text: "psi" in text and "max" not in text))
def test_energy_is_conserved(text):
    simulation = on_numpy(RING, ds.Equation(0.5, interaction=text), "1 + 0.2 * exp(1j * x) + 0.3j * cos(2 * x)")
    energy = simulation.run(0.03, dt=0.001).history["energy"]
    assert energy[-1] == pytest.approx(energy[0], rel=1e-6, abs=1e-6)


@pytest.mark.parametrize("text", ["abs(psi)^3", "abs(psi)^2.5", "abs(psi)^2 * log(abs(psi)^2)", "sqrt(abs(psi)^6)"])
def test_terms_are_finite_where_psi_is_zero(text):
    simulation = on_numpy(ds.Grid([21], [(-2, 2)]), ds.Equation(interaction=text), "x * (abs(x) < 1)")
    assert np.isfinite(list(few_steps(simulation).observables().values())).all()


# ---- Equivalence ----


@pytest.mark.slow
@pytest.mark.cuda_library
def test_all_terms_match_numpy(compiled):
    boundaries = [["laplacian-zero", "msd"]]
    if compiled == "cpu":  # the GPU's kernels are compiled anew for each boundary
        boundaries.append(["msd", "dirichlet"])
    for boundary in boundaries:
        assert_same_reductions(*assert_matches_numpy(compiled, boundary, build=with_every_term), end=1)


@pytest.mark.cuda_library
@pytest.mark.slow
def test_random_energies_match_numpy(compiled):
    """One of each form, in one kernel."""
    random = np.random.default_rng(0)
    energy = " + ".join(form.format(*random.choice(leaves[:-2], 2)) for form in forms)
    psi = "1 + 0.2 * noise(x)"
    simulations = assert_matches_numpy(compiled, RING, ds.Equation(interaction=energy), psi, build=simulate)
    assert_same_reductions(*simulations, end=1)


@pytest.mark.slow
def test_resumed_equals_unbroken_and_the_terms_cannot_change(here):
    settings = write_case(here), "equation.interaction=abs(psi)^3 * t", "equation.a=[0.5, 0.4]", "equation.s=-1 + 0.1j"
    for end in (0.05, 0.1):
        resumed = from_case(*settings, f"time.end={end}", backend="numpy").run(out="out", resume=True)
    assert_same_bits(resumed.psi, from_case(*settings, "time.end=0.1", backend="numpy").run().psi)
    with pytest.raises(ds.InputError, match=r"equation\.interaction changed"):
        from_case(*settings, "equation.interaction=abs(psi)^3", backend="numpy").run(out="out", resume=True)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"interaction": "psi^2"}, "must be real"),
        ({"interaction": "abs(psi)^2 * where(x > 5, 1j, 1)"}, "must be real"),
        ({"interaction": "real(psi^1.5)"}, "kernels cannot"),
        ({"interaction": "abs(phi)^4"}, "unknown name 'phi'"),
        ({"interaction": "y * abs(psi)^4"}, "the grid is 1-D"),
        ({"interaction": "sqrt(0.5 - abs(psi)^2)"}, "not finite for this state"),
        ({"potential": "abs(psi)"}, "only equation.interaction and equation.source"),
        ({"a": -1, "damping": 0.1}, "negative a"),
        ({"a": [1, 2]}, "has 2 values"),
        ({"a": 1j}, "real"),
    ],
    ids=str,
)
def test_refusals(terms, message):
    with pytest.raises(ds.InputError, match=message):
        on_numpy(RING, ds.Equation(**terms), 1).run(0.1)


def test_energy_that_is_real_only_as_a_whole_is_accepted():
    simulation = on_numpy(RING, ds.Equation(interaction="psi^2 + conj(psi)^2"), 1)
    assert simulation.observables()["interaction"] == pytest.approx(4 * math.pi)


def test_kernels_depend_neither_on_what_was_read_before_nor_on_the_numbers():
    script = """if True:
        import hashlib, sys
        import dist2shoc as ds
        from dist2shoc.backends.compiled.local_term import local_term_source
        for interaction in sys.argv[1:]:
            equation = ds.Equation(components=["u", "v"], interaction=interaction)
            model = ds.Simulation(ds.Grid([8], [(0, 1)]), equation, 1, backend="numpy")._model
            source = local_term_source(equation, model.hamiltonian.kernels.potential)
        print(hashlib.sha256(source.encode()).hexdigest())
    """
    energy = "{} * abs(u)^2 * abs(v)^3 * sqrt({} + abs(u)^2)".format
    histories = (
        [energy(0.3, 0.7)],
        ["sqrt(0.7 + abs(u)^2) + abs(v)^2", energy(0.3, 0.7)],
        [energy(5, 7), energy(0.9, 0.11)],
    )
    processes = [start("-c", script, *history) for history in histories]
    assert len({finish(process).stdout for process in processes}) == 1
