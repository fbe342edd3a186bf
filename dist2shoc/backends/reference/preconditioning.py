"""The way from a ground-state search's gradient to its preconditioner and back, in NumPy. See compiled/search.h."""

import numpy as np

from ...case.grid import BOUNDARIES, WALLS
from ...discretization import boxes
from ...discretization.boxes import Box
from ...formulas.local_terms import JACOBIAN_BOUNDS
from ..domain import Domain
from ..search import PotentialRange, Preconditioning
from .equations import RightHandSide
from .points import Points
from .stability_bounds import density


def huge_potential_factor(rhs: RightHandSide, p: Points, limits: PotentialRange) -> np.ndarray:
    """Return 1 where V is moderate, and a factor that falls like 1 / V where it is huge."""
    return limits.height / np.fmax(limits.height, rhs.potential(p).real - limits.base)


def store_residual(rhs: RightHandSide, box: Box, psi: np.ndarray, gradient: np.ndarray, how: Preconditioning) -> None:
    """Store the residual on a box in the preconditioner's arrays. Where V is huge, change psi to clear it instead."""
    residual = gradient - how.shift_change * psi
    height = np.broadcast_to(rhs.potential(Points(rhs.domain, box)).real - how.potential_range.base, psi.shape)
    is_huge = (height > how.potential_range.height) & (height < np.inf)
    psi[is_huge] -= residual[is_huge] / height[is_huge]
    gradient[is_huge] = residual[is_huge] = 0
    residual *= how.to_floats
    for array, values in zip(how.parts, (residual.real, residual.imag), strict=True):
        if array:
            array.values[boxes.slices(box)] = values


def store_diagonal(rhs: RightHandSide, box: Box, shift: float, how: Preconditioning) -> None:
    """Store the preconditioner's diagonal on a box."""
    p = Points(rhs.domain, box)
    v = np.where(_wall_kinds(rhs.domain, box) == BOUNDARIES.index("dirichlet"), shift, rhs.potential(p).real)
    excess = np.fmax(v - shift + _nonlinear_diagonal(rhs, p, how.repulsion_weight), 0)
    diagonal = np.minimum(excess, how.potential_range.height) + how.min_diagonal
    how.diagonal.values[boxes.slices(box)] = diagonal * how.diagonal_scale


def result_on(rhs: RightHandSide, box: Box, how: Preconditioning) -> np.ndarray:
    """Return the preconditioner's result on a box. On a wall it changes psi only as the boundary condition allows."""
    domain = rhs.domain
    z, psi = _scaled_result(rhs, box, how), Points(domain, box).take(rhs.psi)
    kinds = _wall_kinds(domain, box)
    if "msd" in domain.grid.boundary:
        wider = boxes.intersection(boxes.shrink(box, -1, [(True, True)] * len(box)), domain.box)
        inward = np.ix_(*(_off_the_walls(domain, box, axis) - wider[axis].start for axis in range(len(box))))
        inner_z, inner_psi = _scaled_result(rhs, wider, how)[inward], Points(domain, wider).take(rhs.psi)[inward]
        z = np.where(kinds == BOUNDARIES.index("msd"), (inner_psi.conj() * inner_z).real / density(inner_psi) * psi, z)
    return np.where(kinds == BOUNDARIES.index("dirichlet"), 0, z)


def _scaled_result(rhs: RightHandSide, box: Box, how: Preconditioning) -> np.ndarray:
    z = np.zeros(boxes.shape_of(box), rhs.domain.complex)
    for array, part in zip(how.parts, (z.real, z.imag), strict=True):
        if array:
            part += array.values[boxes.slices(box)]
    return huge_potential_factor(rhs, Points(rhs.domain, box), how.potential_range) * (how.from_floats * z)


def _nonlinear_diagonal(rhs: RightHandSide, p: Points, repulsion_weight: float) -> np.ndarray:
    """Return what the terms other than V add to the diagonal."""
    psi = p.take(rhs.psi)
    rho = density(psi)
    cubic, quintic = -rhs.parameters.constant_s * rho, -rhs.parameters.constant_quintic * rho * rho
    shift, repulsion = cubic + quintic, np.maximum(cubic + 2 * quintic, 0)
    if terms := rhs.tabulation.terms:
        state, coefficients = rhs.state_at(p), rhs.coefficients(p)
        names = ("local_mu", *JACOBIAN_BOUNDS)
        bounds = dict(zip(names, terms.values(names, state, coefficients), strict=True))
        own = (psi.conj() * terms.force(rhs.component, state, coefficients)).real / rho
        ratio = np.where(rho > 0, own, bounds["local_mu"] / sum(map(density, state)))
        shift = shift + np.fmax(-bounds["lower_shift"], np.fmin(bounds["upper_shift"], ratio))
        repulsion = repulsion + np.maximum(bounds["nonlinear_frequency"] - bounds["attractive_frequency"], 0)
    return shift + repulsion_weight * repulsion


def _off_the_walls(domain: Domain, box: Box, axis: int) -> np.ndarray:
    """Return a box's indices along an axis, with those on a wall moved one point inward."""
    indices, first = np.array(box[axis]), domain.patch.box[axis].start
    if domain.grid.boundary[axis] not in WALLS:
        return indices
    return np.clip(indices + first, 1, domain.grid.shape[axis] - 2) - first


def _wall_kinds(domain: Domain, box: Box) -> np.ndarray:
    """Return the place in BOUNDARIES of the wall that each point lies on, or -1. Where two meet, the later rules."""
    kinds = np.full((), -1)
    for axis, name in enumerate(domain.grid.boundary):
        along_axis = np.where(_off_the_walls(domain, box, axis) != box[axis], BOUNDARIES.index(name), -1)
        kinds = np.maximum(kinds, along_axis.reshape(-1, *[1] * (len(box) - 1 - axis)))
    return kinds
