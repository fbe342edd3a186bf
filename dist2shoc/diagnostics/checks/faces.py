"""Reads psi and its derivatives on the faces of the box."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...case.grid import AXES, Grid
from ...physics.model import Model
from ...physics.sample import psi_at, scattered_points

MAX_POINTS = 4096  # of a face, which is sampled if it has more
LAYERS = 3  # from the face inward: enough for psi and its first two derivatives
VANISHING = 1e-6  # of the density beside a face: with less on it, psi was made to vanish there
MAX_PHASE_STEP = math.pi  # from one point to the next; a steeper tail, or a jump across a periodic seam, is no wave
_SLOPE_AT_FACE = np.array([-1.5, 2, -0.5])  # the weights of the layers, for second order


class Face(NamedTuple):
    """One end of an axis of the box."""

    axis: int
    side: int  # 0 below, 1 above

    @property
    def label(self) -> str:
        """Its name in checkpoints, such as "x0"."""
        return f"{AXES[self.axis]}{self.side}"

    def indices(self, grid: Grid, depths: np.ndarray) -> np.ndarray:
        """Return the indices along its axis of the layers that lie this many points inside it."""
        size = grid.shape[self.axis]
        upper_end = size if grid.boundary[self.axis] == "periodic" else size - 1
        return (upper_end - depths) % size if self.side else depths

    def words(self, grid: Grid) -> str:
        """Return its name for a message, such as "the dirichlet wall at x = -6"."""
        kind = grid.boundary[self.axis]
        where = f"{AXES[self.axis]} = {grid.bounds[self.axis][self.side]:g}"
        return f"the end of the periodic box at {where}" if kind == "periodic" else f"the {kind} wall at {where}"


def all_faces(grid: Grid) -> list[Face]:
    """Return the faces of every axis that is long enough to hold a cloud apart from them."""
    return [Face(axis, side) for axis, size in enumerate(grid.shape) if size > 2 * LAYERS for side in (0, 1)]


class FaceState(NamedTuple):
    """Integrals of one component over one face. Derivatives are along the inward normal."""

    density: float
    slope_squared: float
    tail_slope: float  # of the logarithm of the density; infinite if psi vanishes on the face
    wave_number_squared: float  # -psi'' / psi: negative where psi decays without travelling
    densest: tuple[int, ...]  # the grid index of the point beside the face that has the most density

    def incident_density(self, wave_number: float) -> float:
        """Return the integrated density of the wave that arrives at the face, whatever the face then does with it."""
        return (self.density + self.slope_squared / wave_number**2) / 4


class FaceReader:
    """Measures psi on some faces. All ranks must call each method, and get the same answers."""

    def __init__(self, model: Model, faces: Sequence[Face]) -> None:
        self._model = model
        self.faces = faces
        self._points = [layers_of(model.grid, face) for face in faces]  # each of shape (layer, point, dim)
        self._indices = np.vstack(
            [np.zeros((0, model.grid.dim), int), *(layer for layers in self._points for layer in layers)]
        )

    def read(self, component: int) -> dict[Face, FaceState]:
        """Return the state of one component on each face."""
        model = self._model
        values = psi_at(model, component, self._indices)
        states, start = {}, 0
        for face, points in zip(self.faces, self._points, strict=True):
            layers = values[start : (start := start + LAYERS * points.shape[1])].reshape(LAYERS, -1)
            states[face] = _face_state(model.grid, face.axis, layers, points[1])
        return states


def layers_of(grid: Grid, face: Face) -> np.ndarray:
    """Return the grid indices of points on a face and behind it, with shape (layer, point, dim)."""
    on_face = scattered_points((*grid.shape[: face.axis], 1, *grid.shape[face.axis + 1 :]), MAX_POINTS)
    layers = np.repeat(on_face[None], LAYERS, axis=0)
    layers[..., face.axis] = face.indices(grid, np.arange(LAYERS))[:, None]
    return layers


def _face_state(grid: Grid, axis: int, layers: np.ndarray, beside: np.ndarray) -> FaceState:
    """Return the integrals over a face from psi in its layers, of shape (layer, point). `beside` indexes layer 1."""
    h = grid.spacing[axis]
    area = math.prod(grid.lengths) / grid.lengths[axis] / layers.shape[1]
    densities = abs(layers) ** 2
    on_face, beside_face, _ = by_layer = densities.sum(axis=1)
    curvature = np.vdot(layers[1], layers[0] - 2 * layers[1] + layers[2]).real
    is_zero_on_face = on_face <= VANISHING * beside_face or not by_layer.all()
    return FaceState(
        density=area * on_face,
        slope_squared=area * np.sum(abs(layers[1] - layers[0]) ** 2) / h**2,
        tail_slope=math.inf if is_zero_on_face else _SLOPE_AT_FACE @ np.log(by_layer) / h,
        wave_number_squared=float(np.clip(-curvature / (beside_face or 1), -(MAX_PHASE_STEP**2), MAX_PHASE_STEP**2))
        / h**2,
        densest=tuple(beside[np.argmax(densities[1])].tolist()),
    )
