"""A few thousand grid points that stand for the whole state. They are the same on any number of ranks."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from ..backends.layout import Field
from ..case.sources import Source
from ..discretization import boxes
from ..formulas.formula import Formula
from ..formulas.local_terms import coordinate_values
from .integrals import Sums
from .model import Model

MIN_POINTS, MAX_POINTS = 1 << 13, 1 << 20
GROWTH = 8  # the factor on the number of points, each time that they miss the cloud
# A sample represents a component if it gives its norm within these factors, from this many points' worth of density.
NORM_RANGE, MIN_POINTS_IN_CLOUD = (0.7, 1.4), 64
MIN_NORM_SHARE = 1e-8  # a component with less of the norm is weighted as if it had this much
GAUSS_NODES = 0.5 + np.array([-1, 1]) * 12**-0.5
MAX_LOG_GROWTH = 70  # of the density: from its rounding to its size


@functools.lru_cache(16)
def scattered_points(shape: tuple[int, ...], count: int) -> np.ndarray:
    """Return about `count` rows of indices, sorted, that cover the grid evenly but form no lattice."""
    if math.prod(shape) <= count:
        return np.indices(shape).reshape(len(shape), -1).T
    strides = np.sqrt([2, 3, 7])[: len(shape)]
    return np.unique(((np.arange(count)[:, None] * strides + 0.5) % 1 * shape).astype(int), axis=0)


def psi_at(model: Model, component: int, indices: np.ndarray) -> np.ndarray:
    """Return one component at some rows of grid indices, on every rank. All ranks must call it."""
    return field_at(model, model.workspace.psi.component(component), indices)


def field_at(model: Model, field: Field, indices: np.ndarray) -> np.ndarray:
    """Return the same for one component of any field. It is 0 outside the grid. All ranks must call it."""
    patch, values = model.domain.patch, np.zeros(len(indices), complex)
    is_local = boxes.contains(patch.box, indices)
    values[is_local] = model.backend.read_points(field, indices[is_local] - patch.first_index)
    return model.world.sum_floats(values)  # each point has one owner, so the sum is exact


def values_at(model: Model, source: Source, indices: np.ndarray) -> np.ndarray:
    """Return a given field's present values at some rows of grid indices, on every rank. All ranks must call it."""
    box, values = model.domain.patch.box, np.zeros(len(indices), complex)
    is_local = boxes.contains(box, indices)
    with model.world.fail_together():
        values[is_local] = source.at_points(box, indices[is_local], np.array([model.time]))[0]
    return model.world.sum_floats(values)


class Sample:
    """psi at enough points to hold its norm, however small the cloud. All ranks must call each method.

    An entry is one component at one point. `indices`, `components`, `psi`, `density`, `weights` and `shares` have one
    value for each entry. `weights` say how much an error there counts in a run that lasts until `end`, and `shares`
    are the weighted densities, which add up to 1. `noise_seeds` are the components that began as noise.
    """

    def __init__(self, model: Model, sums: Sums, end: float, noise_seeds: Sequence[int] = ()) -> None:
        self._model = model
        grid, norms = model.grid, sums.by_component("norm")
        count = MIN_POINTS
        while True:
            points = scattered_points(grid.shape, count)
            self.indices = np.tile(points, (len(norms), 1))
            self.components = np.repeat(np.arange(len(norms)), len(points))
            self.psi = self.psi_at(self.indices, self.components)
            self.density = abs(self.psi) ** 2
            densities = self.density.reshape(len(norms), -1)
            count *= GROWTH
            if count > min(MAX_POINTS, GROWTH * grid.points - 1) or self._represents_cloud(densities, norms):
                break
        self.state = list(self.psi.reshape(len(norms), -1))  # by component
        self._place_and_time = coordinate_values(grid.positions(points), model.time)
        self.weights = component_weights(model, densities.sum(axis=1), noise_seeds)[self.components]
        self.weights *= self._growth_weights(end, self.weights * self.density)
        self.shares = self.weights * self.density / (self.weights @ self.density or 1)

    def _represents_cloud(self, densities: np.ndarray, norms: np.ndarray) -> bool:
        """Return whether sampled densities, of shape (component, point), represent components with these norms."""
        grid = self._model.grid
        sampled = densities.mean(axis=1) * grid.points * math.prod(grid.spacing)
        is_represented = (NORM_RANGE[0] * norms <= sampled) & (sampled <= NORM_RANGE[1] * norms)
        is_represented &= densities.sum(axis=1) >= MIN_POINTS_IN_CLOUD * densities.max(axis=1)
        return bool((is_represented | (norms < MIN_NORM_SHARE * norms.sum())).all())

    def _growth_weights(self, end: float, density: np.ndarray) -> np.ndarray | float:
        """Return a weight for each entry: the factor, at least 1, by which its share of the norm will grow by `end`."""
        model, terms = self._model, self._model.equation.terms
        has_gain_or_loss = model.potential.is_complex or (terms and not terms.conserves_norm)
        if not has_gain_or_loss or not density.any():
            return 1.0
        v = self.potential(np.arange(len(density)), model.time + (end - model.time) * GAUSS_NODES)
        from_terms = terms.growth_rates(self.state, self._place_and_time).ravel() if terms else 0
        log_growth = 2 * (end - model.time) * (np.nan_to_num(v.imag).mean(axis=0) + from_terms)
        growth = np.exp(np.maximum(log_growth - log_growth[density > 0].max(), -MAX_LOG_GROWTH).clip(max=0))
        return np.maximum(growth / (growth @ density) * density.sum(), 1)

    def loss_rate(self, component: int) -> float:
        """Return the rate at which a small change in one component's amplitude decays, averaged over its density."""
        model, terms = self._model, self._model.equation.terms
        entries = np.flatnonzero(self.components == component)
        rates = np.nan_to_num(self.potential(entries, np.array([model.time]))[0].imag)
        if terms:
            rates = rates + terms.growth_rates(self.state, self._place_and_time)[component]
        return -float(rates @ self.density[entries]) / (self.density[entries].sum() or 1)

    def is_pumped(self, component: int) -> bool:
        """Return whether a source feeds a component whatever its own phase, and so sets that phase."""
        terms = self._model.equation.terms
        if not terms or terms.conserves_norm:
            return False
        state = [psi * (number != component) for number, psi in enumerate(self.state)]
        return bool(terms.force(component, state, self._place_and_time).any())

    def nonlinear_frequency(self) -> np.ndarray:
        """Return, for each entry, the nonlinear frequency of all terms but the constant s and quintic."""
        model, terms = self._model, self._model.equation.terms
        frequency = np.zeros(len(self.state[0]))
        if terms:
            frequency = terms.values(["nonlinear_frequency"], self.state, self._place_and_time)[0]
        for mean_field in model.mean_fields:
            density = self.density.reshape(len(self.state), -1).sum(axis=0)
            frequency = frequency + mean_field.typical_frequency(model.grid, model.equation, density, model.time)
        return np.tile(frequency, len(self.state))

    def uniform_nonlinear_frequency(self, density: float) -> float:
        """Return the highest nonlinear frequency of the local terms, if every component had this density everywhere."""
        terms, state = self._model.equation.terms, [np.full_like(psi, math.sqrt(density)) for psi in self.state]
        frequency = terms.values(["nonlinear_frequency"], state, self._place_and_time)[0] if terms else 0
        return float(np.max(frequency, initial=0, where=np.isfinite(frequency)))

    @functools.cached_property
    def varying_mean_fields(self) -> list[tuple[Formula, np.ndarray]]:
        """Each time factor of a mean field, with the Phi that it multiplies at each entry."""
        model = self._model
        return [
            (each.time_factor, field_at(model, model.hamiltonian.steady_phi(each), self.indices).real)
            for each in model.mean_fields
            if each.time_factor
        ]

    def potential(self, entries: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Return V at some entries and times, with shape (time, entry)."""
        model, indices = self._model, self.indices[entries]
        is_local = self.is_local(indices)
        with model.world.fail_together():
            components = self.components[entries][is_local]
            values = model.potential.at_points(model.domain.patch.box, indices[is_local], components, times)
        return self._gather(is_local, values)

    def psi_at(self, indices: np.ndarray, components: np.ndarray) -> np.ndarray:
        """Return psi at any rows of indices, each for one component, on every rank."""
        is_local = self.is_local(indices)
        return self._gather(is_local, self.read(self._model.workspace.psi, indices[is_local], components[is_local]))

    def is_local(self, indices: np.ndarray) -> np.ndarray:
        """Return whether each row of indices lies in this rank's patch."""
        return boxes.contains(self._model.domain.patch.box, indices)

    def read(self, field: Field, indices: np.ndarray, components: np.ndarray) -> np.ndarray:
        """Return a field's values at points of this rank's patch, each for one component. One rank may call it."""
        local_indices = indices - self._model.domain.patch.first_index
        values = np.zeros(len(indices), complex)
        for number in np.unique(components).tolist():
            chosen = components == number
            values[chosen] = self._model.backend.read_points(field.component(number), local_indices[chosen])
        return values

    def _gather(self, is_local: np.ndarray, local_values: np.ndarray) -> np.ndarray:
        """Return every rank's values, put in their places along the last axis."""
        values = np.empty((*local_values.shape[:-1], len(is_local)), complex)
        for places, theirs in self._model.world.gather_all((np.flatnonzero(is_local), local_values)):
            values[..., places] = theirs
        return values


def component_weights(model: Model, norms: np.ndarray, noise_seeds: Sequence[int]) -> np.ndarray:
    """Return how much an error counts in each component: the total norm over its own.

    One that began as noise uses the summed norm of its group: the components with derivative terms, or those without.
    """
    total = norms.sum() or 1
    if len(norms) == 1:
        return np.ones(1)
    groups = np.array(model.equation.has_derivatives(model.grid.dim), int)
    is_seed = np.isin(np.arange(len(norms)), noise_seeds)
    return total / np.maximum(np.where(is_seed, np.bincount(groups, norms)[groups], norms), MIN_NORM_SHARE * total)


def importance_sample(shares: np.ndarray, importance: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Pick up to `count` entries in proportion to their importance. Return them, and the shares that they stand for."""
    if not importance.any():
        return np.zeros(0, int), np.zeros(0)
    chance = importance / importance.sum()
    # Systematic sampling. The irrational offset keeps a pick from falling just between two equal entries.
    picks = np.searchsorted(np.cumsum(chance), (np.arange(count) + math.sqrt(0.2)) / count)
    chosen, repeats = np.unique(picks, return_counts=True)
    return chosen, shares[chosen] * repeats / (count * chance[chosen])
