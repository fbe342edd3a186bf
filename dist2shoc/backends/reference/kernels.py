"""Runs the NumPy equations over a patch, piece by piece, so that temporaries stay small."""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ...case.case import Equation
from ...case.grid import AXES
from ...case.sources import Source
from ...discretization import boxes
from ...discretization.boxes import Box
from ...formulas.expression import Expression
from ...formulas.local_terms import ENERGIES, RESPONSE
from ...parallel.exact_sums import LIMBS, limbs_of
from ..domain import Domain
from ..kernels import PEAKS, SUMS, Kernels, Launch, Operands, Part, Search, Stage
from ..layout import Field
from ..stability_bounds import StabilityBounds
from ..tabulation import Tabulation
from .cells import vortex_cells
from .equations import RightHandSide, Walls
from .local_flow import local_flow
from .points import Points
from .stability_bounds import density, find_stability_bounds

# Values that the walls then replace may overflow or be 0 / 0; a real blow-up is caught from the sums.
_quiet = np.errstate(all="ignore")


def _array(field: Field) -> np.ndarray:
    """In place, shaped like the patch with its ghosts."""
    memory, layout = field.memory, field.layout
    values = memory if layout.parts == 1 else memory.view(np.result_type(memory, np.complex64))
    rows = (points + 2 * layout.ghost_rows for points in layout.shape[1:2])
    return values.reshape(-1, *rows, *layout.shape[2:], max(1, layout.parts // 2))[..., layout.component]


def _on(field: Field, box: Box) -> np.ndarray:
    ghosts = (field.layout.origin // field.layout.strides[0], field.layout.ghost_rows, 0)
    return _array(field)[*(slice(r.start + count, r.stop + count) for r, count in zip(box, ghosts, strict=False))]


def _held(v: np.ndarray, psi: np.ndarray) -> np.ndarray:
    return np.where(v.real == np.inf, -np.zeros((), psi.dtype), psi)


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a.real * b.real + a.imag * b.imag


class NumpyKernels(Kernels):
    """The boxes that it is given have whole rows."""

    def __init__(self, domain: Domain, equation: Equation, potential: Tabulation) -> None:
        super().__init__(domain, equation, potential)
        self._boxes: dict[Box, tuple[Points, Walls, tuple[slice, ...]]] = {}
        self._pieces = list(boxes.pieces(domain.box))

    def _right_hand_side(self, operands: Operands, component: int = 0) -> RightHandSide:
        numbers = range(self.domain.components)
        state = [_array(operands.psi.component(n)) for n in numbers]
        d = [{axis: _array(field.component(n)) for axis, field in operands.d.items()} for n in numbers]
        tables = zip(self.potential.tables, operands.tables, strict=False)
        by_content = {table.content: _array(field) for table, field in tables}
        return RightHandSide(self.domain, self.equation, self.potential, state, d, by_content, component)

    def _launches(self, work: Callable[[RightHandSide, Box], None], operands: Operands, part: Part) -> list[Launch]:
        each = [self._right_hand_side(operands, n) for n in range(self.domain.components)]
        pieces = [piece for box in part.boxes for piece in boxes.pieces(box)]
        return [functools.partial(_quiet(work), rhs, piece) for piece in pieces for rhs in each]

    def _with_walls(self, box: Box) -> tuple[Points, Walls, tuple[slice, ...]]:
        """The box, with a wall's neighbour added where it is missing, and where the box is among those points."""
        if box not in self._boxes:
            wider = []
            for axis, own in enumerate(box):
                inner = [wall + inward for wall, inward in Points(self.domain, box).walls(axis) if wall in own]
                wider.append(range(min([own.start, *inner]), max([own[-1], *inner]) + 1))
            p = Points(self.domain, tuple(wider))
            self._boxes[box] = p, Walls(p), boxes.slices(box, tuple(wider))
        return self._boxes[box]

    def stage(self, stage: Stage, part: Part) -> list[Launch]:
        def work(rhs: RightHandSide, box: Box) -> None:
            def damped(g: np.ndarray) -> np.ndarray:
                return g - 1j * (rhs.own.damping * g) if rhs.own.damping else g

            def within(field: Field) -> np.ndarray:
                return _on(field.component(rhs.component), box)

            p, walls, own = self._with_walls(box)
            rate = damped(rhs.terms(p, with_lz=False)[0])
            if walls.points[0].size:
                walls.impose(rate, p.of(rhs.psi), damped(rhs.n_psi(p)))
            start, change = within(stage.start), stage.weight * (1j * rate[own])
            if stage.second and stage.third:
                y2, y3, y4 = (within(y) - start for y in (stage.second, stage.third, stage.operands.psi))
                change += (y2 + 2 * y3 + y4) * (1 / 3)
            result = start + change
            if rhs.has_walls:
                v = np.broadcast_to(rhs.potential(p), rate.shape)
                result = np.where(walls.are_fixed[own], start, _held(v[own], result))
            within(stage.out)[...] = result

        return self._launches(work, stage.operands, part)

    def differences(self, operands: Operands, part: Part) -> list[Launch]:
        def work(rhs: RightHandSide, box: Box) -> None:
            p = Points(self.domain, box)
            per_axis = [rhs.d(p, axis) for axis in rhs.axes]
            values = per_axis if len(rhs.stored_d) > 1 else [sum(per_axis[1:], per_axis[0])]
            for stored, d in zip(operands.d.values(), values, strict=True):
                _on(stored.component(rhs.component), box)[...] = d

        return self._launches(work, operands, part)

    def face_step(self, operands: Operands, axis: int, step: int, part: Part) -> list[Launch]:
        def work(rhs: RightHandSide, box: Box) -> None:
            for index in box[axis]:
                p = Points(self.domain, boxes.with_axis(box, axis, range(index, index + 1)))
                found = rhs.powers(p, axis, step)[-1] if self.domain.scheme.steps > 2 else [rhs.second(p, axis)]
                for layer, values in zip(self.domain.face_layers(index > 0, 0), found, strict=True):
                    p.in_layer(rhs.stored_d[axis], axis, layer)[...] = values

        return self._launches(work, operands, part)

    @_quiet
    def measure(self, operands: Operands, search: Search | None, component: int) -> tuple[np.ndarray, np.ndarray]:
        rhs = self._right_hand_side(operands, component)
        limbs, peaks = np.zeros((len(SUMS), LIMBS), np.int64), np.zeros(len(PEAKS))
        for box in self._pieces:
            p, _, own = self._with_walls(box)
            found, weight = self._integrands(rhs, box, search), _trapezoid_weights(p)
            # Row by row, so that sums do not depend on the cut.
            names = [name for name in SUMS if name in found]
            rows = [(weight * found[name])[own].sum(axis=-1).ravel() for name in names]
            limbs[list(map(SUMS.index, names))] += limbs_of(np.array(rows))
            peaks = np.maximum(peaks, [found[name][own].max() if name in found else 0 for name in PEAKS])
        return limbs, peaks

    def _integrands(self, rhs: RightHandSide, box: Box, search: Search | None) -> dict[str, np.ndarray]:
        p, walls, own = self._with_walls(box)
        psi, n_psi = p.of(rhs.psi), rhs.n_psi(p, walls.are_fixed)
        g, a_laplacian, lz_psi, coupled = rhs.terms(p, with_lz=True)
        walls.impose(g, psi, n_psi)
        lz_psi[walls.points], coupled[walls.points] = lz_psi[walls.inner], coupled[walls.inner]
        a_laplacian[walls.points] = (g - n_psi - self.equation.rotation * lz_psi + coupled)[walls.points]
        rho, v, is_open = density(psi), rhs.counted_potential(p, walls.are_fixed).real, rhs.potential(p).real != np.inf
        found = {
            **{
                "norm": rho,
                "max_density": rho,
                "kinetic": -_dot(psi, a_laplacian),
                "mean_field": rhs.mean_field(p) * rho,
            },
            **{"potential": (v - rhs.mean_field(p)) * rho},
            **{"cubic": -rhs.own.constant_s * rho * rho, "quintic": -rhs.own.constant_quintic * rho * rho * rho},
            **{"angular": _dot(psi, lz_psi), "spin_orbit": _dot(psi, coupled)},
        }
        if (self.potential.terms or len(rhs.state) > 1) and not rhs.component:
            found["max_total"] = np.sum(list(map(density, rhs.all_at(p))), axis=0)
        if (terms := self.potential.terms) and not rhs.component:
            names = (*ENERGIES, *RESPONSE)
            found |= dict(zip(names, terms.values(names, rhs.all_at(p), rhs.coefficients(p)), strict=True))
        for axis in rhs.axes:
            found |= {AXES[axis]: p.coordinate(axis) * rho, AXES[axis] * 2: p.coordinate(axis) ** 2 * rho}
        if search:
            residual = np.where(is_open, -g - search.shifts[rhs.component] * psi, 0)
            velocity = p.of(_array(search.velocity.component(rhs.component)))
            gradient = search.reach / np.maximum(search.reach, v - search.base) * residual
            _on(search.residual.component(rhs.component), box)[...] = gradient[own]
            found |= {"residual": density(residual), "gradient": density(gradient), "gradient_psi": _dot(psi, gradient)}
            found |= {"velocity_gradient": _dot(velocity, gradient), "velocity_psi": _dot(velocity, psi)}
        else:
            found |= {name: np.where(is_open & walls.are_off, values, 0) for name, values in _resolution(rhs, p)}
        return found

    def _copy(self, field: Field, box: Box) -> np.ndarray:
        """Of a box of the grid that lies within the patch, or just beyond it."""
        p = Points(self.domain, self.domain.box)
        for axis, indices in enumerate(self.domain.patch.to_local(box)):
            p = p.at(axis, indices)
        return p.of(_array(field)).copy()

    def stability_bounds(self, operands: Operands, linear: bool) -> StabilityBounds:
        each = [self._right_hand_side(operands, n) for n in range(self.domain.components)]

        def potential(box: Box) -> list[tuple[list[np.ndarray], dict[Expression, np.ndarray]]]:
            p = Points(self.domain, self.domain.patch.to_local(box))
            return [([rhs.potential(p) for rhs in each], each[0].coefficients(p))]

        psi = None if linear else [functools.partial(self._copy, operands.psi.component(rhs.component)) for rhs in each]
        return find_stability_bounds(self.domain.grid, self.equation, self.domain.patch.box, psi, potential)

    def vortex_cells(self, psi: Field, floor: float) -> np.ndarray:
        found = [np.zeros((0, self.domain.grid.dim), int)]
        for box in boxes.pieces(self.domain.cells):
            corners = self.domain.patch.to_global(boxes.shrink(box, -1, [(False, True)] * len(box)))
            found.append(vortex_cells(self._copy(psi, corners), floor) + np.array([r.start for r in box]))
        return np.concatenate(found)

    def distance_from(self, exact: Source) -> Callable[[Field, float], np.ndarray]:
        def distance(psi: Field, time: float) -> np.ndarray:
            domain = self.domain
            errors = (
                _on(psi, box) - exact.values(domain.patch.to_global(box), time) for box in exact.pieces(domain.box)
            )
            return np.sum([(np.square(error.real).sum(), np.square(error.imag).sum()) for error in errors], axis=0)

        return distance

    @_quiet
    def linear_combination(self, out: Field, own: float, f: Field, of_f: float, g: Field, of_g: float) -> None:
        for box in self._pieces:
            _on(out, box)[...] = own * _on(out, box) + of_f * _on(f, box) + of_g * _on(g, box)

    @_quiet
    def total_density(self, psi: Field, table: Field) -> None:
        for box in self._pieces:
            _on(table, box)[...] = sum(density(_on(psi.component(n), box)) for n in range(self.domain.components))

    def local_step(self, operands: Operands, out: Field, dt: float) -> list[Launch]:
        each = [self._right_hand_side(operands, n) for n in range(self.domain.components)]

        def work(box: Box) -> None:
            for number, values in enumerate(local_flow(each, Points(self.domain, box), dt)):
                _on(out.component(number), box)[...] = values

        return [functools.partial(_quiet(work), box) for box in self._pieces]

    def as_array(self, field: Field) -> tuple[Any, list[Launch], list[Launch]]:
        return _on(field, self.domain.box), [], []

    def zero_inside_walls(self, operands: Operands) -> None:
        for component, box in itertools.product(range(self.domain.components), self._pieces):
            v, psi = (
                self._right_hand_side(operands, component).potential(Points(self.domain, box)),
                operands.psi.component(component),
            )
            _on(psi, box)[...] = _held(v, _on(psi, box) + 0j)

    @_quiet
    def multiply(self, out: Field, factor: Field) -> None:
        _on(out, self.domain.box)[...] *= _on(factor, self.domain.box)


def _resolution(rhs: RightHandSide, p: Points) -> Iterator[tuple[str, np.ndarray]]:
    """What the health checks need, valid off the walls."""
    for axis in rhs.axes:
        name, finest = AXES[axis], (d := rhs.second(p, axis) * rhs.h[axis] ** 2)
        if rhs.domain.scheme.is_spectral:
            finest = p.of(rhs.stored_d[2])
        elif (steps := rhs.domain.scheme.steps) > 2:
            finest = -((-1) ** steps) * rhs.powers(p, axis, steps)[-1].value
        elif steps == 2:
            finest = 12 * (rhs.derivatives(p, axis, with_first=False)[0] * rhs.h[axis] ** 2 - d)
        yield from ((f"ripple_{name}", _dot(d, finest)), (f"roughness_{name}", density(finest)))
        for wall, inward in p.walls(axis) if rhs.domain.grid.boundary[axis] == "dirichlet" else ():
            is_beside = p.spread(axis, np.equal(p.indices[axis], wall + inward))
            yield f"beside_{name}{int(inward < 0)}", density(p.of(rhs.psi)) * is_beside


def _trapezoid_weights(p: Points) -> np.ndarray:
    weight = np.ones(())
    for axis, size in enumerate(p.domain.patch.shape):
        along_axis = np.ones(len(p.indices[axis]))
        for side, end in enumerate((0, size - 1)):
            if p.end(axis, side) not in ("halo", "periodic"):
                along_axis[p.find(axis, end)] = 0.5
        weight = weight * p.spread(axis, along_axis)
    return weight
