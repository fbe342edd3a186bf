"""Checks of the norm: they stop a run that blows up, and warn if a norm that should be conserved drifts."""

import math
from collections.abc import Sequence

from ...backends.stability_bounds import StabilityBounds
from ...case.frequencies import strongest_attraction
from ...errors import BlowUp
from ...physics.integrals import Sums
from ...physics.model import Model
from .check import Check

MAX_DRIFT = 0.01
MAX_WALL_SHARE = 1e-6  # of the norm: walls that hold less cannot feed or drain the state
# The growth of the norm that counts as a blow-up: in a closed box, and between walls that hold density.
CLOSED_GROWTH, OPEN_GROWTH = 2, 1e6
RATE_MARGIN = 10  # between two checks the norm may grow this many times as fast as at either


class BlowUpCheck(Check):
    """Raises BlowUp if psi is not finite, or if its norm has grown more than the equation allows."""

    name = ""  # it gives no warning, and cannot be ignored

    def restart(self, sums: Sums) -> None:
        self._norm = norm = sums["norm"]
        if _can_gain(self._model, self._bounds):
            self._limit = math.inf
        elif _is_closed(self._model, self._bounds, norm):
            self._limit = CLOSED_GROWTH * norm
        else:
            self._limit = OPEN_GROWTH * (norm + _norm_from_walls(self._model, self._bounds))

    def check(self, sums: Sums) -> str:
        model, norm = self._model, sums["norm"]
        if all(map(math.isfinite, sums.values())) and norm <= self._limit:
            return ""
        sign = f"its norm grew from {self._norm:.6g} to {norm:.6g}" if math.isfinite(norm) else "it is no longer finite"
        advice = "Use a smaller time.dt, or a finer grid if it collapses."
        if "msd" in model.grid.boundary:
            advice += " An msd wall also fails when a vortex or a dark soliton reaches it."
        raise BlowUp(f"the solution blew up by step {model.step} (t = {model.time:.6g}): {sign}. {advice}")


class SingularGrowthCheck(Check):
    """Raises BlowUp if a term that is infinite where psi vanishes has made the norm jump.

    Such a term can feed the state, so the norm has no fixed limit. But it must grow about as fast as the equation says.
    """

    name = ""

    @classmethod
    def for_run(cls, model: Model, bounds: StabilityBounds, end: float) -> Sequence[Check]:
        terms = model.equation.terms
        return [cls(model, bounds, end)] if terms and not terms.conserves_norm and terms.is_singular else []

    def restart(self, sums: Sums) -> None:
        self._last = self._model.time, sums

    def check(self, sums: Sums) -> str:
        model, norm = self._model, sums["norm"]
        (last_time, last), self._last = self._last, (model.time, sums)
        duration = RATE_MARGIN * (model.time - last_time)
        rate = max(abs(each["growth"]) / (each["norm"] or math.inf) for each in (last, sums))
        expected = last["norm"] + duration * max(abs(last["growth"]), abs(sums["growth"]))
        if not norm or (expected and math.log(norm) - math.log(CLOSED_GROWTH * expected) <= duration * rate):
            return ""
        raise BlowUp(
            f"the solution blew up by step {model.step} (t = {model.time:.6g}): its norm jumped from "
            f"{last['norm']:.6g} to {norm:.6g}, since a term is infinite where psi vanishes. Add a small number to its "
            "divisor."
        )


class NormDriftCheck(Check):
    """Warns if the norm changes although the equation and the walls conserve it."""

    name = "norm"

    def restart(self, sums: Sums) -> None:
        model, bounds = self._model, self._bounds
        self._norm = sums["norm"]
        can_change = _can_gain(model, bounds) or bounds.loss or _is_damped(model)
        self.is_active = _is_closed(model, bounds, self._norm) and not can_change

    def check(self, sums: Sums) -> str:
        model, norm = self._model, sums["norm"]
        if not abs(norm - self._norm) > MAX_DRIFT * self._norm:
            return ""
        causes = "the state has structure at the grid's scale"
        if model.potential.has_walls and model.potential.is_time_dependent:
            causes += ", a hard wall has closed over it"
        return (
            f"by t = {model.time:.6g} the norm has drifted from {self._norm:.6g} to {norm:.6g}: "
            f"{causes}, or time.dt is too long"
        )


def _norm_from_walls(model: Model, bounds: StabilityBounds) -> float:
    """Return the norm of a state that fills the box with the highest density on its walls."""
    return bounds.wall_density * math.prod(model.grid.lengths)


def _is_closed(model: Model, bounds: StabilityBounds, norm: float) -> bool:
    """Return whether no density to speak of can cross the box's walls."""
    return _norm_from_walls(model, bounds) <= MAX_WALL_SHARE * norm and "msd" not in model.grid.boundary


def _is_damped(model: Model) -> bool:
    return any(component.damping for component in model.equation.coefficients)


def _can_gain(model: Model, bounds: StabilityBounds) -> bool:
    """Return whether the equation itself may increase the norm."""
    equation = model.equation
    if model.noise or bounds.gain > 0 or (equation.terms and not equation.terms.conserves_norm):
        return True
    # Damping feeds whatever has a negative frequency.
    is_attractive = max(bounds.potential_depth, strongest_attraction(equation)) > 0
    has_other_terms = bool(
        equation.rotation or equation.spin_orbit or equation.dispersion or equation.terms or model.mean_fields
    )
    return _is_damped(model) and (is_attractive or has_other_terms)
