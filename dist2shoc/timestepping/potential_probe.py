"""Looks ahead at V(t), at some points of the cloud, for jumps and for changes that are too quick for a time step.

Any other term that depends on the time counts as the V that would do the same to the present state.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..case.case import Time
from ..errors import BlowUp
from ..formulas.event_times import event_times
from ..formulas.local_terms import LocalTerms, coordinate_values
from ..physics.model import Model
from ..physics.sample import Sample, importance_sample

PROBES = 1024  # points at which V is evaluated
FORMULA_PROBES = 48  # a formula's event times are known, so fewer will do
MIN_CALLABLE_TIMES = 2048  # over the run: a callable shows nothing of itself, so it is evaluated at short intervals
EVENT_SEARCH_TIMES, MAX_EVENTS_TRIED = 257, 16  # for a rough look at where, or how strongly, V will act
FOCUS_TIMES, SOURCE_TIMES = 8, 24  # beside those events
SOURCE_BATCH = 8192  # entries at a time, which limits the memory
WALL_SHARE = 1e-4  # of the norm, given to a point within a hard wall, since it matters when the wall goes
RECENT_STEPS = 8  # the cloud has no time to move away from a change within this many steps
SUDDEN = 0.05  # a step's error, over V's change in it, that only a jump gives
EDGE_RATIO = 4  # a moving edge reaches under 1 / EDGE_RATIO of the probes that it will pass, in any one step
PEAK_POWER = 10  # of the mean that stands for the largest recent change in the cloud
MAX_PHASE_IN_RESOLUTION = 1e-3  # radians that V may turn psi by, in the shortest time that the clock resolves
# At a pole V is this many times what it is this many resolutions away. For 1 / t that ratio is 1,000 or more.
POLE_RISE, POLE_DISTANCE, MAX_POLES_TRIED = 100, 1000, 4096
TINY = 1e-300  # in place of a divisor that is 0

# By order: times within a step, as shares of it, and the weights that give the error of a rule of that order.
ERROR_RULES = {
    4: (  # Simpson's rule less Gauss's
        0.5 + np.array([-0.5, -(12**-0.5), 0, 12**-0.5, 0.5]),
        np.array([1 / 6, -1 / 2, 2 / 3, -1 / 2, 1 / 6]),
    ),
    6: (  # Lobatto's rule less its Kronrod extension
        0.5 + np.array([-0.5, -(6**-0.5), -(20**-0.5), 0, 20**-0.5, 6**-0.5, 0.5]),
        np.array([1 / 12, 0, 5 / 12, 0, 5 / 12, 0, 1 / 12]) - np.array([77, 432, 625, 672, 625, 432, 77]) / 2940,
    ),
}


@dataclass(frozen=True)
class Scan:
    """V at the probes during some time steps, and the errors that those steps would make."""

    times: np.ndarray  # all at which V was evaluated, in order
    values: np.ndarray  # of shape (time, probe)
    errors: np.ndarray  # in each step's integral of V, of shape (step, probe), without those of moving edges
    moving_edge_error: float  # the relative error in psi from sharp edges that cross the grid point by point
    frequency_shifts: np.ndarray  # by step: how far the cloud's frequencies may have moved since the first


def pole_text(time: float) -> str:
    """Return the message for a term that is infinite at this time."""
    return (
        f"a term of the equation grows without bound near t = {time:.6g}, where no step can follow it. End the run "
        "before then, or add a small number to its divisor."
    )


class PotentialProbe:
    """Evaluates V during the next `steps` steps of dt, at some entries of a sample. All ranks must call each method."""

    def __init__(self, model: Model, sample: Sample, time: Time, dt: float, steps: int, order: int) -> None:
        self._model = model
        self._nodes, self._error_weights = ERROR_RULES[6 if order >= 6 else 4]
        self._sample = sample
        self._duration = time.duration
        self._resolution = time.resolution / 4
        self._begin = model.time + time.resolution
        self._wall_height = 2 / dt  # a hard wall counts as one that a step can only just follow
        self.usual_dt = dt
        self.is_formula = model.potential.time_dependence_is_formula
        end = max(min(self._begin + steps * dt, time.end), self._begin)

        terms = model.equation.terms
        self._terms = terms if terms and terms.is_time_dependent else None
        self._formulas = model.varying_formulas
        self._psi, shares = sample.psi, sample.shares
        if self._terms:
            self._psi, self._amplitudes, shares = self._state_to_come(self._terms, end)
        # Empty space matters too: V there must not make a step unstable.
        self._candidates = importance_sample(shares, shares + 1 / len(shares), PROBES)
        self._entries, self._shares = self._candidates
        self.focus(end)

    def focus(self, end: float) -> None:
        """Narrow a formula's probes to a few, mostly where V changes before `end`, and most of all within the cloud."""
        if not self.is_formula:
            return
        self._entries, self._shares = self._candidates
        events = self._some_event_times(end)
        times = self._begin + (end - self._begin) * np.append(_irregular_shares(FOCUS_TIMES), 1)
        values = self._values(np.append(times, events))
        change = np.max(abs(values - values[0]), axis=0)
        criteria = np.array([np.sqrt(self._shares) * change, change, np.ones_like(change)])
        importance = [2, 1, 1] @ (criteria / np.maximum(criteria.sum(axis=1, keepdims=True), TINY))
        chosen, self._shares = importance_sample(self._shares, importance, FORMULA_PROBES)
        self._entries = self._entries[chosen]

    def norm(self, values: np.ndarray, power: int = 2) -> np.ndarray:
        """Return the power mean of |values| over their last axis, the probes, weighted by the density."""
        largest = max(np.max(abs(values), initial=0), TINY)
        return largest * ((abs(values) / largest) ** power @ self._shares) ** (1 / power)

    def is_repeatable(self) -> bool:
        """Return whether V gives the same values when it is evaluated twice at one time."""
        return np.array_equal(*self._values(np.array([self._begin] * 2)))

    def scan(self, edges: np.ndarray) -> Scan:
        """Evaluate V during the steps between these times, and estimate their errors."""
        edges = np.maximum(edges, self._begin)
        lengths, nodes = np.diff(edges), self._nodes
        node_times = np.append(edges[:-1, None] + lengths[:, None] * nodes[:-1], edges[-1])
        event_times = self._event_times(node_times)
        times = np.append(node_times, event_times)
        values = self._values(times)
        self._refuse_pole(times, values)
        windows = np.lib.stride_tricks.sliding_window_view(values[: len(node_times)], len(nodes), axis=0)
        at_nodes = windows[:: len(nodes) - 1]  # of shape (step, probe, node)

        errors = at_nodes @ self._error_weights
        errors[abs(errors) <= 1e-14 * abs(at_nodes[..., 0])] = 0  # rounding
        event_steps = np.minimum(np.searchsorted(edges, event_times, "right") - 1, len(lengths) - 1)
        event_shares = (event_times - edges[event_steps]) / np.maximum(lengths[event_steps], TINY)
        missed = _missed_at_events(nodes, at_nodes, event_steps, event_shares, values[len(node_times) :])
        errors = np.where(missed > abs(errors), missed, errors)

        # A jump comes to many points in the same step; a moving edge, to a few at a time.
        is_sudden = abs(errors) > SUDDEN * abs(np.diff(at_nodes)).sum(axis=2)
        is_edge = is_sudden & (EDGE_RATIO * is_sudden.sum(axis=1, keepdims=True) < is_sudden.any(axis=0).sum())
        if self.is_formula:
            is_edge[event_steps] = False
        errors *= lengths[:, None]
        is_wall = (at_nodes.real == self._wall_height).any(axis=2)
        edge_error = math.hypot(*self.norm(np.where(is_edge & ~is_wall, errors, 0)))

        shifts = self._frequency_shifts(values[:1], at_nodes[..., len(nodes) // 2], ignored=is_edge | is_wall)
        order = np.argsort(times)
        return Scan(times[order], values[order], np.where(is_edge, 0, errors), edge_error, shifts)

    def find_jump(self, scan: Scan, begin: float, end: float) -> float | None:
        """Return the last time before V jumps, if its largest change between these times is a jump; else None."""
        within = (scan.times >= begin) & (scan.times <= end)
        times, values = scan.times[within], scan.values[within]
        changes = self.norm(np.diff(values, axis=0))
        if not changes.any():
            return None
        first = int(np.argmax(changes >= changes.max() / 2))
        before, after = times[first : first + 2]
        old, new = values[first : first + 2]
        while after - before > self._resolution:
            middle = (before + after) / 2
            (value,) = self._values(np.array([middle]))
            if self.norm(value - old) >= self.norm(new - value):
                after, new = middle, value
            else:
                before, old = middle, value
            if self.norm(new - old) < changes[first] / 4:  # it shrinks with the interval, so it is smooth
                return None
        return float(before)

    def find_pole(self, end: float) -> float | None:
        """Return the first time before `end` at which a formula is infinite, if one of its events is such a pole."""
        events = self._event_times(np.linspace(self._begin, end, EVENT_SEARCH_TIMES))[:MAX_POLES_TRIED]
        distance = POLE_DISTANCE * self._resolution
        before, at, after = (
            abs(self._values(events + shift)).max(axis=1, initial=0) for shift in (-distance, 0, distance)
        )
        poles = events[at > POLE_RISE * np.maximum(before, after)]
        return float(poles[0]) if len(poles) else None

    def _refuse_pole(self, times: np.ndarray, values: np.ndarray) -> None:
        """Raise BlowUp if V is somewhere so large that no step which the clock can resolve would follow it."""
        sizes = self.norm(values)
        if sizes.max() * self._resolution > MAX_PHASE_IN_RESOLUTION:
            raise BlowUp(pole_text(times[np.argmax(sizes)]))

    def _frequency_shifts(self, initial: np.ndarray, midpoints: np.ndarray, ignored: np.ndarray) -> np.ndarray:
        """Return, for each step, the mean change of V since the start plus its largest change in the last few steps."""
        recent = np.vstack([initial] * RECENT_STEPS + [midpoints])[: len(midpoints)]
        mean_change = abs((midpoints - initial[0]) @ self._shares)
        return mean_change + self.norm(np.where(ignored, 0, midpoints - recent), PEAK_POWER)

    def _values(self, times: np.ndarray) -> np.ndarray:
        """Return V at the probes, with shape (time, probe). A hard wall counts as a high one."""
        values = np.zeros((len(times), len(self._entries)), complex)
        if self._model.potential.is_time_dependent:
            values = self._sample.potential(self._entries, times)
        for factor, phi in self._sample.varying_mean_fields:
            values += np.outer(factor.tree.evaluate({"t": times}), phi[self._entries])
        if self._terms:
            amplitudes = np.maximum(abs(self._psi), self._amplitudes)[self._entries]
            phase = np.exp(-1j * np.angle(self._psi[self._entries]))
            with np.errstate(invalid="ignore"):
                force = self._force(self._terms, self._entries, self._psi, times)
                values += force * phase / np.where(amplitudes > 1e-150, amplitudes, np.inf)
        if np.isfinite(values).all():
            return values
        is_wall = values.real == math.inf
        self._shares = np.maximum(self._shares, WALL_SHARE * is_wall.any(axis=0))
        return np.where(np.isfinite(values), values, is_wall * self._wall_height)

    def _event_times(self, times: np.ndarray) -> np.ndarray:
        """Return the further times, between these, at which V may do something sudden."""
        events = np.zeros(0)
        if self._formulas:
            events = self._model.world.on_root(lambda: event_times(self._formulas, times, self._resolution))
        gap = self._duration / MIN_CALLABLE_TIMES
        if self.is_formula or not np.diff(times).max() > gap:
            return events
        return np.union1d(events, np.arange(times[0], times[-1], gap))

    def _some_event_times(self, end: float) -> np.ndarray:
        """Return a few of the event times before `end`."""
        events = self._event_times(np.linspace(self._begin, end, EVENT_SEARCH_TIMES))
        # They come in pairs, just before and just after. An odd stride takes both kinds.
        return events[:: (1 + len(events) // MAX_EVENTS_TRIED) | 1]

    def _force(self, terms: LocalTerms, entries: np.ndarray, psi: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Return what the local terms add to H psi, with shape (time, entry), for this psi at every sampled point."""
        sample = self._sample
        force = np.empty((len(times), len(entries)), complex)
        state = psi.reshape(len(sample.state), -1)
        for component in np.unique(sample.components[entries]).tolist():
            chosen = sample.components[entries] == component
            known = coordinate_values(self._model.grid.positions(sample.indices[entries[chosen]]), times[:, None])
            force[:, chosen] = terms.force(component, list(state[:, entries[chosen] % state.shape[1]]), known)
        return force

    def _state_to_come(self, terms: LocalTerms, end: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return psi, a floor on its amplitude, and its shares of the norm, for each entry of the sample.

        psi is taken to be no smaller than what a source that needs no psi will have built by `end`.
        """
        sample = self._sample
        irregular = self._begin + (end - self._begin) * _irregular_shares(SOURCE_TIMES)
        times = np.sort(np.concatenate([irregular, self._some_event_times(end), [self._begin, end]]))
        built = np.zeros(len(sample.psi))
        for entries in np.array_split(np.arange(len(built)), 1 + len(built) // SOURCE_BATCH):
            source = abs(self._force(terms, entries, np.zeros_like(sample.psi), times))
            built[entries] = np.minimum(np.trapezoid(source, times, axis=0), source.max(axis=0) * self.usual_dt)
        # Another component may feed this one, so each counts as no smaller than their mean at that point.
        mean = np.sqrt(np.mean(abs(np.array(sample.state)) ** 2, axis=0))
        amplitudes = np.maximum(built, np.tile(mean, len(sample.state)))
        density = np.maximum(sample.weights * sample.density, amplitudes**2)
        return np.where(built > abs(sample.psi), built, sample.psi), amplitudes, density / (density.sum() or 1)


def _irregular_shares(count: int) -> np.ndarray:
    """Return `count` numbers in [0, 1), beginning with 0, spaced irregularly so that no periodic signal aliases."""
    return np.arange(count) * math.sqrt(2) % 1


def _missed_at_events(
    nodes: np.ndarray, at_nodes: np.ndarray, steps: np.ndarray, shares: np.ndarray, at_events: np.ndarray
) -> np.ndarray:
    """Return, with shape (step, probe), the most by which the curve through a step's nodes misses V at an event.

    Each event lies at `shares` of the way through its one of the `steps`.
    """
    interpolation = np.vander(shares, len(nodes)) @ np.linalg.inv(np.vander(nodes))
    misfit = abs(at_events - np.einsum("mpn,mn->mp", at_nodes[steps], interpolation))
    missed = np.zeros(at_nodes.shape[:2])
    np.maximum.at(missed, steps, misfit * (misfit > 1e-12 * abs(at_events)))  # less is rounding
    return missed
