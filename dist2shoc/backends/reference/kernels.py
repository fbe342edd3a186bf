"""The operations of the numpy back end. They go over the patch piece by piece, so that temporaries stay small."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from ...case.case import Equation
from ...case.grid import AXES
from ...case.sources import Source
from ...discretization import boxes
from ...discretization.boxes import Box
from ...formulas.expression import Expression
from ...formulas.local_terms import ENERGIES, JACOBIAN_BOUNDS
from ...parallel.exact_sums import LIMBS, limbs_of
from ..domain import Domain
from ..kernels import Kernels, Kick, Launch, Operands, Region, Stage
from ..layout import Field
from ..reductions import OBSERVABLES, PRECONDITIONED, RESOLUTION, Reduction
from ..search import PotentialRange, Search
from ..stability_bounds import StabilityBounds
from ..tabulation import Tabulation
from . import leapfrog, preconditioning, split_step
from .equations import RightHandSide, Terms, Walls
from .local_equation import LocalEquation
from .points import Points
from .stability_bounds import density, find_stability_bounds

# Values that the walls then replace may overflow or be 0 / 0; a real blow-up is caught from the sums.
_quiet = np.errstate(all="ignore")


def _array(field: Field) -> np.ndarray:
    """Return one component of a field as an array that shares its memory, shaped like the patch with its ghosts."""
    memory, layout = field.memory, field.layout
    values = memory if layout.parts == 1 else memory.view(np.result_type(memory, np.complex64))
    rows = (points + 2 * layout.ghost_rows for points in layout.shape[1:2])
    return values.reshape(-1, *rows, *layout.shape[2:], max(1, layout.parts // 2))[..., layout.component]


def _on(field: Field, box: Box) -> np.ndarray:
    """Return the part of _array(field) that a box of the patch covers."""
    ghosts = (field.layout.origin // field.layout.strides[0], field.layout.ghost_rows, 0)
    return _array(field)[*(slice(r.start + count, r.stop + count) for r, count in zip(box, ghosts, strict=False))]


def _zero_inside_walls(v: np.ndarray, psi: np.ndarray) -> np.ndarray:
    """Return psi, with minus zero where the potential v is infinite."""
    return np.where(v.real == np.inf, -np.zeros((), psi.dtype), psi)


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return Re(conj(a) b)."""
    return a.real * b.real + a.imag * b.imag


class NumpyKernels(Kernels):
    """The operations of one equation, in NumPy. The boxes that it is given must have whole rows."""

    def __init__(self, domain: Domain, equation: Equation, potential: Tabulation) -> None:
        super().__init__(domain, equation, potential)
        self._boxes: dict[Box, tuple[Points, Walls, tuple[slice, ...]]] = {}
        self._pieces = list(boxes.pieces(domain.box))

    def _right_hand_side(self, operands: Operands, component: int) -> RightHandSide:
        """Return one component's right-hand side, on arrays that share the operands' memory."""
        state, all_d = [], []
        for number in range(self.domain.components):
            state.append(_array(operands.psi.component(number)))
            all_d.append({axis: _array(field.component(number)) for axis, field in operands.d.items()})
        fields = zip(self.potential.tables, operands.tables, strict=False)
        tables = {table.content: _array(field) for table, field in fields}
        derivatives = vars(operands.derivatives) if operands.derivatives else {}
        stored = {name: _array(field.component(component)) for name, field in derivatives.items() if field}
        return RightHandSide(self.domain, self.equation, self.potential, state, all_d, tables, component, stored)

    def _right_hand_sides(self, operands: Operands) -> list[RightHandSide]:
        return [self._right_hand_side(operands, number) for number in range(self.domain.components)]

    def _launches(self, work: Callable[[RightHandSide, Box], None], operands: Operands, region: Region) -> list[Launch]:
        """Return a launch of `work` for each piece of a region, and each component."""
        by_component = self._right_hand_sides(operands)
        pieces = [piece for box in region.boxes for piece in boxes.pieces(box)]
        return [functools.partial(_quiet(work), rhs, piece) for piece in pieces for rhs in by_component]

    def _with_walls(self, box: Box) -> tuple[Points, Walls, tuple[slice, ...]]:
        """Return a box's points, widened to hold each wall's neighbour; their walls; and the box's slices of them."""
        if box not in self._boxes:
            wider = []
            for axis, indices in enumerate(box):
                inner = [wall + inward for wall, inward in Points(self.domain, box).walls(axis) if wall in indices]
                wider.append(range(min([indices.start, *inner]), max([indices[-1], *inner]) + 1))
            p = Points(self.domain, tuple(wider))
            self._boxes[box] = p, Walls(p), boxes.slices(box, tuple(wider))
        return self._boxes[box]

    def stage(self, stage: Stage, region: Region) -> list[Launch]:
        def work(rhs: RightHandSide, box: Box) -> None:
            def damped(g: np.ndarray) -> np.ndarray:
                return g - 1j * (rhs.parameters.damping * g) if rhs.parameters.damping else g

            def values_of(field: Field) -> np.ndarray:
                return _on(field.component(rhs.component), box)

            p, walls, within = self._with_walls(box)
            rate = damped(rhs.terms(p, with_lz=False).g)
            if walls.points[0].size:
                walls.impose(rate, p.take(rhs.psi), damped(rhs.n_psi(p)))
            start = values_of(stage.start)
            change = stage.weight * (1j * rate[within])
            if stage.y2 and stage.y3:
                y2, y3, y4 = (values_of(y) - start for y in (stage.y2, stage.y3, stage.operands.psi))
                change += (y2 + 2 * y3 + y4) * (1 / 3)
            result = start + change
            if rhs.has_walls:
                v = np.broadcast_to(rhs.potential(p), rate.shape)
                result = np.where(walls.are_fixed[within], start, _zero_inside_walls(v[within], result))
            values_of(stage.out)[...] = result

        return (
            self._leapfrog_stage(stage, stage.kick, region)
            if stage.kick
            else self._launches(work, stage.operands, region)
        )

    def _leapfrog_stage(self, stage: Stage, kick: Kick, region: Region) -> list[Launch]:
        """Return launches that kick each component into `stage.out`, and then let the local terms act on it there."""

        def work(rhs: RightHandSide, box: Box) -> None:
            p, walls, within = self._with_walls(box)
            result = leapfrog.kicked(rhs, p, stage.weight, kick)[within]
            on_walls = _on(stage.start.component(rhs.component), box)
            _on(stage.out.component(rhs.component), box)[...] = np.where(walls.are_fixed[within], on_walls, result)

        launches = self._launches(work, stage.operands, region)
        if kick.local_dt:
            kicked = Operands(stage.out, tables=stage.operands.tables)
            launches += self._local_launches(kicked, stage.out, [kick.local_dt], region)
        return launches

    def differences(self, operands: Operands, region: Region) -> list[Launch]:
        def work(rhs: RightHandSide, box: Box) -> None:
            p = Points(self.domain, box)
            per_axis = [rhs.d(p, axis) for axis in rhs.axes]
            values = per_axis if len(rhs.stored_d) > 1 else [sum(per_axis[1:], per_axis[0])]
            for stored, d in zip(operands.d.values(), values, strict=True):
                _on(stored.component(rhs.component), box)[...] = d

        return self._launches(work, operands, region)

    def face_step(self, operands: Operands, axis: int, step: int, region: Region) -> list[Launch]:
        def work(rhs: RightHandSide, box: Box) -> None:
            for index in box[axis]:
                p = Points(self.domain, boxes.with_axis(box, axis, range(index, index + 1)))
                is_series = self.domain.scheme.steps > 2
                sent = rhs.powers(p, axis, step)[-1] if is_series else [rhs.second_difference(p, axis)]
                for layer, values in zip(self.domain.face_layers(index > 0, 0), sent, strict=True):
                    p.in_layer(rhs.stored_d[axis], axis, layer)[...] = values

        return self._launches(work, operands, region)

    @_quiet
    def reduce(
        self, reduction: Reduction, operands: Operands, component: int, search: Search | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        rhs = self._right_hand_side(operands, component)
        limbs, maxima = np.zeros((len(reduction.sums), LIMBS), np.int64), np.zeros(len(reduction.maxima))
        for box in self._pieces:
            p, walls, within = self._with_walls(box)
            if reduction == OBSERVABLES:
                values = _observables(rhs, p, walls)
            elif reduction == RESOLUTION:
                values = _resolution(rhs, p, walls)
            elif not search:
                raise ValueError(f"the {reduction.name} reduction needs a search")
            elif reduction == PRECONDITIONED:
                p, within = Points(self.domain, box), boxes.slices(box, box)
                values, _on(search.gradient.component(component), box)[...] = _preconditioned(rhs, p, box, search)
            else:
                values, gradient = _ground_state(rhs, p, walls, search)
                _on(search.gradient.component(component), box)[...] = gradient[within]
            weight = _trapezoid_weights(p)
            names = [name for name in reduction.sums if name in values]
            # Row by row, so that sums do not depend on how the grid is cut.
            rows = [(weight * values[name])[within].sum(axis=-1).ravel() for name in names]
            limbs[[reduction.sums.index(name) for name in names]] += limbs_of(np.array(rows))
            in_box = [values[name][within].max() if name in values else 0 for name in reduction.maxima]
            maxima = np.maximum(maxima, in_box)
        return limbs, maxima

    @_quiet
    def to_preconditioner(self, operands: Operands, component: int, search: Search) -> None:
        rhs, how = self._right_hand_side(operands, component), search.preconditioning[component]
        for box in self._pieces:
            psi, gradient = (_on(field.component(component), box) for field in (operands.psi, search.gradient))
            preconditioning.store_diagonal(rhs, box, search.shifts[component], how)
            preconditioning.store_residual(rhs, box, psi, gradient, how)

    @_quiet
    def zero_in_huge_potential(self, operands: Operands, limits: PotentialRange) -> None:
        for rhs, box in itertools.product(self._right_hand_sides(operands), self._pieces):
            factor = preconditioning.huge_potential_factor(rhs, Points(self.domain, box), limits)
            np.copyto(_on(operands.psi.component(rhs.component), box), 0, where=factor < 1)

    def _copy(self, field: Field, box: Box) -> np.ndarray:
        """Return a copy of a field on a box in global indices, which lies within the patch or just beyond it."""
        p = Points(self.domain, self.domain.box)
        for axis, indices in enumerate(self.domain.patch.to_local(box)):
            p = p.at(axis, indices)
        return p.take(_array(field)).copy()

    def stability_bounds(self, operands: Operands, linear: bool) -> StabilityBounds:
        by_component = self._right_hand_sides(operands)

        def potential(box: Box) -> list[tuple[list[np.ndarray], dict[Expression, np.ndarray]]]:
            p = Points(self.domain, self.domain.patch.to_local(box))
            return [([rhs.potential(p) for rhs in by_component], by_component[0].coefficients(p))]

        psi = None
        if not linear:
            psi = [functools.partial(self._copy, operands.psi.component(rhs.component)) for rhs in by_component]
        return find_stability_bounds(self.domain.grid, self.equation, self.domain.patch.box, psi, potential)

    def squared_error_function(self, exact: Source) -> Callable[[Field, float], np.ndarray]:
        def distance(psi: Field, time: float) -> np.ndarray:
            squares = []
            for box in exact.pieces(self.domain.box):
                error = _on(psi, box) - exact.values(self.domain.patch.to_global(box), time)
                squares.append((np.square(error.real).sum(), np.square(error.imag).sum()))
            return np.sum(squares, axis=0)

        return distance

    @_quiet
    def linear_combination(
        self, out: Field, out_weight: float, f: Field, f_weight: float, g: Field, g_weight: float
    ) -> None:
        for box in self._pieces:
            _on(out, box)[...] = out_weight * _on(out, box) + f_weight * _on(f, box) + g_weight * _on(g, box)

    @_quiet
    def total_density(self, psi: Field, table: Field) -> None:
        for box in self._pieces:
            _on(table, box)[...] = sum(density(_on(psi.component(n), box)) for n in range(self.domain.components))

    def local_step(self, operands: Operands, out: Field, dt: float, repeats: int, region: Region) -> list[Launch]:
        return self._local_launches(operands, out, [dt] * repeats, region)

    def _local_launches(self, operands: Operands, out: Field, lengths: list[float], region: Region) -> list[Launch]:
        """Return launches that store in `out` psi after a local step of each of these lengths."""
        by_component = self._right_hand_sides(operands)
        after_local_terms = (leapfrog if self.domain.is_leapfrog else split_step).after_local_terms

        def work(box: Box) -> None:
            points = Points(self.domain, box)
            equation = LocalEquation(by_component, points)
            psi = before = np.array(by_component[0].state_at(points))
            for dt in lengths:
                psi = after_local_terms(equation, psi, dt)
            if self.potential.has_walls:
                psi = np.where(equation.is_in_wall, -np.zeros((), psi.dtype), psi + 0j)
            is_fixed = self.domain.grid.is_fixed(self.domain.patch.to_global(box))
            for number, values in enumerate(np.where(is_fixed, before, psi)):
                _on(out.component(number), box)[...] = values

        return [functools.partial(_quiet(work), piece) for box in region.boxes for piece in boxes.pieces(box)]

    def as_array(self, field: Field) -> tuple[Any, list[Launch], list[Launch]]:
        return _on(field, self.domain.box), [], []

    def zero_inside_walls(self, operands: Operands) -> None:
        for rhs, box in itertools.product(self._right_hand_sides(operands), self._pieces):
            psi = _on(operands.psi.component(rhs.component), box)
            # Adding zero clears any minus zero outside the walls.
            psi[...] = _zero_inside_walls(rhs.potential(Points(self.domain, box)), psi + 0j)

    @_quiet
    def multiply(self, out: Field, factor: Field) -> None:
        _on(out, self.domain.box)[...] *= _on(factor, self.domain.box)


# ---- The reductions' values at each point, by the name of their total. A total that is left out is 0. ----


def _energies(rhs: RightHandSide, p: Points, terms: Terms) -> dict[str, np.ndarray]:
    """Return the values that the observables and the ground-state search share."""
    psi = p.take(rhs.psi)
    rho = density(psi)
    values = {
        "norm": rho,
        "max_density": rho,
        "kinetic": -_dot(psi, terms.a_laplacian),
        "cubic": -rhs.parameters.constant_s * rho * rho,
        "quintic": -rhs.parameters.constant_quintic * rho * rho * rho,
        "mean_field": rhs.mean_field(p) * rho,
        "spin_orbit": _dot(psi, terms.spin_orbit),
    }
    if rhs.component > 0:  # what belongs to all components is counted with the first
        return values
    local_terms = rhs.tabulation.terms
    if local_terms or len(rhs.state) > 1:
        values["max_total"] = np.sum(list(map(density, rhs.state_at(p))), axis=0)
    if local_terms:
        names = (*ENERGIES, *JACOBIAN_BOUNDS)
        values |= dict(zip(names, local_terms.values(names, rhs.state_at(p), rhs.coefficients(p)), strict=True))
    return values


def _observables(rhs: RightHandSide, p: Points, walls: Walls) -> dict[str, np.ndarray]:
    """Return the values of the norm, the energies, the angular momentum and the moments."""
    terms = rhs.terms_with_walls(p, walls, with_lz=True)
    values = _energies(rhs, p, terms)
    rho = values["norm"]
    values["potential"] = (rhs.counted_potential(p, walls.are_fixed).real - rhs.mean_field(p)) * rho
    values["angular"] = _dot(p.take(rhs.psi), terms.lz_psi)
    for axis in rhs.axes:
        name = AXES[axis]
        values[name] = p.coordinate(axis) * rho
        values[name + name] = p.coordinate(axis) ** 2 * rho
    return values


def _ground_state(
    rhs: RightHandSide, p: Points, walls: Walls, search: Search
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Return the values of a search's totals, and its gradient."""
    terms = rhs.terms_with_walls(p, walls, with_lz=False)
    psi = p.take(rhs.psi)
    direction, replaced = (
        p.take(_array(each.component(rhs.component))) for each in (search.direction, search.gradient)
    )
    gradient = np.where(rhs.potential(p).real != np.inf, -terms.g - search.shifts[rhs.component] * psi, 0)
    overlaps = {
        "gradient": density(gradient),
        "gradient_psi": _dot(gradient, psi),
        "gradient_direction": _dot(gradient, direction),
        "gradient_replaced": _dot(gradient, replaced),
        "direction_psi": _dot(direction, psi),
        "replaced_psi": _dot(replaced, psi),
    }
    return _energies(rhs, p, terms) | overlaps, gradient


def _preconditioned(
    rhs: RightHandSide, p: Points, box: Box, search: Search
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Return the values of the PRECONDITIONED totals, and the preconditioner's result."""
    how, psi = search.preconditioning[rhs.component], p.take(rhs.psi)
    gradient, direction = (_on(each.component(rhs.component), box) for each in (search.gradient, search.direction))
    residual, z = gradient - how.shift_change * psi, preconditioning.result_on(rhs, box, how)
    overlaps = {"square": density(z), "psi": _dot(z, psi), "residual": _dot(z, residual)}
    overlaps |= {"direction": _dot(z, direction), "direction_square": density(direction)}
    return overlaps | {"residual_square": density(residual)}, z


def _resolution(rhs: RightHandSide, p: Points, walls: Walls) -> dict[str, np.ndarray]:
    """Return the values at each point of the RESOLUTION reduction, by name. They are 0 on or within walls."""
    psi, g = p.take(rhs.psi), rhs.terms_with_walls(p, walls, with_lz=False).g
    values = {"frequency": -_dot(psi, g), "growth": 2 * _dot(psi, 1j * g)}
    for axis in rhs.axes:
        d = rhs.second_difference(p, axis) * rhs.h[axis] ** 2
        highest = rhs.highest_difference(p, axis, d)
        products = {"slope": -_dot(psi, d), "high_part": -_dot(psi, highest), "high_moment": _dot(d, highest)}
        products |= {"high_square": density(highest), "high_frequency": _dot(highest, g), "roughness": density(highest)}
        values |= {f"{name}_{AXES[axis]}": product for name, product in products.items()}
    counts = (rhs.potential(p).real != np.inf) & walls.are_interior
    return {name: np.where(counts, value, 0) for name, value in values.items()}


def _trapezoid_weights(p: Points) -> np.ndarray:
    """Return each point's weight in the trapezoid rule: halved for each end that is neither periodic nor a halo."""
    weight = np.ones(())
    for axis, size in enumerate(p.domain.patch.shape):
        along_axis = np.ones(len(p.indices[axis]))
        for side, end in enumerate((0, size - 1)):
            if p.end(axis, side) not in ("halo", "periodic"):
                along_axis[p.find(axis, end)] = 0.5
        weight = weight * p.broadcast(axis, along_axis)
    return weight
