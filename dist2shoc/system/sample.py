"""A few thousand points that stand for the whole grid. They are the same on any number of ranks."""

import functools
import math

import numpy as np

from ..backends.layout import Field
from ..model import boxes
from ..model.local_terms import place_and_time
from .system import System

FEWEST, MOST = 1 << 13, 1 << 20
FEWEST_IN_CLOUD = 64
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
    """Collective throughout. It grows until it holds the state's norm, however small the cloud."""

    def __init__(self, system: System, norm: float, end: float) -> None:
        self._system, grid, count = system, system.grid, FEWEST
        while True:
            self.indices = _scattered(grid.shape, count)
            self.psi = self._psi_at(self.indices)
            self.density = abs(self.psi) ** 2
            total = self.density.sum()
            is_fair = 0.7 * norm <= total / len(self.indices) * grid.points * math.prod(grid.spacing) <= 1.4 * norm
            if (count := 8 * count) > min(MOST, 8 * grid.points - 1) or (
                is_fair and total >= FEWEST_IN_CLOUD * self.density.max()
            ):
                break
        self.weights = self._weights_until(end)
        self.shares = self.weights * self.density / (self.weights @ self.density or 1)

    def _weights_until(self, end: float) -> np.ndarray:
        """How much each point counts: as it does now, or more if gain and loss will make it more of the state."""
        system = self._system
        terms = system.equation.terms
        if not (system.potential.is_complex or (terms and not terms.keeps_norm)) or not self.density.any():
            return np.ones(len(self.density))
        times = system.time + (end - system.time) * GAUSS_NODES
        with system.world.together():
            own = system.potential.at_points(system.domain.patch.box, self.own(self.indices), times)
        rate = np.nan_to_num(self.gathered(self.indices, own).imag).mean(axis=0)
        growth = 2 * (end - system.time) * (rate + (self.of_terms("gain") - self.of_terms("loss")) / 2)
        later = np.exp(np.maximum(growth - growth[self.density > 0].max(), -MOST_GROWTH).clip(max=0))
        return np.maximum(later / (later @ self.density) * self.density.sum(), 1)

    def of_terms(self, name: str) -> np.ndarray | float:
        """Not collective. One of the other local terms' outputs, now."""
        system = self._system
        if not (terms := system.equation.terms):
            return 0.0
        return terms.values([name], self.psi, place_and_time(system.grid.positions(self.indices), system.time))[0]

    def read(self, field: Field, indices: np.ndarray) -> np.ndarray:
        """Not collective. At points of this rank's patch."""
        local = indices - self._system.domain.patch.first
        return self._system.backend.read_points(field, local) if len(indices) else np.zeros(0)

    def own(self, indices: np.ndarray) -> np.ndarray:
        return indices[boxes.holds(self._system.domain.patch.box, indices)]

    def gathered(self, indices: np.ndarray, own_values: np.ndarray) -> np.ndarray:
        """From each rank's values at own(indices), along their last axis."""
        (own,) = np.nonzero(boxes.holds(self._system.domain.patch.box, indices))
        values = np.empty((*own_values.shape[:-1], len(indices)), complex)
        for places, found in self._system.world.gather_all((own, own_values)):
            values[..., places] = found
        return values

    def _psi_at(self, indices: np.ndarray) -> np.ndarray:
        return self.gathered(indices, self.read(self._system.space.psi, self.own(indices)))

    def noise(self) -> float:
        """The relative amplitude of what is as rough as white noise, along the axis that has the most."""
        grid, found = self._system.grid, 0.0
        chosen, shares = thinned(self.shares, self.shares, 1024)
        for axis, size in enumerate(grid.shape):
            is_periodic = grid.boundary[axis] == "periodic"
            if (size <= NOISE_ORDER and not is_periodic) or not len(chosen):
                continue
            lines = np.repeat(self.indices[chosen, None], NOISE_ORDER + 1, axis=1)
            begin = lines[..., axis] - NOISE_ORDER // 2
            begin = begin if is_periodic else np.clip(begin, 0, size - 1 - NOISE_ORDER)
            lines[..., axis] = (begin + np.arange(NOISE_ORDER + 1)) % size
            psi = self._psi_at(lines.reshape(-1, grid.dim)).reshape(lines.shape[:2])
            rough, rougher = (
                shares
                / self.density[chosen]
                @ np.mean(abs(np.diff(psi, order)) ** 2, axis=1)
                / math.comb(2 * order, order)
                for order in (NOISE_ORDER - 2, NOISE_ORDER)
            )
            found = max(found, math.sqrt(rougher) if rougher > 0.7 * rough else 0.0)
        return found


def thinned(shares: np.ndarray, importance: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Up to so many points, picked by importance, and the shares with which they stand for all."""
    if not importance.any():
        return np.zeros(0, int), np.zeros(0)
    chance = importance / importance.sum()
    picks = np.searchsorted(np.cumsum(chance), (np.arange(count) + math.sqrt(0.2)) / count)
    chosen, times = np.unique(picks, return_counts=True)
    return chosen, shares[chosen] * times / (count * chance[chosen])
