"""Finds how much of a state would lie beyond each face of the box, or cross it, if the box were wider."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ...physics.integrals import energy_scale
from ...physics.model import Model
from .components import MonitoredComponent
from .faces import Face, FaceReader, FaceState

TAIL_LENGTH = 1 / 3  # of the cloud's rms width: between a Gaussian's and a soliton's
SLOWEST_WAVE = 0.5  # of the state's typical wave number; at a turning point its local one is 0


class Contact(NamedTuple):
    """How one component meets one face."""

    component: MonitoredComponent
    face: Face
    state: FaceState
    share_of_mean: float  # the density of the arriving wave, over the mean density in the box
    tail: float  # the share of the norm that would lie beyond the face now
    flux: float  # the share that would cross it in unit time or, if psi only decays there, the shift in frequency


def contacts(model: Model, reader: FaceReader, components: Sequence[MonitoredComponent]) -> Iterator[Contact]:
    """Yield the contact of each component with each face, on the axes along which it disperses.

    All ranks must call it.
    """
    for component in components if reader.faces else ():
        frequency = energy_scale(component.sums) / component.norm
        for face, state in reader.read(component.number).items():
            a, length = abs(component.a[face.axis]), model.grid.lengths[face.axis]
            if not a:
                continue
            k = math.sqrt(max(abs(state.wave_number_squared), SLOWEST_WAVE**2 * frequency / a, length**-2))
            incident = state.incident_density(k) / component.norm
            tail = incident * TAIL_LENGTH * component.width(face.axis)
            yield Contact(component, face, state, incident * length, tail, 2 * a * k * incident)
