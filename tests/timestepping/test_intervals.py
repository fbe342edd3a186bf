"""Constant steps land on the end time, and outputs fall on the nearest step."""

import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import CASE

from dist2shoc.backends.stability_bounds import StabilityBounds
from dist2shoc.case.case import Time
from dist2shoc.case.case_file import parse_case
from dist2shoc.io.schedule import Schedule
from dist2shoc.physics.clock import ConstantStepInterval
from dist2shoc.timestepping.fixed_step import first_interval
from dist2shoc.timestepping.steppers import stepper_for


def steps_to(end, dt):
    """The steps of a run that any dt up to 1 suits."""
    return first_interval(stepper_for(parse_case(CASE, ["equation.a=1e-3"])), Time(end, dt), StabilityBounds(0, 0))


@given(end=st.floats(1e-3, 1e3), dt=st.floats(1e-5, 1))
def test_steps_land_on_the_end_and_dt_shrinks_no_more_than_needed(end, dt):
    interval, note = steps_to(end, dt)
    assert interval.nearest_step(end) * interval.dt == pytest.approx(end, rel=1e-11)
    assert interval.dt <= dt and (interval.nearest_step(end) - 1) * dt < end
    assert bool(note) == (interval.dt != dt)


@given(steps=st.integers(0, 10**7), dt=st.sampled_from([0.1, 0.001, 0.0005, 0.3, 7e-5]))
def test_dt_is_kept_when_the_end_is_a_whole_number_of_steps(steps, dt):
    end = float(f"{steps * dt:.10f}")
    interval, _ = steps_to(end, dt)
    assert (interval.dt, interval.nearest_step(end)) == (dt, steps)


@given(interval=st.floats(1e-3, 3))
def test_outputs_fall_on_the_nearest_steps(interval):
    due = [step for step in range(200) if Schedule(interval).is_due(ConstantStepInterval(0.01), step)]
    nearest = {int(n * interval / 0.01 + 0.5 + shift) for n in range(2100) for shift in (-1e-9, 1e-9)}
    assert due[0] == 0 and set(due) <= nearest
    assert len(due) == pytest.approx(min(2 / interval, 200), abs=1.01)
