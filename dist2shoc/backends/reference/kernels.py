"""Runs the NumPy equations over a patch, piece by piece, so that temporaries stay small."""

import functools
from collections.abc import Callable, Iterator

import numpy as np

from ...model import boxes
from ...model.boxes import Box
from ...model.case import Equation
from ...model.expression import Expression
from ...model.grid import AXES
from ...model.local_terms import ENERGIES, RESPONSE
from ...model.sources import Source
from ...model.stability import Extremes
from ...model.survey import density, survey
from ...model.tabulation import Tabulation
from ...parallel.exact_sums import LIMBS, limbs_of
from ..base import PEAKS, SUMS, Domain, Kernels, Launch, Operands, Part, Search, Stage
from ..layout import Field
from .cells import vortex_cells
from .equations import RightHandSide, Walls
from .points import Points

# Values that the walls then replace may overflow or be 0 / 0; a real blow-up is caught from the sums.
_quiet = np.errstate(all="ignore")


def _array(field: Field) -> np.ndarray:
    """In place, shaped like the patch with its ghosts."""
    memory, layout = field.memory, field.layout
    values = memory.view(np.result_type(memory, np.complex64)) if layout.parts == 2 else memory
    return values.reshape(-1, *(points + 2 * layout.ghost_rows for points in layout.shape[1:2]), *layout.shape[2:])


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

    def _right_hand_side(self, operands: Operands) -> RightHandSide:
        d = {axis: _array(field) for axis, field in operands.d.items()}
        v = {table.content: _array(field) for table, field in zip(self.potential.tables, operands.tables, strict=False)}
        return RightHandSide(self.domain, self.equation, _array(operands.psi), d, v, self.potential.has_walls)

    def _launches(self, work: Callable[[Box], None], part: Part) -> list[Launch]:
        return [functools.partial(_quiet(work), piece) for box in part.boxes for piece in boxes.pieces(box)]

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
        rhs = self._right_hand_side(stage.operands)

        def damped(g: np.ndarray) -> np.ndarray:
            return g - 1j * (self.equation.damping * g) if self.equation.damping else g

        def work(box: Box) -> None:
            p, walls, own = self._with_walls(box)
            rate = damped(rhs.terms(p, with_lz=False)[0])
            walls.impose(rate, p.of(rhs.psi), damped(rhs.n_psi(p)))
            start, change = _on(stage.start, box), stage.weight * (1j * rate[own])
            if stage.second and stage.third:
                y2, y3, y4 = (_on(y, box) - start for y in (stage.second, stage.third, stage.operands.psi))
                change += (y2 + 2 * y3 + y4) * (1 / 3)
            result = start + change
            if rhs.has_walls:
                result = np.where(walls.are_fixed[own], start, _held(rhs.potential(p)[own], result))
            _on(stage.out, box)[...] = result

        return self._launches(work, part)

    def differences(self, operands: Operands, part: Part) -> list[Launch]:
        rhs = self._right_hand_side(operands)

        def work(box: Box) -> None:
            p = Points(self.domain, box)
            per_axis = [rhs.d(p, axis) for axis in rhs.axes]
            values = per_axis if len(rhs.stored_d) > 1 else [sum(per_axis[1:], per_axis[0])]
            for stored, d in zip(operands.d.values(), values, strict=True):
                _on(stored, box)[...] = d

        return self._launches(work, part)

    def face_step(self, operands: Operands, axis: int, step: int, part: Part) -> list[Launch]:
        rhs = self._right_hand_side(operands)

        def work(box: Box) -> None:
            for index in box[axis]:
                p = Points(self.domain, boxes.with_axis(box, axis, range(index, index + 1)))
                found = rhs.powers(p, axis, step)[-1] if self.domain.scheme.steps > 2 else [rhs.second(p, axis)]
                for layer, values in zip(self.domain.face_layers(index > 0, 0), found, strict=True):
                    p.in_layer(rhs.stored_d[axis], axis, layer)[...] = values

        return self._launches(work, part)

    @_quiet
    def measure(self, operands: Operands, search: Search | None) -> tuple[np.ndarray, np.ndarray]:
        rhs = self._right_hand_side(operands)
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
        g, a_laplacian, lz_psi = rhs.terms(p, with_lz=True)
        walls.impose(g, psi, n_psi)
        lz_psi[walls.points] = lz_psi[walls.inner]
        a_laplacian[walls.points] = (g - n_psi - self.equation.rotation * lz_psi)[walls.points]
        rho, v, is_open = density(psi), rhs.counted_potential(p, walls.are_fixed).real, rhs.potential(p).real != np.inf
        found = {
            **{"norm": rho, "max_density": rho, "kinetic": -_dot(psi, a_laplacian), "potential": v * rho},
            **{"cubic": -self.equation.plain_s * rho * rho, "quintic": -self.equation.plain_quintic * rho * rho * rho},
            "angular": _dot(psi, lz_psi),
        }
        if terms := self.equation.terms:
            names = (*ENERGIES, *RESPONSE)
            found |= dict(zip(names, terms.values(names, psi, rhs.coefficients(p)), strict=True))
        for axis in rhs.axes:
            found |= {AXES[axis]: p.coordinate(axis) * rho, AXES[axis] * 2: p.coordinate(axis) ** 2 * rho}
        if search:
            residual, velocity = np.where(is_open, -g - search.shift * psi, 0), p.of(_array(search.velocity))
            gradient = search.reach / np.maximum(search.reach, v - search.base) * residual
            _on(search.residual, box)[...] = gradient[own]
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

    def survey(self, operands: Operands, linear: bool) -> Extremes:
        def potential(box: Box) -> list[tuple[np.ndarray, dict[Expression, np.ndarray]]]:
            rhs, p = self._right_hand_side(operands), Points(self.domain, self.domain.patch.to_local(box))
            return [(rhs.potential(p), rhs.coefficients(p))]

        psi = None if linear else functools.partial(self._copy, operands.psi)
        return survey(self.domain.grid, self.equation, self.domain.patch.box, psi, potential)

    def vortex_cells(self, psi: Field, floor: float) -> np.ndarray:
        found = [np.zeros((0, self.domain.grid.dim), int)]
        for box in boxes.pieces(self.domain.cells):
            corners = self.domain.patch.to_global(boxes.shrunk(box, -1, [(False, True)] * len(box)))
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
    def combine(self, out: Field, own: float, f: Field, of_f: float, g: Field, of_g: float) -> None:
        for box in self._pieces:
            _on(out, box)[...] = own * _on(out, box) + of_f * _on(f, box) + of_g * _on(g, box)

    def hold(self, operands: Operands) -> None:
        for box in self._pieces:
            _on(operands.psi, box)[...] = _held(_on(operands.tables[0], box), _on(operands.psi, box) + 0j)

    @_quiet
    def multiply(self, out: Field, factor: Field) -> None:
        _on(out, self.domain.box)[...] *= _on(factor, self.domain.box)


def _resolution(rhs: RightHandSide, p: Points) -> Iterator[tuple[str, np.ndarray]]:
    """What the health checks need, valid off the walls."""
    for axis in rhs.axes:
        name, finest = AXES[axis], (d := rhs.second(p, axis) * rhs.h[axis] ** 2)
        if (steps := rhs.domain.scheme.steps) > 2:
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
