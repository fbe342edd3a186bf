"""A time stepper, a mean field, an observable and a check work from outside the package, with no edit inside it."""

import math

import numpy as np
import pytest
from click.testing import CliRunner
from support import CASE, assert_close, assert_same_results, from_case, on_numpy, relative_error, rows_of, write_case
from support.outside_parts import Heun3

import dist2shoc as ds
from dist2shoc.cli import check

pytestmark = pytest.mark.usefixtures("outside_parts")

# With U = -1 / (1 + k^2), psi = 3 / sqrt(8) sech^2(x / 2) is stationary, with mu = -1/2 and a norm of 3.
SOLITON = """\
[grid]
shape = [512]
bounds = [[-32, 32]]
boundary = "periodic"

[equation]
a = 0.5

[screened]
depth = 1

[initial]
psi = "3 / sqrt(8) * sech(x / 2)^2"

[time]
end = 1.0

[output]
exact = "3 / sqrt(8) * sech(x / 2)^2 * exp(0.5j * t)"
"""
HEUN3 = "solver.integrator=heun3"


def driven(integrator, **options):
    """A uniform state, which has no error in space. Its phase is -(30 sin(t) + t)."""
    grid = ds.Grid([4], [(0, 40)], "periodic")
    return on_numpy(grid, ds.Equation(s=-1, potential="30 * cos(t)"), 1, integrator=integrator, **options)


def driven_error(simulation):
    return abs(simulation.psi - np.exp(-1j * (30 * math.sin(simulation.time) + simulation.time))).max()


def test_stepper_has_its_own_order_and_stage_times():
    coarse, fine = (driven_error(driven("heun3").run(1, dt=dt)) for dt in (2e-3, 1e-3))
    assert math.log2(coarse / fine) == pytest.approx(3, abs=0.05)


@pytest.mark.parametrize("tolerance", [1e-3, 1e-5])
def test_steppers_default_step_meets_the_tolerance(tolerance):
    assert tolerance / 30 < driven_error(driven("heun3").run(1, tolerance=tolerance)) < tolerance


def test_stepper_has_its_own_stability_bound(here):
    heun3, rk4 = (from_case(write_case(here), *overrides, backend="numpy") for overrides in ([HEUN3], []))
    assert heun3.stability_bound() / rk4.stability_bound() == pytest.approx(math.sqrt(3 / 8))
    with pytest.raises(ds.InputError, match="above the stability bound"):
        heun3.run(dt=0.9 * rk4.stability_bound())


def test_stepper_agrees_with_numpy_and_with_rk4(here, compiled):
    case = write_case(here)
    ours, oracle = (from_case(case, HEUN3, backend=name).run(0.1, dt=0.002) for name in (compiled, "numpy"))
    assert_close(ours.psi, oracle.psi)
    assert 0 < relative_error(ours.psi, from_case(case, backend="numpy").run(0.1, dt=0.002).psi) < 1e-6


@pytest.mark.parametrize("settings", [[], [HEUN3], ["solver.scheme=split-step"]])
def test_mean_field_holds_its_soliton(here, settings):
    row = from_case(write_case(here, SOLITON), *settings, "time.tolerance=1e-5").run().observables()
    assert max(row["error_real"], row["error_imag"]) < 1e-5
    # The kinetic energy is 0.3, and mu N = kinetic + 2 screened.
    assert [row["norm"], row["chemical_potential"], row["screened"]] == pytest.approx([3, -0.5, -0.9], abs=1e-4)


def test_mean_field_has_its_ground_state(here):
    case = write_case(here, SOLITON)
    found = from_case(case, "initial.psi=gaussian(x)", "grid.shape=[256]", backend="numpy").relax(norm=3)
    assert found["chemical_potential"] == pytest.approx(-0.5, abs=1e-4)


def test_mean_fields_add_up(here):
    screened, dipoles = ["screened.depth=2"], ["dipolar.strength=0.7", "dipolar.thickness=0.5"]
    both, first, second, neither = (
        from_case(write_case(here), *settings, backend="numpy").observables()
        for settings in (screened + dipoles, screened, dipoles, [])
    )
    assert [both["screened"], both["dipolar"]] == pytest.approx([first["screened"], second["dipolar"]], rel=1e-13)
    assert both["energy"] == pytest.approx(neither["energy"] + both["screened"] + both["dipolar"], rel=1e-13)


def test_observable_is_a_column(here):
    from_case(write_case(here), backend="numpy").run(0.2, out="out")
    rows = rows_of(here / "out")
    assert float(rows[0]["density_squared"]) == pytest.approx(math.pi / 2, rel=1e-5)
    # With s = -1, the interaction energy is half of it.
    assert [float(row["density_squared"]) for row in rows] == pytest.approx([2 * float(r["interaction"]) for r in rows])


def test_check_warns_once(here, caplog):
    from_case(write_case(here), "equation.potential=0", backend="numpy").run()
    assert caplog.text.count("the cloud has spread") == 1


def test_check_command_plans_with_the_parts(here):
    case = write_case(here, CASE + "[screened]\ndepth = 1\n")
    plain, extended = (
        CliRunner().invoke(check.command, [str(case), "--ranks=2", *more]).output for more in ([], [f"--set={HEUN3}"])
    )
    assert "mean field from [screened]" in plain
    # Each stage has two halo exchanges, and a transform each way.
    assert "in 16 messages" in plain and "in 12 messages" in extended


@pytest.mark.parametrize("change", ["solver.integrator=rk4", "screened.depth=2", "screened.profile=gaussian"])
def test_a_run_resumes_only_with_the_same_parts(here, change):
    case = write_case(here, CASE + "[screened]\ndepth = 1\n")
    from_case(case, HEUN3, backend="numpy").run(0.4, out="unbroken")
    from_case(case, HEUN3, backend="numpy").run(0.2, out="out")
    with pytest.raises(ds.InputError, match=f"{change.partition('=')[0]} changed"):
        from_case(case, HEUN3, change, backend="numpy").run(0.4, out="out", resume=True)
    from_case(case, HEUN3, backend="numpy").run(0.4, out="out", resume=True)
    assert_same_results(here / "out", here / "unbroken")


def test_a_stepper_that_is_unstable_at_any_step_is_refused(monkeypatch):
    monkeypatch.setattr(Heun3, "imaginary_limit", 0.0)
    with pytest.raises(ds.InputError, match=r"solver\.integrator: heun3 amplifies undamped waves at any step"):
        driven("heun3")


def test_the_stored_case_names_an_integrator_only_if_it_is_not_rk4():
    stored = {name: driven(name)._case.to_toml() for name in ("rk4", "heun3")}
    assert "integrator" not in stored["rk4"] and 'integrator = "heun3"' in stored["heun3"]


def test_an_unknown_integrator_is_refused_with_its_line(here):
    with pytest.raises(ds.InputError, match=r"line 22: solver.integrator: unknown value 'heun'. Did you mean 'heun3'"):
        from_case(write_case(here, CASE + '[solver]\nintegrator = "heun"\n'))
