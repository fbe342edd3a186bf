"""The list of time steppers, and those among which a case leaves the choice."""

from collections.abc import Callable, Sequence

from ..backends.stability_bounds import StabilityBounds
from ..case.case import Case
from ..case.frequencies import power_law_frequency
from ..case.sources import Sources
from ..errors import InputError, suggestion
from .leapfrog import Leapfrog, typical_error
from .rk4 import RK4
from .split_step import SplitStep
from .step_counts import NEW_STEP_SHARE
from .stepper import TimeStepper

INTEGRATORS: list[type[TimeStepper]] = [RK4, Leapfrog]  # chosen by solver.integrator
_STEPPER_OF_SCHEME: dict[str, type[TimeStepper]] = {"split-step": SplitStep}  # the schemes that bring their own
WORTH_A_HINT = 1.5  # the least gain in speed


def stepper_for(case: Case) -> TimeStepper:
    """Return the most general time stepper that a case allows, or raise an InputError if that cannot take the case.

    Its fields have room for any of the others.
    """
    by_name = {integrator.name.lower(): integrator for integrator in INTEGRATORS} | {"auto": RK4}
    name = case.solver.integrator
    if name not in by_name:
        raise InputError(f"unknown value {name!r}. {suggestion(name, by_name)}", "solver.integrator")
    stepper_type = _STEPPER_OF_SCHEME.get(case.solver.scheme, by_name[name])
    if case.solver.time_order and stepper_type is not SplitStep:
        raise InputError(
            "applies only to split-step; for the other schemes, see solver.integrator", "solver.time_order"
        )
    if case.equation.dispersion is not None and stepper_type is not SplitStep:
        raise InputError(
            f'needs solver.scheme = "split-step" and a periodic grid; {case.solver.scheme} has only a k^2',
            "equation.dispersion",
        )
    stepper_type.validate(case)
    return stepper_type(case)


def steppers_for(case: Case, potential: Sources) -> list[TimeStepper]:
    """Return the time steppers among which a run of this case chooses. A given dt takes the first that will do."""
    steppers = type(stepper_for(case)).variants(case, potential)
    leapfrog = _leapfrog_instead_of(steppers[0], case) if case.solver.integrator == "auto" else None
    return [leapfrog, *steppers] if leapfrog else steppers


def able_steppers(
    steppers: Sequence[TimeStepper], bounds: Callable[[], StabilityBounds], tolerance: float
) -> list[TimeStepper]:
    """Return the steppers that can take a state, whose extreme values `bounds` finds; or raise why none can."""
    refusals = [stepper.refusal(bounds, tolerance) for stepper in steppers]
    if all(refusals) and refusals[-1]:
        raise refusals[-1]
    return [stepper for stepper, refusal in zip(steppers, refusals, strict=True) if not refusal]


def stepper_labelled(steppers: Sequence[TimeStepper], label: str) -> TimeStepper:
    """Return the stepper with this label. With none, as in older checkpoints, it is the last for a given dt."""
    default = [stepper for stepper in steppers if stepper.suits_given_step][-1]
    return next((stepper for stepper in steppers if stepper.label == label), default)


def speed_hint(case: Case, stepper: TimeStepper, bounds: StabilityBounds, dt: float) -> str:
    """Return a sentence if `auto` would probably be much faster than these RK4 steps, and else ""."""
    time = case.time
    leapfrog = _leapfrog_instead_of(stepper, case) if case.solver.integrator == "rk4" and time.duration else None
    if not leapfrog or leapfrog.refusal(lambda: bounds, time.tolerance):
        return ""
    frequency = power_law_frequency(case.equation, bounds.peak_density) + bounds.nonlinear_frequency
    longest = NEW_STEP_SHARE * leapfrog.max_stable_dt(bounds)
    if frequency:
        longest = min(longest, (time.tolerance / (typical_error(frequency) * time.duration)) ** 0.5)
    gain = (longest / dt if time.dt is None else float(dt <= longest)) / leapfrog.cost
    if gain < WORTH_A_HINT or dt >= time.duration:
        return ""
    return f'solver.integrator = "auto" may be up to {min(gain, 1 / leapfrog.cost):.2g} times as fast, by leapfrog'


def _leapfrog_instead_of(stepper: TimeStepper, case: Case) -> Leapfrog | None:
    """Return leapfrog, if the stepper is RK4 and leapfrog can take the case too, with a cheaper step."""
    try:
        Leapfrog.validate(case)
    except InputError:
        return None
    leapfrog = Leapfrog(case)
    return leapfrog if isinstance(stepper, RK4) and leapfrog.cost < stepper.cost else None
