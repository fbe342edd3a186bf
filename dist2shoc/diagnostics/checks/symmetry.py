"""Warns if a search has lost a node or a vortex of its guess, because the grid could not keep that symmetry."""

import math

import numpy as np

from ...case.grid import AXES
from ...physics.ground_state import GroundStateSearch
from ...physics.ground_state.grid_maps import twice_centre_of
from ...physics.ground_state.symmetries import cloud_points
from ...physics.integrals import Sums
from ...physics.sample import psi_at, scattered_points
from .check import GroundStateCheck

CLOUD_POINTS = 8192  # from which the centre and the size of the guess are found
POINTS = 256  # that are compared with their images
CENTRED = 0.05  # spacings between the centres of the cloud and the box
TURN = 0.7  # radians; it gives a vortex of any charge up to 7 a phase that is far from a whole turn
# A state has a symmetry if its overlap with its image has this size; an image is read only at the nearest points.
MIN_OVERLAP = 0.85
MAX_COSINE = 0.8  # of that overlap's phase, in a state that has a node or a vortex


class SymmetryCheck(GroundStateCheck):
    """Compares the guess, and then the result, with its images under mirrors and a turn about the guess's centre."""

    name = "symmetry"

    def note_guess(self) -> None:
        model = self._model
        points = scattered_points(model.grid.shape, CLOUD_POINTS)
        amplitudes = np.max([abs(psi_at(model, n, points)) for n in range(model.domain.components)], axis=0)
        if not amplitudes.any():
            return
        places, density = np.array(model.grid.positions(points)), (amplitudes / amplitudes.max()) ** 2
        centre = np.average(places, axis=1, weights=density)
        size = np.sqrt(np.average((places - centre[:, None]) ** 2, axis=1, weights=density))
        cloud = model.world.broadcast([centre.tolist(), size.tolist()])
        held = [name for name, z in self._overlaps(cloud).items() if abs(z) > MIN_OVERLAP and z.real < MAX_COSINE]
        model.check_memory[self.name] = {"cloud": cloud, "held": model.world.broadcast(held)}

    def check(self, search: GroundStateSearch, sums: Sums) -> str:
        memory = self._model.check_memory.pop(self.name, {})
        # With first derivatives, nodes and vortices are seeds for the ground state, and no wish for an excited one.
        has_seeds = search.equation.rotation or search.equation.spin_orbit or search.equation.has_dispersion_matrix
        if not memory.get("held") or search.settings.seeks_lowest or has_seeds:
            return ""
        overlaps = self._overlaps(memory["cloud"])
        lost = self._model.world.broadcast([name for name in memory["held"] if overlaps[name].real > MIN_OVERLAP])
        if not lost:
            return ""
        return (
            f"the guess has {lost[-1]}, but the state that was found has not. The search keeps only the symmetries "
            "that the equation and the grid both have: centre the box on the cloud, and for a vortex give x and y the "
            "same points. No grid keeps a charge of 4."
        )

    def _overlaps(self, cloud: list[list[float]]) -> dict[str, complex]:
        """Return each component's relative overlap with each image, by the words for what a phase in it would mean."""
        model, grid = self._model, self._model.grid
        centre, places = cloud_points(grid, cloud, POINTS)
        points = np.rint(places)
        # The search itself keeps a mirror about the box's centre, unless the equation lacks it.
        off_centre = np.flatnonzero(abs(centre - np.divide(twice_centre_of(grid), 2)) > CENTRED)
        maps = {f"a node across {AXES[axis]}": np.diag(1 - 2 * np.eye(grid.dim)[axis]) for axis in off_centre}
        if grid.dim > 1:
            maps["a vortex"] = turn = np.eye(grid.dim)
            aspect = grid.spacing[0] / grid.spacing[1]
            turn[:2, :2] = [[math.cos(TURN), aspect * math.sin(TURN)], [-math.sin(TURN) / aspect, math.cos(TURN)]]
        images = [points, *(np.rint(centre + (points - centre) @ matrix) for matrix in maps.values())]
        overlaps = {}
        for number, component in enumerate(model.equation.names):
            values = psi_at(model, number, np.vstack(images).astype(int)).reshape(len(images), -1)
            psi, *others = values / (abs(values).max() or 1)
            for words, image in zip(maps, others, strict=True):
                size = np.linalg.norm(psi) * np.linalg.norm(image)
                overlaps[f"{words} in {component}"] = complex(np.vdot(psi, image) / size) if size else 0j
        return overlaps
