"""Checks that the grid is fine enough: for a run, whose error adds up over time, and for a ground state."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

from ...physics.ground_state import GroundStateSearch
from ...physics.integrals import Sums, peak_attraction
from ...physics.sample import Sample
from .check import Check, GroundStateCheck
from .components import MonitoredComponent, monitored_components
from .grid_advice import coarse_grid_text
from .truncation import Truncation, truncations

SOLITON_ATTRACTION = 6  # a soliton's peak nonlinear frequency over its mean kinetic one
MAX_FOCUSING = 2  # in units of a soliton's
WORTH_WATCHING = 0.01  # of the tolerance: a focus can make the error grow a hundred times as fast
WORTH_A_LOOK = 0.5  # of the tolerance: below it the loss, which takes time to find, is taken as 0
EDGE_LOSS = 2  # a loss that is somewhere this many times the state's own is an absorbing edge
NOISE_WAVE_NUMBER = 1.7  # times the spacing: white noise has 1.9, and any smooth state far less
NOISE_MARGIN = 1.5  # the nonlinearity shares noise between density and phase, which changes its amplitude
MIN_STIFFNESS = 0.01  # of a free cloud's against a change of width, which near collapse goes to 0
NEAR_COLLAPSE = 0.1  # of the same


@dataclasses.dataclass
class _GridError:
    """One component's error so far. Checkpoints keep its fields in this order."""

    time: float
    norm: float
    bound_rate: float = 0.0  # at that time
    free_rate: float = 0.0
    bound: float = 0.0  # in the phase of structures
    free: float = 0.0  # in the phases of free waves
    max_free: float = 0.0
    noise: float = 0.0  # the part of `max_free` that is from noise in the initial state, which no grid would carry

    @property
    def total(self) -> float:
        """The relative error in the component."""
        return self.bound + min(self.free, max(self.max_free - self.noise, 0))


def _after(error: float, rate: float, forgetting: float, elapsed: float) -> float:
    """Return an error after it has grown at `rate` and decayed at the rate `forgetting`."""
    if not forgetting * elapsed > 0:
        return error + rate * elapsed
    return error * math.exp(-forgetting * elapsed) - rate * math.expm1(-forgetting * elapsed) / forgetting


class GridCheck(Check):
    """Adds up the error that the grid makes in the state's frequencies, and watches that in its shape."""

    name = "grid"
    mistakes_noise = True

    def restart(self, sums: Sums) -> None:
        if not self._model.step:
            self._model.check_memory.pop(self.name, None)
        self._memory: dict[str, Any] = self._model.check_memory.setdefault(self.name, {})

    def check(self, sums: Sums) -> str:
        model, faults = self._model, []
        attraction = peak_attraction(model.equation, sums)
        self.max_gap = 1 / attraction if attraction else math.inf  # a focus is brief, and makes most of the error
        self.hard_max_gap = math.inf
        for component in monitored_components(model, sums):
            errors = truncations(component, model.grid, model.domain.scheme)
            so_far = self._advance(component, errors, attraction, sums)
            if so_far.bound_rate * (self._end - model.time) > WORTH_WATCHING * model.check_tolerance:
                self.hard_max_gap = self.max_gap
            roughest = max(errors, key=lambda each: each.shape)
            if so_far.total + roughest.shape > model.check_tolerance:
                # At the mean rate so far, since the present one may be that of a passing focus.
                elapsed = model.time - model.start
                rate = so_far.total / elapsed if elapsed else so_far.bound_rate + so_far.free_rate
                by_end = so_far.total + rate * (self._end - model.time)
                worst = roughest if roughest.shape > by_end else max(errors, key=lambda each: each.frequency)
                faults.append((by_end + roughest.shape, worst.axis, component.name))
        if not faults:
            return ""
        error, axis, name = max(faults)
        text = coarse_grid_text(model, name, axis, error)
        return f"at t = {model.time:.6g} the grid is too coarse for the state: by the end, {text}"

    def _advance(
        self, component: MonitoredComponent, errors: Sequence[Truncation], attraction: float, sums: Sums
    ) -> _GridError:
        """Bring a component's error up to the present time, and return it."""
        model = self._model
        # A structure that its own attraction holds answers an error in its energy by changing its width.
        kinetic = abs(component.sums["kinetic"]) / component.norm
        focusing = min(attraction / (SOLITON_ATTRACTION * kinetic), MAX_FOCUSING) if kinetic else 0
        now = _GridError(
            model.time,
            component.norm,
            bound_rate=sum(each.bound_share * each.frequency * (1 + focusing * each.soliton_factor) for each in errors),
            free_rate=math.hypot(*(each.free_frequency for each in errors)),
        )
        last = _GridError(*self._memory.get(component.name, (model.time, component.norm)))
        now.max_free = max(last.max_free, math.sqrt(2) * math.hypot(*(each.short_amplitude for each in errors)))
        is_noise = any(each.wave_number * model.grid.spacing[each.axis] > NOISE_WAVE_NUMBER for each in errors)
        now.noise = NOISE_MARGIN * now.max_free if is_noise and not model.step else last.noise

        def add_up(of_bound: float, of_free: float) -> None:
            elapsed = now.time - last.time
            now.bound = _after(last.bound, (last.bound_rate + now.bound_rate) / 2, of_bound, elapsed)
            now.free = _after(last.free, (last.free_rate + now.free_rate) / 2, of_free, elapsed)

        add_up(0, 0)
        if now.total > WORTH_A_LOOK * model.check_tolerance and now.time > last.time:
            growth = math.log(now.norm / last.norm) / 2 / (now.time - last.time)
            add_up(*self._forgetting_rates(component, errors, growth, sums))
        self._memory[component.name] = list(dataclasses.astuple(now))
        return now

    def _forgetting_rates(
        self, component: MonitoredComponent, errors: Sequence[Truncation], growth: float, sums: Sums
    ) -> tuple[float, float]:
        """Return the rates at which loss erases the relative errors of bound and of free waves.

        `growth` is the rate at which the component's amplitude grows. A loss that shrinks all of it erases nothing.
        """
        model, terms = self._model, self._model.equation.terms
        worst = max(errors, key=lambda each: each.free_frequency)
        a, k = abs(component.a[worst.axis]), worst.wave_number
        of_free = model.equation.coefficients[component.number].damping * a * k**2
        if not model.potential.is_complex and (not terms or terms.conserves_norm):
            return 0.0, of_free
        sample = Sample(model, sums, model.time)
        loss = sample.loss_rate(component.number)
        renewal = max(loss + growth, 0)
        if self._bounds.loss > EDGE_LOSS * max(loss, 0):  # free waves last only until they reach the edge
            of_free += min(self._bounds.loss, 4 * a * k / model.grid.lengths[worst.axis])
        # Gain renews the state too, but only a pump sets its phase.
        return (renewal if sample.is_pumped(component.number) else 0.0), of_free + renewal


class GroundStateGridCheck(GroundStateCheck):
    """Estimates how far the grid's error in the energy moves its minimum: in width, and in wave number."""

    name = "grid"

    def check(self, search: GroundStateSearch, sums: Sums) -> str:
        model, faults = self._model, []
        stiffness = _stiffness_against_scaling(sums, model.grid.dim)
        for component in monitored_components(model, sums, search.equation):
            for each in truncations(component, model.grid, model.domain.scheme):
                of_width = each.sensitivity * each.frequency / stiffness if stiffness else 0
                a, speed = abs(component.a[each.axis]), component.speeds[each.axis]
                of_carrier = 0.0
                if search.equation.spin_orbit and a and speed and each.wave_number:
                    # The wave number of least energy moves, which tilts the phase across the whole cloud.
                    shift = (each.sensitivity - 1) * each.frequency / each.wave_number / (2 * a)
                    of_carrier = shift * component.width(each.axis)
                faults.append((max(each.shape, of_width + of_carrier), each.axis, component.name))
        error, axis, name = max(faults, default=(0, 0, ""))
        if not error > model.check_tolerance:
            return ""
        text = f"the grid is too coarse for the ground state: {coarse_grid_text(model, name, axis, error)}"
        if stiffness <= NEAR_COLLAPSE * _free_stiffness(sums):
            text += " It is at the edge of collapse: if it narrows with the grid, no ground state exists."
        return text


def _free_stiffness(sums: Sums) -> float:
    """Return the stiffness against scaling that the cloud would have with no interaction."""
    return 8 * abs(sums["kinetic"]) / sums["norm"]


def _stiffness_against_scaling(sums: Sums, dim: int) -> float:
    """Return the second derivative of the energy per unit norm with respect to the logarithm of the cloud's width.

    The trap is taken as harmonic, and its part follows from the virial theorem.
    """
    free, nonlocal_energy = _free_stiffness(sums), sums["mean_field"] / 2
    # A mean field's energy goes as this power of 1 / width. It is below a contact term's if less holds the cloud up.
    local = sums["cubic"] / 2 + 2 * sums["quintic"] / 3 + sums["local_mu"] - sums["local_energy"]
    pressure = max(2 * abs(sums["kinetic"]) + dim * local, 0)
    power = min(dim, pressure / -nonlocal_energy) if nonlocal_energy < 0 else dim
    interaction = dim * (dim + 2) * sums["cubic"] / 2 + 4 * dim * (dim + 1) * sums["quintic"] / 3
    interaction += power * (power + 2) * nonlocal_energy
    if interaction < 0 < sums["local_mu"]:  # the other local terms may be what stops a collapse
        interaction = 0
    return max(free + interaction / sums["norm"], MIN_STIFFNESS * free)
