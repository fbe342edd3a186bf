"""Checks long time steps before they are taken, and takes a part of one for an output.

A collision can come and go within a few long steps, so an estimate made now and then would miss it. The coming steps
are therefore taken on a copy of psi, and compared with half as many of twice the length. The copy then becomes the
state, so the check adds half to their cost.
"""

import contextlib
import dataclasses
from collections.abc import Iterator
from time import perf_counter
from typing import cast

import numpy as np

from ..backends.layout import Field
from ..physics.clock import ConstantStepInterval
from ..physics.fourier_derivatives import FourierDerivatives
from ..physics.model import Model
from ..physics.sample import component_weights
from .error_estimate import PowerLawError, relative_size
from .prepared_step import PreparedStep
from .stepper import TimeStepper

CHECKED_COST = 1.5  # of a step with its check, against the step alone


class LookAhead:
    """Takes a stepper's coming steps in the workspace's spare field. All ranks must call each method.

    `resolved_phase` is that of its Splitting.
    """

    def __init__(self, stepper: TimeStepper, resolved_phase: float) -> None:
        self._resolved_phase = resolved_phase
        self._stepper = stepper
        self._prepared: dict[Field, PreparedStep] = {}
        self._steps = 0  # that the spare field is ahead

    def check(self, model: Model, max_steps: int) -> tuple[int, PowerLawError]:
        """Measure the error of the coming steps, at most this many. Return how many they are, and the error."""
        began = perf_counter()
        self._steps = pairs = max_steps - max_steps % 2
        coarse, fine = model.workspace.work[0], model.workspace.spare(_position(model) if pairs else None)
        if pairs:
            coarse_dt, coarse_steps = 2 * model.dt, pairs // 2
            self._take_steps(model, fine, model.interval, pairs)
        else:  # a lone step is compared with its two halves
            coarse_dt, coarse_steps = model.dt, 1
            self._take_steps(model, fine, _from_now(model, model.dt / 2), 2)
        self._take_steps(model, coarse, _from_now(model, coarse_dt), coarse_steps)
        difference = self._difference(model, coarse, fine, coarse_dt / 2)
        self._stepper.seconds += perf_counter() - began
        errors = PowerLawError.from_doubling(
            self._stepper.order, coarse_dt, coarse_steps, difference, model.domain.real
        )
        return max(pairs, 1), errors

    def adopt(self, model: Model, max_steps: int) -> int:
        """Make the checked steps the model's own, if they are still its next ones. Return how many those are."""
        if self._steps > max_steps or model.workspace.spare_holds != _position(model):
            model.workspace.spare_holds = None
            return 0
        model.backend.copy(model.workspace.psi, model.workspace.spare(None))
        model.count_steps(self._steps)
        return self._steps

    def _difference(self, model: Model, coarse: Field, fine: Field, fine_dt: float) -> float:
        """Return the relative difference between two states, in which a small component counts as much as a large one.

        Short waves are as wrong with the fine steps as with the coarse ones, so Richardson's factor is undone for them.
        """
        derivatives = cast(FourierDerivatives, model.hamiltonian.derivatives)
        squares = []
        with np.errstate(all="ignore"):
            for number in range(model.domain.components):
                difference = derivatives.spectrum(coarse, number, less=fine)
                is_short = difference.frequencies * fine_dt > self._resolved_phase
                factors = np.where(is_short, 2**self._stepper.order - 1, 1)
                squares.append([difference.norms @ factors**2, derivatives.norm(fine, number)])
            weights = component_weights(model, np.array(squares)[:, 1], model.noise_seeds)
            return relative_size(*weights @ squares)

    def _take_steps(self, model: Model, field: Field, interval: ConstantStepInterval, count: int) -> None:
        """Store in `field` psi after this many steps of an interval, from the model's own step number on."""
        if field not in self._prepared or self._prepared[field].dt != interval.dt:
            self._prepared[field] = PreparedStep(self._stepper, self._stepper.builder(model), field, interval.dt)
        model.backend.copy(field, model.workspace.psi)
        self._prepared[field].repeat(interval, model.step, count)
        self._prepared[field].close()


@contextlib.contextmanager
def within_step(model: Model, stepper: TimeStepper, time: float) -> Iterator[None]:
    """Advance psi to a time within the coming step, and then put it back. All ranks must call it.

    If psi is assigned meanwhile, it is not put back: the step ends at that time.
    """
    psi, saved = model.workspace.psi, model.workspace.spare(None)
    stepper.close_step()
    model.backend.copy(saved, psi)
    step = PreparedStep(stepper, stepper.builder(model), psi, time - model.time, model.noise)
    edits = model.edits
    try:
        step.repeat(_from_now(model, step.dt), model.step, 1)
        step.close()
        model.set_time_within_step(time)
        yield
    finally:
        if model.edits == edits:
            model.backend.copy(psi, saved)
            model.set_time_within_step(None)


def _position(model: Model) -> tuple[int, int, ConstantStepInterval]:
    """Return all that the model's next steps depend on."""
    return model.step, model.edits, model.interval


def _from_now(model: Model, dt: float) -> ConstantStepInterval:
    """Return an interval of steps of dt, which begins at the model's present time and step number."""
    return dataclasses.replace(model.interval, dt=dt, start_time=model.time, first_step=model.step)
