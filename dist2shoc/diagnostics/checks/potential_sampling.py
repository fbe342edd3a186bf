"""Checks that the grid's points stand for a formula of V: that no jump, narrow peak or hard wall falls between them."""

import functools
import math
from typing import NamedTuple

import numpy as np

from ...backends.stability_bounds import StabilityBounds
from ...case.equation import Equation
from ...case.grid import AXES
from ...case.sources import FormulaSource, Source, Sources
from ...physics.ground_state import GroundStateSearch
from ...physics.integrals import Sums, energy_scale
from ...physics.model import Model
from ...physics.sample import psi_at, scattered_points
from .check import Check, GroundStateCheck
from .components import MonitoredComponent, monitored_components

CELLS = 2048  # that are looked into along each axis; a grid that has no more is searched whole
NODES = np.arange(-3, 5)  # of the polynomial that stands for V in a cell, in spacings from the cell's first point
WITHIN = (np.arange(8) + 0.5) / 8  # where V is compared with it
# A cell is unresolved if they differ by this share of V's range there. A wave of 2.6 points does, and so does the cell
# with a jump, but not the one beside it.
MAX_MISFIT = 0.2
ROUNDING = 1e-9  # of V's size; a smaller range is only rounding
TOLERANCES = 3  # that the estimate must reach: it is cautious, and a jump is often meant only to within a spacing
PASSING_PHASE = 2  # radians of the kinetic frequency, in which a packet could pass a jump unseen

_INTERPOLATION = np.vander(WITHIN, len(NODES)) @ np.linalg.inv(np.vander(NODES))


class _Misses(NamedTuple):
    """The grid points beside which V is misplaced, and the change of V at each that would make up for it."""

    indices: np.ndarray  # of shape (points, dim)
    changes: np.ndarray  # times the volume that each stands for
    axes: np.ndarray  # along which each was found

    def energy(self, model: Model, component: MonitoredComponent) -> tuple[float, int]:
        """Return the size of the error in a component's energy per norm, and the axis that gives most of it."""
        if not len(self.indices):
            return 0.0, 0
        errors = self.changes * abs(psi_at(model, component.number, self.indices)) ** 2 / component.norm
        return abs(errors.sum()), int(np.argmax(abs(np.bincount(self.axes, errors))))


class SampledPotential:
    """What the grid misses of the steady, real part of one component's V: at `jumps`, and at hard `walls`."""

    def __init__(self, model: Model, source: Source, a: tuple[float, ...]) -> None:
        grid, empty = model.grid, (np.zeros((0, model.grid.dim), int), np.zeros(0), np.zeros(0, int))
        jumps, walls = [empty], [empty]
        steady = source.steady_part() if isinstance(source, FormulaSource) and not source.has_noise else None
        for axis in range(grid.dim):
            if not steady or not a[axis] or not any(AXES[axis] in term.variables for term in steady.terms):
                continue
            shape = (*grid.shape[:axis], grid.shape[axis] - 1, *grid.shape[axis + 1 :])
            cells, along = scattered_points(shape, CELLS), np.eye(grid.dim, dtype=int)[axis]
            places = (cells + np.append(NODES, WITHIN)[:, None, None] * along).reshape(-1, grid.dim)
            v = steady.at_points(grid.box, places, np.array([model.time])).real.reshape(-1, len(cells))
            volume, h = math.prod(grid.spacing) * math.prod(shape) / len(cells), grid.spacing[axis]
            at_nodes, within = v[: len(NODES)], v[len(NODES) :]
            for found, changes in ((jumps, _jump_changes), (walls, _wall_changes)):
                by_end = changes(at_nodes, within, abs(a[axis]) / h**2)
                ends, which = np.nonzero(by_end)
                found.append((cells[which] + np.outer(ends, along), volume * by_end[ends, which], 0 * which + axis))
        # Hosts may round V differently.
        both = [_Misses(*map(np.concatenate, zip(*found, strict=True))) for found in (jumps, walls)]
        self.jumps, self.walls = model.world.broadcast(both)


@np.errstate(all="ignore")
def _jump_changes(at_nodes: np.ndarray, within: np.ndarray, stiffness: float) -> np.ndarray:
    """Return what V lacks at the two ends of each cell, of shape (2, cells), for its integral over the cell."""
    everywhere = np.vstack([at_nodes, within])
    misfit = within - _INTERPOLATION @ at_nodes
    is_unresolved = abs(misfit).max(axis=0) > MAX_MISFIT * np.ptp(everywhere, axis=0)
    is_unresolved &= np.ptp(everywhere, axis=0) > ROUNDING * abs(everywhere).max(axis=0)
    # A V far above the kinetic term's highest frequency is a wall, which hardly moves with its height.
    lacking = np.where(is_unresolved, misfit.mean(axis=0), 0)
    lacking /= 1 + np.nan_to_num(np.ptp(at_nodes, axis=0)) / stiffness
    return np.array([lacking, lacking]) / 2


def _wall_changes(at_nodes: np.ndarray, within: np.ndarray, stiffness: float) -> np.ndarray:
    """Return the change of V at the open end of each cell that would move a hard wall in it to its true place."""
    is_wall = np.isposinf(at_nodes[np.isin(NODES, (0, 1))])
    return stiffness * np.isposinf(within).mean(axis=0) * ~is_wall


def _sampled(model: Model, potential: Sources, equation: Equation) -> list[SampledPotential]:
    """Return what the grid misses of each component's V. Those that share V and a share that work."""
    sampled = functools.cache(functools.partial(SampledPotential, model))
    pairs = zip(potential, equation.coefficients, strict=True)
    return [sampled(source, tuple(each.a_along(model.grid.dim))) for source, each in pairs]


def _warning(model: Model, name: str, at_jumps: tuple[float, int], at_walls: tuple[float, int]) -> str:
    """Return a warning about these relative errors in a component, each with its axis; or "" if both are small."""
    error, axis = max(at_jumps, at_walls)
    if not error > TOLERANCES * model.check_tolerance:
        return ""
    what, cure = "a jump or a narrow peak", "Smooth it, put a jump midway between two points"
    if at_walls > at_jumps:
        what, cure = "a hard wall", "Let it begin on a point, as abs(x) >= 4 does if 4 is one"
    return (
        f"V has {what} that falls between the grid's points, which along {AXES[axis]} are "
        f"{model.grid.spacing[axis]:.3g} apart: the estimated relative error in {name} is {min(error, 1):.1g}. {cure}, "
        "or use a finer grid."
    )


def _error_in_shape(model: Model, misses: _Misses, component: MonitoredComponent) -> tuple[float, int]:
    """Return the relative error that a state has which is in balance with a misplaced V, and the axis at fault."""
    energy, axis = misses.energy(model, component)
    return energy / (energy_scale(component.sums) / component.norm or math.inf), axis


class PotentialSamplingCheck(Check):
    """Adds up the phase and the scattering that a misplaced jump causes. A hard wall counts by the state's shape."""

    name = "grid"

    def __init__(self, model: Model, bounds: StabilityBounds, end: float) -> None:
        super().__init__(model, bounds, end)
        self._sampled = _sampled(model, model.potential, model.equation)
        self.is_active = any(len(each.jumps.indices) or len(each.walls.indices) for each in self._sampled)

    def restart(self, sums: Sums) -> None:
        if not self._model.step:
            self._model.check_memory.pop("potential", None)

    def check(self, sums: Sums) -> str:
        model, terms = self._model, self._model.equation.terms
        memory = model.check_memory.setdefault("potential", {})  # by component: the time, the rate and the error
        components = monitored_components(model, sums)
        fastest = max((abs(each.sums["kinetic"]) / each.norm for each in components), default=0)
        self.max_gap = PASSING_PHASE / fastest if fastest > 0 else math.inf
        for component in components:
            sampled = self._sampled[component.number]
            if terms and not terms.conserves_norm:  # a pumped state forgets its past
                at_jumps = _error_in_shape(model, sampled.jumps, component)
            else:
                rate, axis = sampled.jumps.energy(model, component)
                time, last_rate, error = memory.get(component.name, (model.time, rate, 0.0))
                error += (model.time - time) * (rate + last_rate) / 2
                memory[component.name], at_jumps = [model.time, rate, error], (error, axis)
            if warning := _warning(model, component.name, at_jumps, _error_in_shape(model, sampled.walls, component)):
                return warning
        return ""


class GroundStatePotentialCheck(GroundStateCheck):
    """Compares the error in the energy from a misplaced V with the state's own energy."""

    name = "grid"

    def check(self, search: GroundStateSearch, sums: Sums) -> str:
        model = self._model
        sampled = _sampled(model, search.potential, search.equation)
        for component in monitored_components(model, sums, search.equation):
            own = sampled[component.number]
            errors = (_error_in_shape(model, misses, component) for misses in (own.jumps, own.walls))
            if warning := _warning(model, component.name, *errors):
                return warning
        return ""
