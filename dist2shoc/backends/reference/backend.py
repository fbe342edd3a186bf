"""Runs the NumPy equations over a slab, a few planes at a time so that temporaries stay small."""

import functools
from collections.abc import Callable

import numpy as np

from ...model.case import Equation
from ...model.grid import AXES, chunks
from ..base import GHOSTS, SUMS, Array, Backend, Kernels, Launch, Operands, Part, Update
from .equations import RightHandSide, Walls, density
from .points import Points


class NumpyBackend(Backend):
    name = "numpy"

    def kernels(self, equation: Equation, potential: np.dtype | None) -> Kernels:
        return NumpyKernels(self, equation)


# Values that the walls then replace may overflow or be 0 / 0; a real blow-up is caught from the sums.
_quiet = np.errstate(all="ignore")


class NumpyKernels(Kernels):
    def __init__(self, backend: Backend, equation: Equation) -> None:
        self._backend = backend
        self._domain = backend.domain
        self._equation = equation
        self._boxes: dict[range, tuple[Points, Walls, slice]] = {}

    def _right_hand_side(self, operands: Operands) -> RightHandSide:
        view, planes = self._backend.layout.view, self._backend.layout.field_planes
        stored = [] if operands.d is None else np.split(view(operands.d), len(operands.d) // planes)
        v = None if operands.v is None else view(operands.v)
        return RightHandSide(self._domain, self._equation, view(operands.psi), stored, v)

    def _launches(self, work: Callable[[range], None], part: Part) -> list[Launch]:
        shape = self._domain.slab.shape
        return [functools.partial(_quiet(work), planes) for whole in part.ranges for planes in chunks(whole, shape)]

    def _box(self, planes: range) -> tuple[Points, Walls, slice]:
        """The planes, with a wall's neighbour added where it is missing, and where the planes are in that box."""
        if planes not in self._boxes:
            start, stop = planes.start, planes.stop
            for wall, inward in Points.on(self._domain, planes).walls(0):
                if wall in planes:
                    start, stop = min(start, wall + inward), max(stop, wall + inward + 1)
            p = Points.on(self._domain, range(start, stop))
            self._boxes[planes] = p, Walls(p), slice(planes.start - start, planes.stop - start)
        return self._boxes[planes]

    def stage(self, operands: Operands, update: Update, part: Part) -> list[Launch]:
        rhs, read = self._right_hand_side(operands), self._backend.read

        def damped(g: np.ndarray) -> np.ndarray:
            return g - 1j * (self._equation.damping * g) if self._equation.damping else g

        def work(planes: range) -> None:
            p, walls, own = self._box(planes)
            rate = damped(rhs.terms(p, with_lz=False)[0])
            walls.impose(rate, p.of(rhs.psi), damped(rhs.n_psi(p)))
            start, change = read(update.start, planes), update.weight * (1j * rate[own])
            if update.second is not None:
                y2, y3, y4 = (read(y, planes) - start for y in (update.second, update.third, operands.psi))
                change += (y2 + 2 * y3 + y4) * (1 / 3)
            self._backend.write(update.out, planes, start + change)

        return self._launches(work, part)

    def differences(self, operands: Operands, part: Part) -> list[Launch]:
        rhs = self._right_hand_side(operands)

        def work(planes: range) -> None:
            p = Points.on(self._domain, planes)
            per_axis = [rhs.d(p, axis) for axis in rhs.axes]
            values = per_axis if len(rhs.stored_d) > 1 else [sum(per_axis[1:], per_axis[0])]
            for stored, d in zip(rhs.stored_d, values, strict=True):
                stored[planes.start + GHOSTS : planes.stop + GHOSTS] = d

        return self._launches(work, part)

    def face_differences(self, psi: Array, faces: Array) -> list[Launch]:
        rhs, slab = self._right_hand_side(Operands(psi, None, None)), self._domain.slab

        @_quiet
        def work() -> None:
            for side, plane in enumerate((slab.local[:1], slab.local[-1:])):
                if slab.has_halo[side]:
                    faces[side] = rhs.second(Points.on(self._domain, plane), 0).ravel()

        return [work]

    @_quiet
    def measure(self, operands: Operands, residual: Array | None, velocity: Array | None, shift: float) -> np.ndarray:
        rhs, slab = self._right_hand_side(operands), self._domain.slab
        return np.concatenate(
            [self._sums(rhs, planes, residual, velocity, shift) for planes in chunks(slab.local, slab.shape)]
        )

    def _sums(
        self, rhs: RightHandSide, planes: range, residual: Array | None, velocity: Array | None, shift: float
    ) -> np.ndarray:
        p, walls, own = self._box(planes)
        psi, n_psi = p.of(rhs.psi), rhs.n_psi(p)
        g, a_laplacian, lz_psi = rhs.terms(p, with_lz=True)
        walls.impose(g, psi, n_psi)
        lz_psi[walls.points] = lz_psi[walls.inner]
        a_laplacian[walls.points] = (g - n_psi - self._equation.rotation * lz_psi)[walls.points]
        weight, rho = _trapezoid_weights(p), density(psi)
        # A row of sums per plane, so that they do not depend on the cut; in 1-D that would be one per point.
        rows = np.zeros((len(planes) if psi.ndim > 1 else 1, len(SUMS)))

        def integrate(name: str, values: np.ndarray) -> None:
            rows[:, SUMS.index(name)] = (weight * values)[own].reshape(len(rows), -1).sum(axis=1)

        def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
            return a.real * b.real + a.imag * b.imag

        integrate("norm", rho)
        integrate("kinetic", -dot(psi, a_laplacian))
        integrate("potential", rho * (0 if rhs.v is None else p.of(rhs.v).real))
        integrate("quartic", rho**2)
        if self._equation.quintic:
            integrate("sextic", rho**3)
        integrate("angular", dot(psi, lz_psi))
        for axis in rhs.axes:
            integrate(AXES[axis], p.coordinate(axis) * rho)
            integrate(AXES[axis] * 2, p.coordinate(axis) ** 2 * rho)
        rows[:, SUMS.index("max_density")] = rho.max()
        if residual is not None:
            r = -g - shift * psi
            self._backend.write(residual, planes, r[own])
            integrate("residual", density(r))
            integrate("residual_psi", dot(psi, r))
            if velocity is not None:
                momentum = p.of(self._backend.layout.view(velocity))
                integrate("velocity_residual", dot(momentum, r))
                integrate("velocity_psi", dot(momentum, psi))
        return rows

    @_quiet
    def combine(self, out: Array, own: float, f: Array, of_f: float, g: Array, of_g: float) -> None:
        read, slab = self._backend.read, self._domain.slab
        for planes in chunks(slab.local, slab.shape):
            self._backend.write(out, planes, own * read(out, planes) + of_f * read(f, planes) + of_g * read(g, planes))


def _trapezoid_weights(p: Points) -> np.ndarray:
    weight = np.ones(())
    for axis, size in enumerate(p.domain.slab.shape):
        along_axis = np.ones(len(p.indices[axis]))
        for side, end in enumerate((0, size - 1)):
            if p.end(axis, side) not in ("halo", "periodic"):
                along_axis[p.find(axis, end)] = 0.5
        weight = weight * p.spread(axis, along_axis)
    return weight
