"""Looks ahead at V(t), at points of the cloud: for switches, and for changes too quick for a step.

Other terms that vary count as the V that would do the same to the present state.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..case.case import Time
from ..formulas.event_times import landmarks
from ..formulas.local_terms import place_and_time
from ..physics.model import System
from ..physics.sample import Sample, thinned

PROBES, FORMULA_PROBES = 1024, 48
FEWEST_LOOKS = 2048  # at a callable, over the run
WALL_SHARE = 1e-4
RECENT_STEPS = 8  # the cloud has no time to move away from a change within so many
# Within a step: RK4's times, which make Simpson's rule, and between them Gauss's.
NODES = 0.5 + np.array([-0.5, -(12**-0.5), 0, 12**-0.5, 0.5])
SIMPSON_LESS_GAUSS = np.array([1 / 6, -1 / 2, 2 / 3, -1 / 2, 1 / 6])


@dataclass(frozen=True)
class Scan:
    """Of some steps."""

    times: np.ndarray  # all at which V was taken, in order
    values: np.ndarray  # by time and probe
    errors: np.ndarray  # of RK4's integral of V, by step and probe; less those of `swept`
    swept: float  # the relative error from edges that move across the grid, point by point
    shifts: np.ndarray  # by step: how far the cloud's frequencies may have moved since the first


class Drive:
    """V over the next steps, to within an `instant`. Collective throughout."""

    def __init__(self, system: System, sample: Sample, time: Time, dt: float, steps: int) -> None:
        self._system, self._sample = system, sample
        self._duration, self._resolution = time.duration, time.instant / 4
        self._begin = system.time + time.instant
        self.usual_dt = dt
        self._wall_height = 2 / dt
        self.is_formula = system.potential.time_dependence_is_formula
        terms, end = system.equation.terms, max(min(self._begin + steps * dt, time.end), self._begin)
        self._terms = terms if terms and terms.is_time_dependent else None
        self._formulas = list(self._terms.formulas if self._terms else ())
        self._formulas += system.potential.varying_terms()
        self._psi, shares = self._state_to_come(end) if self._terms else (sample.psi, sample.shares)
        # Empty space matters too: V there must not make a step unstable.
        self._chosen, self.shares = thinned(shares, shares + 1 / len(shares), PROBES)
        self._candidates = self._chosen, self.shares
        self.focus(end)

    def _force(self, chosen: np.ndarray, psi: np.ndarray, times: np.ndarray) -> np.ndarray:
        """By time and chosen entry, if all entries have these values."""
        assert self._terms
        sample, found = self._sample, np.empty((len(times), len(chosen)), complex)
        state = psi.reshape(len(sample.state), -1)
        for number in np.unique(sample.components[chosen]).tolist():
            own = sample.components[chosen] == number
            known = place_and_time(self._system.grid.positions(sample.indices[chosen[own]]), times[:, None])
            found[:, own] = self._terms.force(number, list(state[:, chosen[own] % state.shape[1]]), known)
        return found

    def _state_to_come(self, end: float) -> tuple[np.ndarray, np.ndarray]:
        """psi and its shares; but no smaller than what a source will have built by `end`, if it needs no psi."""
        sample, regular = self._sample, self._begin + (end - self._begin) * (np.arange(24) * math.sqrt(2) % 1)
        everywhere, marks = np.arange(len(sample.psi)), self._landmarks(np.linspace(self._begin, end, 257))
        times = np.sort(np.concatenate([regular, marks[:: 1 + len(marks) // 16 | 1], [self._begin, end]]))
        built = np.zeros(len(everywhere))
        for part in np.array_split(everywhere, 1 + len(everywhere) // 8192):
            sizes = abs(self._force(part, np.zeros_like(sample.psi), times))
            built[part] = np.minimum(np.trapezoid(sizes, times, axis=0), sizes.max(axis=0) * self.usual_dt)
        # Another component may feed this one, so each counts as no smaller than their mean at that point.
        mean = np.sqrt(np.mean(abs(np.array(sample.state)) ** 2, axis=0))
        self._sizes = np.maximum(built, np.tile(mean, len(sample.state)))
        density = np.maximum(sample.weights * sample.density, self._sizes**2)
        return np.where(built > abs(sample.psi), built, sample.psi), density / (density.sum() or 1)

    def focus(self, end: float) -> None:
        """Keeps a formula's probes to a few: where V changes within the cloud by then, or elsewhere, or anywhere."""
        if not self.is_formula:
            return
        begin, (self._chosen, self.shares) = self._begin, self._candidates
        marks = self._landmarks(np.linspace(begin, end, 257))
        times = begin + (end - begin) * np.append(np.arange(8) * math.sqrt(2) % 1, 1)
        values = self.values(np.append(times, marks[:: 1 + len(marks) // 16 | 1]))
        change = np.max(abs(values - values[0]), axis=0)
        parts = np.array([np.sqrt(self.shares) * change, change, np.ones_like(change)])
        importance = [2, 1, 1] @ (parts / np.maximum(parts.sum(axis=1, keepdims=True), 1e-300))
        chosen, self.shares = thinned(self.shares, importance, FORMULA_PROBES)
        self._chosen = self._chosen[chosen]

    def _landmarks(self, times: np.ndarray) -> np.ndarray:
        """Where else V is worth a look. A callable shows nothing of itself, so it is taken at short intervals."""
        marks, gap = np.zeros(0), self._duration / FEWEST_LOOKS
        if self._formulas:
            marks = self._system.world.on_root(lambda: landmarks(self._formulas, times, self._resolution))
        looks = not self.is_formula and np.diff(times).max() > gap
        return np.union1d(marks, np.arange(times[0], times[-1], gap)) if looks else marks

    def values(self, times: np.ndarray) -> np.ndarray:
        """By time and probe. A hard wall counts as a high one."""
        values = np.zeros((len(times), len(self._chosen)), complex)
        if self._system.potential.is_time_dependent:
            values = self._sample.potential(self._chosen, times)
        if self._terms:
            psi, size = self._psi[self._chosen], np.maximum(abs(self._psi), self._sizes)[self._chosen]
            values += (
                self._force(self._chosen, self._psi, times)
                * np.exp(-1j * np.angle(psi))
                / np.where(size > 1e-150, size, np.inf)
            )
        if np.isfinite(values).all():
            return values
        # No density lies within a wall, but it matters when the wall goes.
        is_wall = values.real == math.inf
        self.shares = np.maximum(self.shares, WALL_SHARE * is_wall.any(axis=0))
        return np.where(np.isfinite(values), values, is_wall * self._wall_height)

    def size(self, values: np.ndarray, power: int = 2) -> np.ndarray:
        """Over the cloud."""
        largest = max(np.max(abs(values), initial=0), 1e-300)
        return largest * ((abs(values) / largest) ** power @ self.shares) ** (1 / power)

    def is_repeatable(self) -> bool:
        return np.array_equal(*self.values(np.array([self._begin] * 2)))

    def scan(self, edges: np.ndarray) -> Scan:
        """Of the steps between these times."""
        edges = np.maximum(edges, self._begin)
        lengths = np.diff(edges)
        regular = np.append(edges[:-1, None] + lengths[:, None] * NODES[:-1], edges[-1])
        marks = self._landmarks(regular)
        times = np.append(regular, marks)
        values = self.values(times)
        steps = np.lib.stride_tricks.sliding_window_view(values[: len(regular)], len(NODES), axis=0)[:: len(NODES) - 1]
        errors, ranges = steps @ SIMPSON_LESS_GAUSS, abs(np.diff(steps)).sum(axis=2)
        errors[abs(errors) <= 1e-14 * abs(steps[..., 0])] = 0  # rounding
        # What the quartic through a step's own values misses at the landmarks within it.
        own = np.minimum(np.searchsorted(edges, marks, "right") - 1, len(lengths) - 1)
        powers = np.vander((marks - edges[own]) / np.maximum(lengths[own], 1e-300), len(NODES))
        marked = values[len(regular) :]
        unseen = abs(marked - np.einsum("mpn,mn->mp", steps[own], powers @ np.linalg.inv(np.vander(NODES))))
        worst = np.zeros(errors.shape)
        np.maximum.at(worst, own, unseen * (unseen > 1e-12 * abs(marked)))
        errors = np.where(worst > abs(errors), worst, errors)
        # A switch comes to many points in the same step; a moving edge, to a few at a time.
        is_sudden = abs(errors) > 0.05 * ranges
        is_swept = is_sudden & (4 * is_sudden.sum(axis=1, keepdims=True) < is_sudden.any(axis=0).sum())
        if self.is_formula:
            is_swept[own] = False
        errors *= lengths[:, None]
        is_wall = (steps.real == self._wall_height).any(axis=2)
        swept = math.hypot(*self.size(np.where(is_swept & ~is_wall, errors, 0)))
        middles = steps[..., len(NODES) // 2]
        recent = np.vstack([values[:1]] * RECENT_STEPS + [middles])[: len(middles)]
        shifts = abs((middles - values[0]) @ self.shares) + self.size(
            np.where(is_swept | is_wall, 0, middles - recent), 10
        )
        order = np.argsort(times)
        return Scan(times[order], values[order], np.where(is_swept, 0, errors), swept, shifts)

    def switch_within(self, scan: Scan, begin: float, end: float) -> float | None:
        """The last time before V jumps, if it does so there and that is its largest change."""
        within = (scan.times >= begin) & (scan.times <= end)
        times, values = scan.times[within], scan.values[within]
        changes = self.size(np.diff(values, axis=0))
        if not changes.any():
            return None
        first = int(np.argmax(changes >= changes.max() / 2))
        (before, after), (old, new) = times[first : first + 2], values[first : first + 2]
        while after - before > self._resolution:
            middle = (before + after) / 2
            (value,) = self.values(np.array([middle]))
            if self.size(value - old) >= self.size(new - value):
                after, new = middle, value
            else:
                before, old = middle, value
            if self.size(new - old) < changes[first] / 4:
                return None
        return float(before)
