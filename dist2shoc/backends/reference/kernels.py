"""Runs the NumPy equations over a slab, a few planes at a time so that temporaries stay small."""

import functools
from collections.abc import Callable, Iterator

import numpy as np

from ...model.case import Equation
from ...model.grid import AXES, chunks
from ...model.schemes import GHOSTS
from ...model.sources import Source
from ...model.stability import Extremes
from ...model.survey import density, survey
from ...model.tabulation import Tabulation
from ..base import PEAKS, SUMS, Domain, Kernels, Launch, Operands, Part, Search, Stage
from ..layout import Field, joined
from .cells import vortex_cells
from .equations import RightHandSide, Walls
from .points import Points

# Values that the walls then replace may overflow or be 0 / 0; a real blow-up is caught from the sums.
_quiet = np.errstate(all="ignore")


def _array(field: Field) -> np.ndarray:
    """In place, shaped like the slab with its ghost planes."""
    memory, layout = field.memory, field.layout
    values = memory.view(np.result_type(memory, np.complex64)) if layout.parts == 2 else memory
    return values.reshape(-1, *layout.shape[1:])


def _on(field: Field, planes: range) -> np.ndarray:
    return _array(field)[planes.start + GHOSTS : planes.stop + GHOSTS]


def _held(v: np.ndarray, psi: np.ndarray) -> np.ndarray:
    return np.where(v.real == np.inf, -np.zeros((), psi.dtype), psi)


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a.real * b.real + a.imag * b.imag


class NumpyKernels(Kernels):
    """The boxes that it is given are whole planes."""

    def __init__(self, domain: Domain, equation: Equation, potential: Tabulation) -> None:
        super().__init__(domain, equation, potential)
        self._boxes: dict[range, tuple[Points, Walls, slice]] = {}
        self._chunks = list(chunks(domain.slab.local, domain.slab.shape))

    def _right_hand_side(self, operands: Operands) -> RightHandSide:
        d, v = ([*map(_array, fields)] for fields in (operands.d, operands.tables))
        return RightHandSide(self.domain, self.equation, _array(operands.psi), d, v, self.potential.has_walls)

    def _launches(self, work: Callable[[range], None], part: Part) -> list[Launch]:
        shape = self.domain.slab.shape
        return [functools.partial(_quiet(work), planes) for box in part.boxes for planes in chunks(box[0], shape)]

    def _box(self, planes: range) -> tuple[Points, Walls, slice]:
        """The planes, with a wall's neighbour added where it is missing, and where the planes are in that box."""
        if planes not in self._boxes:
            start, stop = planes.start, planes.stop
            for wall, inward in Points.on(self.domain, planes).walls(0):
                if wall in planes:
                    start, stop = min(start, wall + inward), max(stop, wall + inward + 1)
            p = Points.on(self.domain, range(start, stop))
            self._boxes[planes] = p, Walls(p), slice(planes.start - start, planes.stop - start)
        return self._boxes[planes]

    def stage(self, stage: Stage, part: Part) -> list[Launch]:
        rhs = self._right_hand_side(stage.operands)

        def damped(g: np.ndarray) -> np.ndarray:
            return g - 1j * (self.equation.damping * g) if self.equation.damping else g

        def work(planes: range) -> None:
            p, walls, own = self._box(planes)
            rate = damped(rhs.terms(p, with_lz=False)[0])
            walls.impose(rate, p.of(rhs.psi), damped(rhs.n_psi(p)))
            start, change = _on(stage.start, planes), stage.weight * (1j * rate[own])
            if stage.second and stage.third:
                y2, y3, y4 = (_on(y, planes) - start for y in (stage.second, stage.third, stage.operands.psi))
                change += (y2 + 2 * y3 + y4) * (1 / 3)
            result = start + change
            if rhs.has_walls:
                result = np.where(walls.are_fixed[own], start, _held(rhs.potential(p)[own], result))
            _on(stage.out, planes)[...] = result

        return self._launches(work, part)

    def differences(self, operands: Operands, part: Part) -> list[Launch]:
        rhs = self._right_hand_side(operands)

        def work(planes: range) -> None:
            p = Points.on(self.domain, planes)
            per_axis = [rhs.d(p, axis) for axis in rhs.axes]
            values = per_axis if len(rhs.stored_d) > 1 else [sum(per_axis[1:], per_axis[0])]
            for stored, d in zip(rhs.stored_d, values, strict=True):
                stored[planes.start + GHOSTS : planes.stop + GHOSTS] = d

        return self._launches(work, part)

    def face_differences(self, psi: Field, axis: int, out: Field, part: Part) -> list[Launch]:
        rhs = self._right_hand_side(Operands(psi))

        def work(planes: range) -> None:
            for plane in planes:
                _array(out)[int(plane > 0)] = rhs.second(Points.on(self.domain, range(plane, plane + 1)), axis)[0]

        return self._launches(work, part)

    @_quiet
    def measure(self, operands: Operands, search: Search | None) -> np.ndarray:
        rhs = self._right_hand_side(operands)
        return np.concatenate([self._sums(rhs, planes, search) for planes in self._chunks])

    def _sums(self, rhs: RightHandSide, planes: range, search: Search | None) -> np.ndarray:
        p, walls, own = self._box(planes)
        psi, n_psi = p.of(rhs.psi), rhs.n_psi(p, walls.are_fixed)
        g, a_laplacian, lz_psi = rhs.terms(p, with_lz=True)
        walls.impose(g, psi, n_psi)
        lz_psi[walls.points] = lz_psi[walls.inner]
        a_laplacian[walls.points] = (g - n_psi - self.equation.rotation * lz_psi)[walls.points]
        rho, v, is_open = density(psi), rhs.counted_potential(p, walls.are_fixed).real, rhs.potential(p).real != np.inf
        found = {
            **{"norm": rho, "max_density": rho, "kinetic": -_dot(psi, a_laplacian), "potential": v * rho},
            **{"cubic": -self.equation.s * rho * rho, "quintic": -self.equation.quintic * rho * rho * rho},
            "angular": _dot(psi, lz_psi),
        }
        for axis in rhs.axes:
            found |= {AXES[axis]: p.coordinate(axis) * rho, AXES[axis] * 2: p.coordinate(axis) ** 2 * rho}
        if search:
            residual, velocity = np.where(is_open, -g - search.shift * psi, 0), p.of(_array(search.velocity))
            gradient = search.reach / np.maximum(search.reach, v - search.base) * residual
            _on(search.residual, planes)[...] = gradient[own]
            found |= {"residual": density(residual), "gradient": density(gradient), "gradient_psi": _dot(psi, gradient)}
            found |= {"velocity_gradient": _dot(velocity, gradient), "velocity_psi": _dot(velocity, psi)}
        else:
            found |= {name: np.where(is_open & walls.are_off, values, 0) for name, values in _resolution(rhs, p)}
        # A row for each plane, so that sums do not depend on the cut; in 1-D that would be one for each point.
        rows, weight = np.zeros((len(planes) if psi.ndim > 1 else 1, len(SUMS) + len(PEAKS))), _trapezoid_weights(p)
        for column, name in enumerate((*SUMS, *PEAKS)):
            if name in found and name in SUMS:
                rows[:, column] = (weight * found[name])[own].reshape(len(rows), -1).sum(axis=1)
            elif name in found:
                rows[:, column] = found[name][own].max()
        return rows

    def _planes(self, field: Field, planes: range) -> np.ndarray:
        """A copy of global planes of the slab, or of those just beyond it."""
        slab, indices = self.domain.slab, np.array(planes)
        if not slab.has_halo[planes.start >= slab.planes.start]:
            indices = self.domain.grid.stored_index(0, indices)
        return _array(field)[indices - slab.planes.start + GHOSTS]

    def survey(self, operands: Operands, linear: bool) -> Extremes:
        def potential(planes: range) -> list[np.ndarray]:
            parts = [self._planes(table, planes) for table in operands.tables]
            return [joined(np.array(parts)) if parts else np.zeros(1)]

        psi = None if linear else functools.partial(self._planes, operands.psi)
        return survey(self.domain.grid, self.equation, self.domain.slab.planes, psi, potential)

    def vortex_cells(self, psi: Field, floor: float) -> np.ndarray:
        grid, slab, found = self.domain.grid, self.domain.slab, []
        goes_on = slab.has_halo[1] or grid.boundary[0] == "periodic"
        for planes in chunks(slab.planes if goes_on else slab.planes[:-1], slab.shape):
            found.append(vortex_cells(grid, self._planes(psi, range(planes.start, planes.stop + 1)), floor))
            found[-1][:, 0] += planes.start - slab.planes.start
        return np.concatenate(found)

    def distance_from(self, exact: Source) -> Callable[[Field, float], np.ndarray]:
        def distance(psi: Field, time: float) -> np.ndarray:
            errors = (
                _on(psi, planes) - exact.values(self.domain.slab.to_global(planes), time) for planes in self._chunks
            )
            return np.sum([(np.square(error.real).sum(), np.square(error.imag).sum()) for error in errors], axis=0)

        return distance

    @_quiet
    def combine(self, out: Field, own: float, f: Field, of_f: float, g: Field, of_g: float) -> None:
        for planes in self._chunks:
            _on(out, planes)[...] = own * _on(out, planes) + of_f * _on(f, planes) + of_g * _on(g, planes)

    def hold(self, operands: Operands) -> None:
        for planes in self._chunks:
            _on(operands.psi, planes)[...] = _held(_on(operands.tables[0], planes), _on(operands.psi, planes) + 0j)

    @_quiet
    def multiply(self, out: Field, factor: Field) -> None:
        _on(out, self.domain.slab.local)[...] *= _on(factor, self.domain.slab.local)


def _resolution(rhs: RightHandSide, p: Points) -> Iterator[tuple[str, np.ndarray]]:
    """What the health checks need, valid off the walls."""
    for axis in rhs.axes:
        name, finest = AXES[axis], (d := rhs.second(p, axis) * rhs.h[axis] ** 2)
        if rhs.domain.scheme.name != "cd":
            finest = 12 * (rhs.derivatives(p, axis, with_first=False)[0] * rhs.h[axis] ** 2 - d)
        yield from ((f"ripple_{name}", _dot(d, finest)), (f"roughness_{name}", density(finest)))
        for wall, inward in p.walls(axis) if rhs.domain.grid.boundary[axis] == "dirichlet" else ():
            is_beside = p.spread(axis, np.equal(p.indices[axis], wall + inward))
            yield f"beside_{name}{int(inward < 0)}", density(p.of(rhs.psi)) * is_beside


def _trapezoid_weights(p: Points) -> np.ndarray:
    weight = np.ones(())
    for axis, size in enumerate(p.domain.slab.shape):
        along_axis = np.ones(len(p.indices[axis]))
        for side, end in enumerate((0, size - 1)):
            if p.end(axis, side) not in ("halo", "periodic"):
                along_axis[p.find(axis, end)] = 0.5
        weight = weight * p.spread(axis, along_axis)
    return weight
