"""Checks that the box neither squeezes a trapped ground state, nor holds together a gas that should hold itself."""

import collections
import math

import numpy as np

from ...physics.ground_state import GroundStateSearch
from ...physics.integrals import Sums, interaction_energy, peak_attraction
from ...physics.sample import psi_at, scattered_points
from .box import FILLED_SHARE
from .check import GroundStateCheck
from .components import monitored_components
from .confinement import repeats_along
from .contacts import contacts
from .faces import Face, FaceReader, all_faces
from .open_faces import is_cut_tail, is_in_trap, is_ring, whole_seams

GUESS_POINTS = 8192  # from which its mean density is found
NEGLIGIBLE_TAIL = 0.01  # of the one that is worth a warning


class GroundStateBoxCheck(GroundStateCheck):
    """A gas is meant to hold itself if it attracts, and if its guess was localised."""

    name = "box"

    def note_guess(self) -> None:
        model, grid = self._model, self._model.grid
        points = scattered_points(grid.shape, GUESS_POINTS)
        reader, away = FaceReader(model, all_faces(grid)), set(all_faces(grid))
        for number in range(model.domain.components):
            norm = np.mean(abs(psi_at(model, number, points)) ** 2) * math.prod(grid.lengths)
            for face, state in reader.read(number).items():
                length = grid.lengths[face.axis]
                k = math.sqrt(max(abs(state.wave_number_squared), length**-2))
                share = state.incident_density(k) * length / (norm or 1)
                is_away = share < FILLED_SHARE or is_cut_tail(model, number, face, state, share)
                if is_ring(model, number, face.axis) or not is_away:
                    away.discard(face)
        model.check_memory[self.name] = {"guess": sorted(face.label for face in whole_seams(model, away)), "held": []}

    def check(self, search: GroundStateSearch, sums: Sums) -> str:
        model = self._model
        memory = model.check_memory.setdefault(self.name, {})
        interaction = interaction_energy(sums) + sums["mean_field"] / 2
        is_attractive = interaction < 0 < peak_attraction(search.equation, sums)
        tails: dict[str, dict[Face, float]] = collections.defaultdict(dict)
        held: dict[Face, bool] = {}  # whether by a trap
        components = monitored_components(model, sums, search.equation)
        for contact in contacts(model, FaceReader(model, all_faces(model.grid)), components):
            face, potential = contact.face, search.potential[contact.component.number]
            if contact.tail < NEGLIGIBLE_TAIL * model.check_tolerance**2 or repeats_along(
                potential, face.axis, model.time
            ):
                continue
            in_trap = is_in_trap(model, search.potential, contact)
            if in_trap or (is_attractive and face.label in memory.get("guess", ())):
                tails[contact.component.name][face], held[face] = contact.tail, in_trap
        memory["held"] = [face.label for face in held]
        for name, by_face in tails.items():
            if (error := math.sqrt(sum(by_face.values()))) > model.check_tolerance:
                face = max(by_face, key=by_face.__getitem__)
                effect = "squeezes it" if held[face] else "may be all that holds it together"
                return (
                    f"the ground state of {name} reaches {face.words(model.grid)}, which {effect}: the estimated "
                    f"relative error is {min(error, 1):.1g} or more. Widen grid.bounds. If the boundary is meant, "
                    'write it as V = inf, or set checks.ignore = ["box"].'
                )
        return ""
