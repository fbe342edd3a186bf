"""The right-hand side in NumPy, written as in the 2SHOC paper, as a reference for the compiled kernels.

G = -H psi = a Lap psi + N psi + rotation Lz psi - A p psi, where N psi holds the terms that take no derivative.
"""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ...case.equation import Component, Equation
from ...case.grid import WALLS
from ...discretization.schemes import series_term
from ...formulas.algebra import ZERO
from ...formulas.expression import Expression
from ..domain import Domain
from ..layout import join_real_and_imaginary
from ..tabulation import MEAN_FIELD, Tabulation
from .points import Points, along, is_in_hard_wall, three_point_values
from .series import Power, powers
from .stability_bounds import density, potential_mask


def real_ratio(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    """Return Re(numerator / denominator)."""
    return (numerator.real * denominator.real + numerator.imag * denominator.imag) / density(denominator)


class Terms(NamedTuple):
    """The right-hand side G at some points, and those of its terms that take derivatives."""

    g: np.ndarray
    a_laplacian: np.ndarray  # a Lap psi
    lz_psi: np.ndarray
    spin_orbit: np.ndarray  # A p psi


@dataclass(frozen=True)
class RightHandSide:
    """The right-hand side of one component's equation, at any points of the patch.

    Its fields are shaped like the patch with its ghosts. Each method returns values at the points `p`.
    """

    domain: Domain
    equation: Equation
    tabulation: Tabulation
    state: Sequence[np.ndarray]  # by component
    all_d: Sequence[Mapping[int, np.ndarray]]  # by component, as Operands.d
    tables: Mapping[Expression, np.ndarray]  # by content
    component: int
    stored: Mapping[str, np.ndarray]  # this component's Operands.derivatives, by name; empty if a stencil takes them

    @property
    def psi(self) -> np.ndarray:
        """This component of the state."""
        return self.state[self.component]

    @property
    def stored_d(self) -> Mapping[int, np.ndarray]:
        """This component's stored second differences or face steps, by axis."""
        return self.all_d[self.component]

    @property
    def has_walls(self) -> bool:
        """Whether V has hard walls, where it is infinite."""
        return self.tabulation.has_walls

    @functools.cached_property
    def parameters(self) -> Component:
        """This component's coefficients."""
        return self.equation.coefficients[self.component]

    @functools.cached_property
    def _couplings(self) -> list[tuple[int, "RightHandSide", complex]]:
        """The axis, the other component and the value of each entry in this component's spin-orbit couplings."""
        rows = np.ndenumerate(self.equation.spin_orbit_matrices(self.domain.grid.dim)[:, self.component])
        return [(axis, replace(self, component=other), complex(entry)) for (axis, other), entry in rows if entry]

    @functools.cached_property
    def h(self) -> tuple[float, ...]:
        """The grid spacing along each axis."""
        return self.domain.grid.spacing

    @functools.cached_property
    def a(self) -> tuple[float, ...]:
        """The coefficient of the second derivative along each axis."""
        return self.parameters.a_along(self.domain.grid.dim)

    @property
    def axes(self) -> range:
        return range(self.domain.grid.dim)

    def potential(self, p: Points) -> np.ndarray:
        """Return V, with the mean field if there is one."""
        parts = [p.take(self.tables[part]) for part in self.tabulation.parts[self.component] if part is not ZERO]
        v = join_real_and_imaginary(np.array(parts)) if parts else np.zeros((), self.domain.real)
        return v + self.mean_field(p) if self.tabulation.has_mean_field else v

    def mean_field(self, p: Points) -> np.ndarray | float:
        """Return the mean field's potential, or 0 if there is none."""
        return p.take(self.tables[MEAN_FIELD]) if self.tabulation.has_mean_field else 0.0

    def counted_potential(self, p: Points, fixed: Any = False) -> np.ndarray:
        """Return V, or 0 where it is ignored. `fixed` tells which of the points lie on a dirichlet wall."""
        v = self.potential(p)
        if fixed is False and not self.has_walls:
            return v
        return np.where(potential_mask(self.domain.grid, self.equation, v, density(p.take(self.psi)), fixed), v, 0)

    def coefficients(self, p: Points) -> dict[Expression, np.ndarray]:
        """Return the values of the tables that the other local terms may read, by their expressions."""
        return {content: p.take(values) for content, values in self.tables.items() if content.name != "given"}

    def state_at(self, p: Points) -> list[np.ndarray]:
        """Return the values of every component of the state."""
        return [p.take(psi) for psi in self.state]

    def n_psi(self, p: Points, fixed: Any = False) -> np.ndarray:
        """Return N psi, the terms that take no derivative. `fixed` tells which points lie on a dirichlet wall."""
        psi = p.take(self.psi)
        rho = density(psi)
        n = (self.parameters.constant_s + self.parameters.constant_quintic * rho) * rho - self.counted_potential(
            p, fixed
        )
        if terms := self.tabulation.terms:
            return n * psi - terms.force(self.component, self.state_at(p), self.coefficients(p))
        return n * psi

    def unless_in_wall(self, p: Points, axis: int, usual: Sequence[np.ndarray], in_wall: Any) -> Sequence[np.ndarray]:
        """Return the values below and above the points, with `in_wall` where that neighbour is within a hard wall."""
        if not self.has_walls:
            return usual
        are_in_wall = (is_in_hard_wall(p.shifted(axis, side).take(self.psi)) for side in (-1, 1))
        return [np.where(test, in_wall, values) for test, values in zip(are_in_wall, usual, strict=True)]

    def lz_psi(self, p: Points, gradient: Sequence[np.ndarray]) -> np.ndarray:
        """Return Lz psi, given the first derivatives along x and y."""
        return -1j * (p.coordinate(0) * gradient[1] - p.coordinate(1) * gradient[0])

    def second_difference(self, p: Points, axis: int) -> np.ndarray:
        """Return the second derivative along an axis, by central differences of second order."""
        below, above = p.shifted(axis, -1).take(self.psi), p.shifted(axis, 1).take(self.psi)
        return (above + below - 2 * p.take(self.psi)) * self.h[axis] ** -2

    def first_difference(self, p: Points, axis: int) -> np.ndarray:
        """Return the first derivative along an axis, by central differences of second order."""
        return (p.shifted(axis, 1).take(self.psi) - p.shifted(axis, -1).take(self.psi)) * (0.5 / self.h[axis])

    def tangential(self, p: Points, axis: int) -> np.ndarray | int:
        """Return the sum of the second differences along all axes but this one."""
        return sum(self.second_difference(p, other) for other in self.axes if other != axis)

    def central_g(self, p: Points) -> np.ndarray:
        """Return G to second order, without spin-orbit coupling."""
        g = sum(self.a[axis] * self.second_difference(p, axis) for axis in self.axes) + self.n_psi(p)
        if self.equation.rotation:
            g += self.equation.rotation * self.lz_psi(p, [self.first_difference(p, 0), self.first_difference(p, 1)])
        return g

    def wall_first_derivative(self, on_wall: Points, axis: int, inward: int, along_axis: int) -> np.ndarray:
        """Return the derivative along `along_axis` on a wall of `axis`: central along the wall, one-sided across it."""
        if along_axis != axis:
            return self.first_difference(on_wall, along_axis)
        # Above fourth order the series holds the normal derivative already.
        change = on_wall.shifted(axis, inward).take(self.psi) - on_wall.take(self.psi)
        weight = 1 if self.domain.scheme.order <= 4 else 0
        return change * (inward / self.h[axis] * weight)

    def wall_d(self, on_wall: Points, axis: int, inward: int) -> np.ndarray:
        """Return the normal second difference on a wall: its condition's Laplacian, less the tangential part."""
        kind = self.domain.grid.boundary[axis]
        inner = on_wall.shifted(axis, inward)
        psi = on_wall.take(self.psi)
        if self.domain.is_leapfrog:  # its walls are empty, and each part's Laplacian must not depend on the other part
            return np.zeros_like(psi)
        if kind == "msd":
            a_laplacian = real_ratio(self.central_g(inner), inner.take(self.psi)) * psi - self.n_psi(on_wall)
        elif kind == "dirichlet":
            a_laplacian = -self.n_psi(on_wall, fixed=True)
        else:
            a_laplacian = np.zeros_like(psi)
        if self.equation.rotation:
            gradient = [self.wall_first_derivative(on_wall, axis, inward, other) for other in (0, 1)]
            a_laplacian -= self.equation.rotation * self.lz_psi(on_wall, gradient)
        for along_axis, other, entry in self._couplings:
            a_laplacian -= 1j * entry * other.wall_first_derivative(on_wall, axis, inward, along_axis)
        others = [other for other in self.axes if other != axis]
        normal_part = a_laplacian - sum(self.a[other] * self.second_difference(on_wall, other) for other in others)
        return normal_part * (1 / self.a[axis] if self.a[axis] else 0)

    def d(self, p: Points, axis: int) -> np.ndarray:
        """Return the second difference D along an axis, walls included. This is step 1 of 2SHOC."""
        d = self.second_difference(p, axis)
        for wall, inward in p.walls(axis):
            where = p.find(axis, wall)
            if where.size:
                d[along(axis, where)] = self.wall_d(p.at(axis, range(wall, wall + 1)), axis, inward)
        return d

    def d_around(self, p: Points, axis: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return D along an axis below, at and above the points, from wherever the scheme keeps it."""
        name = self.domain.scheme.name
        wider = p.widened(axis, 1)
        if name == "2shoc-multi":
            return three_point_values(wider.take(self.stored_d[axis]), axis)
        if name == "2shoc-single":
            return three_point_values(wider.take(self.stored_d[0]) - self.tangential(wider, axis), axis)
        d = self.d(wider, axis)
        for side, ghost in enumerate((-1, self.domain.patch.shape[axis])):
            if self.domain.halos[axis][side]:
                (layer,) = self.domain.face_layers(side, 1)
                d[along(axis, wider.find(axis, ghost))] = p.in_layer(self.stored_d[axis], axis, layer)
        return three_point_values(d, axis)

    def powers(self, p: Points, axis: int, steps: int) -> list[Power]:
        """Return (D^n psi, its commutator with x) along an axis for n = 1 to `steps`, with D unscaled."""
        return list(powers(p, axis, steps, self.psi, self.has_walls, self.wall_d, self.stored_d.get(axis)))

    def series_derivatives(self, p: Points, axis: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the second and the first derivative along an axis at orders 6 and 8, as series in D."""
        terms = enumerate(self.powers(p, axis, self.domain.scheme.steps), 1)
        second, first = np.sum([float(series_term(n)) * np.array(power) for n, power in terms], axis=0)
        return second * self.h[axis] ** -2, first * (0.5 / self.h[axis])

    def wide_derivatives(self, p: Points, axis: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the second and the first derivative along an axis, from the five-point stencil of fourth order."""
        h = self.h[axis]
        first_index = p.indices[axis][0] - 2
        values = p.widened(axis, 2).take(self.psi).copy()
        for wall, inward in p.walls(axis):
            ghost = wall - inward - first_index
            if 0 <= ghost < values.shape[axis] and p.find(axis, wall + inward).size:
                on_wall = p.at(axis, range(wall, wall + 1))
                inner = on_wall.shifted(axis, inward).take(self.psi)
                beyond = h**2 * self.wall_d(on_wall, axis, inward) + 2 * on_wall.take(self.psi) - inner
                values[along(axis, slice(ghost, ghost + 1))] = beyond
        far_below, below, here, above, far_above = (values[along(axis, slice(n, n - 4 or None))] for n in range(5))
        far_sum = np.add(*self.unless_in_wall(p, axis, (far_below, far_above), -here))
        far_difference = np.subtract(*self.unless_in_wall(p, axis, (far_below, far_above), 0))
        second = (16 * (above + below) - far_sum - 30 * here) * (1 / (12 * h**2))
        first = (8 * (above - below) + far_difference) * (1 / (12 * h))
        return second, first

    def derivatives(self, p: Points, axis: int, with_first: bool) -> tuple[np.ndarray, np.ndarray | None]:
        """Return the scheme's second and first derivative, off the walls. The first may be None unless asked for."""
        if self.domain.scheme.name == "cd":
            return self.second_difference(p, axis), self.first_difference(p, axis) if with_first else None
        if self.domain.scheme.order > 4:
            return self.series_derivatives(p, axis)
        if self.domain.scheme.name == "wide":
            return self.wide_derivatives(p, axis)
        below, here, above = self.d_around(p, axis)
        second = 7 / 6 * here - 1 / 12 * np.add(*self.unless_in_wall(p, axis, (below, above), 0))  # 2SHOC step 2
        if not with_first:
            return second, None
        below, above = self.unless_in_wall(p, axis, (below, above), p.take(self.psi) * self.h[axis] ** -2)
        return second, self.first_difference(p, axis) - self.h[axis] / 12 * (above - below)

    def highest_difference(self, p: Points, axis: int, d: np.ndarray) -> np.ndarray:
        """Return -(-D)^steps psi along an axis, given D psi. It is large where the grid barely resolves psi."""
        steps = self.domain.scheme.steps
        if self.stored:
            return -p.take(self.stored["highest_modes"])
        if steps > 2:
            return -((-1) ** steps) * self.powers(p, axis, steps)[-1].value
        if steps == 2:
            return 12 * (self.derivatives(p, axis, with_first=False)[0] * self.h[axis] ** 2 - d)
        return d

    def terms(self, p: Points, with_lz: bool) -> Terms:
        """Return G and its terms, valid off the walls. Lz psi may be 0 unless it is asked for."""
        if self.stored:
            a_laplacian = p.take(self.stored["laplacian"]).copy()
            lz_psi = p.take(self.stored["angular"]).copy() if "angular" in self.stored else np.zeros_like(a_laplacian)
            return Terms(a_laplacian + self.n_psi(p), a_laplacian, lz_psi, np.zeros_like(a_laplacian))
        with_lz = (with_lz or bool(self.equation.rotation)) and len(self.axes) > 1
        by_axis = [self.derivatives(p, axis, with_first=with_lz and axis < 2) for axis in self.axes]
        second_derivatives, first_derivatives = zip(*by_axis, strict=True)
        a_laplacian = functools.reduce(np.add, map(np.multiply, self.a, second_derivatives))
        lz_psi = self.lz_psi(p, first_derivatives) if with_lz else np.zeros_like(a_laplacian)
        g = a_laplacian + self.n_psi(p) + self.equation.rotation * lz_psi
        spin_orbit = np.zeros_like(a_laplacian)
        for axis, other, entry in self._couplings:
            _, first = other.derivatives(p, axis, with_first=True)
            spin_orbit -= np.multiply(1j * entry, first)  # type: ignore[arg-type]
        return Terms(g - spin_orbit if self._couplings else g, a_laplacian, lz_psi, spin_orbit)

    def terms_with_walls(self, p: Points, walls: "Walls", with_lz: bool) -> Terms:
        """Return G and its terms, valid on the walls too.

        There the boundary condition gives G, and the Laplacian is what the other terms leave of it.
        """
        n_psi = self.n_psi(p, walls.are_fixed)
        g, a_laplacian, lz_psi, spin_orbit = self.terms(p, with_lz)
        walls.impose(g, p.take(self.psi), n_psi)
        lz_psi[walls.points] = lz_psi[walls.inner]
        spin_orbit[walls.points] = spin_orbit[walls.inner]
        a_laplacian[walls.points] = (g - n_psi - self.equation.rotation * lz_psi + spin_orbit)[walls.points]
        return Terms(g, a_laplacian, lz_psi, spin_orbit)


class Walls:
    """The wall points of a box, by kind, each with its nearest interior point. The box must hold those too."""

    def __init__(self, p: Points) -> None:
        kinds = np.zeros([len(index) for index in p.indices], np.int8)  # 0, or 1 + the place in WALLS; the last rules
        nearest = [np.arange(len(index)) for index in p.indices]
        for axis, kind in enumerate(p.domain.grid.boundary):
            for wall, inward in p.walls(axis):
                where = p.find(axis, wall)
                nearest[axis][where] += inward
                kinds[along(axis, where)] = np.maximum(kinds[along(axis, where)], 1 + WALLS.index(kind))
        self.are_interior = kinds == 0
        self.are_fixed = kinds == 1 + WALLS.index("dirichlet")
        self.points = np.nonzero(kinds)  # the indices of the wall points; `inner` has their nearest interior points'
        self.inner = tuple(inner[index] for inner, index in zip(nearest, self.points, strict=True))
        self._kinds = kinds[self.points] - 1

    def impose(self, g: np.ndarray, psi: np.ndarray, n_psi: np.ndarray) -> None:
        """Replace G (or psi_t / i) on the walls, in place, by what their boundary conditions require."""
        by_kind = {
            "dirichlet": np.zeros((), g.dtype),
            "laplacian-zero": n_psi[self.points],
            "msd": real_ratio(g[self.inner], psi[self.inner]) * psi[self.points],
        }
        g[self.points] = np.choose(self._kinds, [by_kind[kind] for kind in WALLS])
