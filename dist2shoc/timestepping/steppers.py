"""The list of time steppers, and the choice of one for a case."""

from ..case.case import Case
from ..errors import InputError, suggestion
from .leapfrog import Leapfrog
from .rk4 import RK4
from .split_step import SplitStep
from .stepper import TimeStepper

INTEGRATORS: list[type[TimeStepper]] = [RK4, Leapfrog]  # chosen by solver.integrator
_STEPPER_OF_SCHEME: dict[str, type[TimeStepper]] = {"split-step": SplitStep}  # the schemes that bring their own


def stepper_for(case: Case) -> TimeStepper:
    """Return the time stepper that a case asks for, or raise an InputError if that cannot take the case."""
    by_name = {integrator.name.lower(): integrator for integrator in INTEGRATORS}
    name = case.solver.integrator
    if name not in by_name:
        raise InputError(f"unknown value {name!r}. {suggestion(name, by_name)}", "solver.integrator")
    stepper_type = _STEPPER_OF_SCHEME.get(case.solver.scheme, by_name[name])
    stepper_type.validate(case)
    return stepper_type(case)
