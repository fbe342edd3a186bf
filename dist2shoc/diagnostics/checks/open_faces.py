"""Tells the faces of the box that only stand for more empty space from those that are a part of the physics.

A face is *open* if the state began away from it, if it cuts off a decaying tail, or if a trap would hold the gas
further out. What reaches an open face is an error. The faces of a ring, a lattice, a uniform background or a
hard-walled well are not open. All ranks must call each function.
"""

import math
from collections.abc import Collection

import numpy as np

from ...case.sources import FormulaSource, Sources
from ...physics.model import Model
from ...physics.sample import values_at
from .confinement import dies_away, is_trapped, repeats_along
from .contacts import Contact
from .faces import Face, FaceState, all_faces, layers_of

EMPTY_TAIL = 1e-4  # of the norm: with less beyond it, a face is empty
MIN_TAIL_SLOPE = 2  # e-foldings of the density in a box's length, at the face
MIN_JUMP = 5  # e-foldings of the density in one spacing, from the periodic seam to the empty end behind it
# The arriving wave has a quarter of the mean density in a uniform gas, and a half at the node of a standing wave.
MAX_TAIL_SHARE, MAX_TRAPPED_SHARE = 0.3, 0.2
NOISE_LAYERS = 32  # within half a spacing of a face, whose mean density stands for that of a formula's noise
FILLING_WIDTH = 0.2  # the rms width over the box's length, which for a uniform gas is 0.29


def open_faces(model: Model) -> list[Face]:
    """Return the faces that the checks have found to be open. One rank may call it."""
    memory = model.check_memory.get("box", {})
    return [face for face in all_faces(model.grid) if face.label in (*memory.get("open", ()), *memory.get("held", ()))]


def whole_seams(model: Model, faces: Collection[Face]) -> list[Face]:
    """Return these faces, without any on a periodic axis whose other face is not among them."""
    is_periodic = [kind == "periodic" for kind in model.grid.boundary]
    return [face for face in faces if not is_periodic[face.axis] or Face(face.axis, 1 - face.side) in faces]


def formula_of(model: Model, component: int) -> FormulaSource | None:
    """Return the formula that a component was set from, if it was."""
    return model.psi_formulas[component] if model.psi_formulas else None


def is_ring(model: Model, component: int, axis: int) -> bool:
    """Return whether the user wrote a component as a periodic function, along a periodic axis."""
    return model.grid.boundary[axis] == "periodic" and repeats_along(formula_of(model, component), axis, model.time)


def is_cut_tail(model: Model, component: int, face: Face, state: FaceState, share_of_mean: float) -> bool:
    """Return whether a face cuts through a component that would die away beyond it."""
    grid, formula = model.grid, formula_of(model, component)
    is_periodic, slope = grid.boundary[face.axis] == "periodic", state.tail_slope * grid.lengths[face.axis]
    if math.isinf(slope) and not (is_periodic and state.slope_squared):  # psi was made to vanish on a wall
        return False
    if formula and dies_away(formula, face, model.time):
        return abs(slope) > MIN_TAIL_SLOPE  # or the face is a plane of symmetry
    if formula and formula.has_noise:
        return False
    is_jump = is_periodic and state.tail_slope * grid.spacing[face.axis] < -MIN_JUMP
    return is_jump or (slope > MIN_TAIL_SLOPE and share_of_mean < MAX_TAIL_SHARE)


def is_in_trap(model: Model, potential: Sources, contact: Contact) -> bool:
    """Return whether this potential would hold a component back, if the box went on beyond the face."""
    component = contact.component
    energy = component.sums["frequency"] / component.norm
    return is_trapped(model, potential[component.number], contact.face, contact.state.densest, energy)


def _is_shaped_for_wall(model: Model, contact: Contact) -> bool:
    """Return whether a formula of psi has a zero on a wall, and comes back beyond it, as sin(x)^2 does."""
    formula, state = formula_of(model, contact.component.number), contact.state
    has_zero = math.isinf(state.tail_slope) and state.slope_squared > 0
    if not formula or not has_zero or model.grid.boundary[contact.face.axis] != "dirichlet":
        return False
    return not dies_away(formula, contact.face, model.time)


def is_meant(model: Model, contact: Contact, is_ground_state: bool) -> bool:
    """Return whether the way the case is written makes a face a part of the physics, even if it is empty."""
    component, face = contact.component, contact.face
    potential = model.potential[component.number]
    fills_box = is_ground_state or component.width(face.axis) > FILLING_WIDTH * model.grid.lengths[face.axis]
    if is_ring(model, component.number, face.axis) or (fills_box and repeats_along(potential, face.axis, model.time)):
        return True
    if _is_shaped_for_wall(model, contact) and not is_in_trap(model, model.potential, contact):
        return True
    has_steady_walls = potential.has_walls and not potential.is_time_dependent
    return has_steady_walls and bool(
        np.isposinf(values_at(model, potential, layers_of(model.grid, face)[1]).real).all()
    )


def is_cut_off(model: Model, contact: Contact) -> bool:
    """Return whether a face cuts through a state that is localised."""
    if is_cut_tail(model, contact.component.number, contact.face, contact.state, contact.share_of_mean):
        return True
    is_touched = contact.tail >= EMPTY_TAIL
    return is_touched and contact.share_of_mean < MAX_TRAPPED_SHARE and is_in_trap(model, model.potential, contact)


def background_of(model: Model, contact: Contact) -> float:
    """Return the density of any noise or pedestal at an empty face, as Contact.share_of_mean gives it."""
    grid, face, formula = model.grid, contact.face, formula_of(model, contact.component.number)
    if not (formula and formula.has_noise):
        return contact.share_of_mean
    # One point of noise may by chance be far below the rest, so the formula is read at others, just outside the box.
    line = np.tile(contact.state.densest, (NOISE_LAYERS, 1)).astype(float)
    line[:, face.axis] = (
        face.side * (grid.shape[face.axis] - 1) + (face.side - 0.5) * np.arange(NOISE_LAYERS) / NOISE_LAYERS
    )
    density = np.nan_to_num(abs(formula.at_points(grid.box, line, np.array([model.time]))) ** 2).mean()
    return max(contact.share_of_mean, density * math.prod(grid.lengths) / contact.component.norm)
