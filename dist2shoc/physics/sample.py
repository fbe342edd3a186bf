"""A few thousand points that stand for the whole grid. They are the same on any number of ranks."""

import dataclasses
import functools
import math

import numpy as np

from ..backends.layout import Field
from ..discretization import boxes
from ..formulas.local_terms import place_and_time
from .hamiltonian import Sums
from .model import System

FEWEST, MOST = 1 << 13, 1 << 20
FEWEST_IN_CLOUD = 64
LEAST_SHARE = 1e-8  # of the norm: components that are smaller count no more than this would
SEED_NOISE, SEED_POINTS = 0.3, 8  # a seed has more noise, by amplitude; and it fills more points than a spike does
GAUSS_NODES = 0.5 + np.array([-1, 1]) * 12**-0.5
MOST_GROWTH = 70  # in the logarithm of the density: from its rounding to its size
NOISE_ORDER = 12  # of the difference that leaves only what is at the grid's scale


@functools.lru_cache(4)
def _scattered(shape: tuple[int, ...], count: int) -> np.ndarray:
    """Rows of indices, in order: spread evenly, but in no lattice."""
    if math.prod(shape) <= count:
        return np.indices(shape).reshape(len(shape), -1).T
    strides = np.sqrt([2, 3, 7])[: len(shape)]
    return np.unique(((np.arange(count)[:, None] * strides + 0.5) % 1 * shape).astype(int), axis=0)


class Sample:
    """Collective throughout. It grows until it holds the state's norm, however small the cloud.

    An entry is one component at one point. Entries are chosen by their numbers.
    """

    def __init__(self, system: System, sums: Sums, end: float) -> None:
        self._system, grid, count, norms = system, system.grid, FEWEST, sums.by_component("norm")
        while True:
            points, numbers = _scattered(grid.shape, count), np.arange(len(norms))
            self.indices, self.components = np.tile(points, (len(numbers), 1)), np.repeat(numbers, len(points))
            self.psi = self._psi_at(self.indices, self.components)
            self.density = abs(self.psi) ** 2
            each = self.density.reshape(len(numbers), -1)
            found = each.mean(axis=1) * grid.points * math.prod(grid.spacing)
            is_fair = (0.7 * norms <= found) & (found <= 1.4 * norms)
            is_fair &= each.sum(axis=1) >= FEWEST_IN_CLOUD * each.max(axis=1)
            is_fair |= norms < LEAST_SHARE * norms.sum()
            if (count := 8 * count) > min(MOST, 8 * grid.points - 1) or is_fair.all():
                break
        self.state = list(self.psi.reshape(len(numbers), -1))
        self._now = place_and_time(grid.positions(points), system.time)
        self.weights = self._weights_of(each.sum(axis=1))[self.components]
        self.weights *= self._weights_until(end, self.weights * self.density)
        self.shares = self.weights * self.density / (self.weights @ self.density or 1)

    def _weights_of(self, norms: np.ndarray) -> np.ndarray:
        """Each component counts alike, however small; but a seed only as a part of its kind, waves or reservoirs."""
        total, kinds = norms.sum() or 1, np.array(self._system.equation.has_derivatives(self._system.grid.dim), int)
        is_seed = np.isin(np.arange(len(norms)), self._system.review.seeds)
        return total / np.maximum(np.where(is_seed, np.bincount(kinds, norms)[kinds], norms), LEAST_SHARE * total)

    def _weights_until(self, end: float, density: np.ndarray) -> np.ndarray | float:
        """How much each entry counts: as it does now, or more if gain and loss will make it more of the state."""
        system, terms = self._system, self._system.equation.terms
        if not (system.potential.is_complex or (terms and not terms.conserves_norm)) or not density.any():
            return 1.0
        v = self.potential(np.arange(len(density)), system.time + (end - system.time) * GAUSS_NODES)
        rate = np.nan_to_num(v.imag).mean(axis=0) + (terms.growth(self.state, self._now).ravel() if terms else 0)
        growth = 2 * (end - system.time) * rate
        later = np.exp(np.maximum(growth - growth[density > 0].max(), -MOST_GROWTH).clip(max=0))
        return np.maximum(later / (later @ density) * density.sum(), 1)

    def nonlinear_frequency(self) -> np.ndarray:
        """Not collective. The nonlinear frequency of the other local terms, and of the dipoles."""
        terms, dipolar = self._system.equation.terms, self._system.domain.dipolar
        nonlinear_frequency = (
            terms.values(["nonlinear_frequency"], self.state, self._now)[0] if terms else np.zeros(len(self.state[0]))
        )
        if dipolar:
            nonlinear_frequency = nonlinear_frequency + abs(dipolar.scale) * sum(abs(psi) ** 2 for psi in self.state)
        return np.tile(nonlinear_frequency, len(self.state))

    def potential(self, chosen: np.ndarray, times: np.ndarray) -> np.ndarray:
        """By time and entry."""
        system, indices = self._system, self.indices[chosen]
        own = self.is_own(indices)
        with system.world.fail_together():
            values = system.potential.at_points(
                system.domain.patch.box, indices[own], self.components[chosen][own], times
            )
        return self._gathered(own, values)

    def is_own(self, indices: np.ndarray) -> np.ndarray:
        return boxes.contains(self._system.domain.patch.box, indices)

    def read(self, field: Field, indices: np.ndarray, components: np.ndarray) -> np.ndarray:
        """Not collective. At points of this rank's patch."""
        local, values = indices - self._system.domain.patch.first, np.zeros(len(indices), complex)
        for number in np.unique(components).tolist():
            values[components == number] = self._system.backend.read_points(
                field.component(number), local[components == number]
            )
        return values

    def _gathered(self, own: np.ndarray, own_values: np.ndarray) -> np.ndarray:
        """From each rank's values, along their last axis."""
        values = np.empty((*own_values.shape[:-1], len(own)), complex)
        for places, found in self._system.world.gather_all((np.flatnonzero(own), own_values)):
            values[..., places] = found
        return values

    def _psi_at(self, indices: np.ndarray, components: np.ndarray) -> np.ndarray:
        own = self.is_own(indices)
        return self._gathered(own, self.read(self._system.space.psi, indices[own], components[own]))

    def noise(self, component: int | None = None) -> float:
        """The relative amplitude of what is as rough as white noise, along the axis that has the most."""
        grid, found = self._system.grid, 0.0
        counted = self.shares if component is None else self.density * (self.components == component)
        own_totals = np.bincount(self.components, counted)[self.components]
        chosen, shares = thinned(counted / (counted.sum() or 1), counted / np.where(own_totals, own_totals, 1), 1024)
        for axis, size in enumerate(grid.shape):
            is_periodic = grid.boundary[axis] == "periodic"
            if (size <= NOISE_ORDER and not is_periodic) or not len(chosen):
                continue
            lines = np.repeat(self.indices[chosen, None], NOISE_ORDER + 1, axis=1)
            begin = lines[..., axis] - NOISE_ORDER // 2
            begin = begin if is_periodic else np.clip(begin, 0, size - 1 - NOISE_ORDER)
            lines[..., axis] = (begin + np.arange(NOISE_ORDER + 1)) % size
            psi = self._psi_at(
                lines.reshape(-1, grid.dim), np.repeat(self.components[chosen], NOISE_ORDER + 1)
            ).reshape(lines.shape[:2])
            rough, rougher = (
                shares
                / self.density[chosen]
                @ np.mean(abs(np.diff(psi, order)) ** 2, axis=1)
                / math.comb(2 * order, order)
                for order in (NOISE_ORDER - 2, NOISE_ORDER)
            )
            found = max(found, math.sqrt(rougher) if rougher > 0.7 * rough else 0.0)
        return found


def note_seeds(system: System, sums: Sums) -> None:
    """Collective. Finds the components that were given as noise, from which something is meant to grow."""
    if system.review.is_edited and len(sums.each) > 1:
        sample, known = Sample(system, sums, system.time), system.review.seeds if system.step else ()
        spread = [n for n, psi in enumerate(sample.state) if np.vdot(psi, psi).real > SEED_POINTS * abs(psi).max() ** 2]
        seeds = sorted({*known, *(number for number in spread if sample.noise(number) > SEED_NOISE)})
        system.review = dataclasses.replace(system.review, seeds=seeds)


def thinned(shares: np.ndarray, importance: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Up to so many points, picked by importance, and the shares with which they stand for all."""
    if not importance.any():
        return np.zeros(0, int), np.zeros(0)
    chance = importance / importance.sum()
    picks = np.searchsorted(np.cumsum(chance), (np.arange(count) + math.sqrt(0.2)) / count)
    chosen, times = np.unique(picks, return_counts=True)
    return chosen, shares[chosen] * times / (count * chance[chosen])
