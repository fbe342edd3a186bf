"""Checks that a localised state stays within the box, whose open faces would reflect it or wrap it round."""

import collections
import dataclasses
import math
from typing import Any

import numpy as np

from ...case.grid import AXES
from ...physics.integrals import Sums
from ...physics.sample import values_at
from .check import Check
from .components import MonitoredComponent, monitored_components
from .contacts import Contact, contacts
from .faces import Face, FaceReader, all_faces
from .open_faces import EMPTY_TAIL, background_of, is_cut_off, is_meant, whole_seams

FILLED_SHARE = 0.1  # of the mean density: a state that is assigned with this much at a face is no longer localised
BACKGROUND_MARGIN = 10  # on any noise or pedestal that a face began with, which varies from check to check
BOUNCE_PHASE = 2  # radians of the kinetic frequency, in which a wave could bounce off unseen
ABSORBED_AMPLITUDE = 0.3  # that of a typical wave which enters an absorbing edge, relative to the whole state
MAX_LOG_RISE = 10  # of the flux between two checks; a steeper rise is no longer exponential
_ADVICE = 'If the boundary is meant, set checks.ignore = ["box"].'


@dataclasses.dataclass
class _Arrivals:
    """What of one component has reached one face so far. Checkpoints keep its fields in this order."""

    background: float = 0.0  # the Contact.share_of_mean that was there from the start, and does not count
    flux: float = 0.0  # at the last check
    max_tail: float = 0.0
    max_share_of_mean: float = 0.0
    crossed: float = 0.0  # the share of the norm that travelling waves would have carried out
    phase: float = 0.0  # that the face has added, by squeezing a tail

    def add(self, contact: Contact, elapsed: float) -> None:
        """Take in the time since the last check."""
        counted = max(1 - self.background / contact.share_of_mean, 0) if contact.share_of_mean else 0
        flux = counted * contact.flux
        amount = _logarithmic_mean(self.flux, flux) * elapsed
        if contact.state.wave_number_squared > 0:
            self.crossed += amount
        else:
            self.phase += amount
        self.flux, self.max_tail = flux, max(self.max_tail, counted * contact.tail)
        self.max_share_of_mean = max(self.max_share_of_mean, counted * contact.share_of_mean)

    @property
    def error(self) -> float:
        """The relative error in the component."""
        # The same waves may come again and again, but they can do no more than fill the box.
        return math.sqrt(max(self.max_tail, min(self.crossed, self.max_share_of_mean))) + self.phase


def _logarithmic_mean(one: float, other: float) -> float:
    """Return the mean of a quantity that changes exponentially between two values."""
    low, high = sorted((one, other))
    rise = min(math.log(high / low), MAX_LOG_RISE) if low > 0 else MAX_LOG_RISE
    return -high * math.expm1(-rise) / rise if rise else high


class BoxCheck(Check):
    """Adds up the part of the state that has reached the open faces."""

    name = "box"
    mistakes_noise = True

    def restart(self, sums: Sums) -> None:
        model = self._model
        self._memory: dict[str, Any] = model.check_memory.setdefault(self.name, {})
        is_assigned = model.edited_step == model.step
        is_new = not model.step or "open" not in self._memory or (is_assigned and any(model.psi_formulas))
        if is_new:
            self._memory |= {"time": model.time, "arrivals": {}}
        faces = [face for face in all_faces(model.grid) if is_new or face.label in self._memory["open"]]
        if is_new or is_assigned:
            verdicts = collections.defaultdict(list)
            for contact in contacts(model, FaceReader(model, faces), monitored_components(model, sums)):
                verdicts[contact.face].append(self._begin(contact) if is_new else contact.share_of_mean < FILLED_SHARE)
            faces = whole_seams(model, [face for face, is_open in verdicts.items() if all(is_open)])
        self._memory["open"] = [face.label for face in faces]
        self._reader = FaceReader(model, faces)
        self.is_active = bool(faces)

    def _begin(self, contact: Contact) -> bool:
        """Note any background that a component has at a face, and return whether the face is open for it."""
        if contact.face.label in self._memory.get("held", ()):
            return True
        if is_meant(self._model, contact, is_ground_state="held" in self._memory):
            return False
        if is_cut_off(self._model, contact):
            return True
        self._memory["arrivals"][_key(contact)] = [BACKGROUND_MARGIN * background_of(self._model, contact)]
        return contact.tail < EMPTY_TAIL

    def check(self, sums: Sums) -> str:
        model = self._model
        components = monitored_components(model, sums)
        fastest = max((abs(component.sums["kinetic"]) / component.norm for component in components), default=0)
        self.max_gap = BOUNCE_PHASE / fastest if fastest > 0 else math.inf
        self.hard_max_gap = min(
            (self._time_to_pass(each, face) for each in components for face in self._reader.faces), default=math.inf
        )
        elapsed, self._memory["time"] = model.time - self._memory["time"], model.time
        errors: dict[str, dict[Face, float]] = collections.defaultdict(dict)
        for contact in contacts(model, self._reader, components):
            errors[contact.component.name][contact.face] = self._error_so_far(contact, elapsed)
        for name, by_face in errors.items():
            if (error := math.hypot(*by_face.values())) > model.check_tolerance:
                return self._warning(name, max(by_face, key=by_face.__getitem__), error)
        return ""

    def _time_to_pass(self, component: MonitoredComponent, face: Face) -> float:
        """Return the least time in which a whole component could reach a face. One long step may be more than that."""
        sums = component.sums
        centre = sums[AXES[face.axis]] / (sums["norm"] or 1)
        distance = max(abs(self._model.grid.bounds[face.axis][face.side] - centre), 2 * component.width(face.axis))
        speed = 2 * math.sqrt(abs(component.a[face.axis] * sums["kinetic"]) / component.norm)
        if self._model.equation.dispersion is not None:
            speed += component.speeds[face.axis]
        return distance / speed if speed else math.inf

    def _error_so_far(self, contact: Contact, elapsed: float) -> float:
        """Add what has reached a face in this time, and return the relative error that the face has caused."""
        arrivals = _Arrivals(*self._memory["arrivals"].get(_key(contact), ()))
        arrivals.add(contact, elapsed)
        self._memory["arrivals"][_key(contact)] = list(vars(arrivals).values())
        error = arrivals.error
        if error > self._model.check_tolerance / len(self._reader.faces) and self._is_absorbing(contact):
            return error * min(error / ABSORBED_AMPLITUDE, 1)  # on its way back the wave is absorbed once more
        return error

    def _is_absorbing(self, contact: Contact) -> bool:
        """Return whether V has more loss beside a face than in the middle of the box."""
        model = self._model
        source = model.potential[contact.component.number]
        if not source.is_complex:
            return False
        points = np.array([contact.state.densest, np.array(model.grid.shape) // 2])
        beside, middle = values_at(model, source, points).imag
        return bool(beside < min(2 * middle, 0))

    def _warning(self, name: str, face: Face, error: float) -> str:
        model, place = self._model, face.words(self._model.grid)
        estimate = f"the estimated relative error is {min(error, 1):.1g}"
        if model.time == model.start:
            return f"{place} cuts off the initial state of {name}: {estimate}. Widen grid.bounds. {_ADVICE}"
        subject = f"the density of {name}" if model.equation.components else "density"
        effect = "wraps it round" if model.grid.boundary[face.axis] == "periodic" else "reflects it"
        return (
            f"by t = {model.time:.6g} {subject} has reached {place}, which {effect}: so far, {estimate}. "
            f"Widen grid.bounds, or add an absorbing edge to V. {_ADVICE}"
        )


def _key(contact: Contact) -> str:
    return f"{contact.component.name} {contact.face.label}"
