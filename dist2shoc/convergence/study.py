"""Decides which variants of a case to run, and what their differences say of its error."""

import dataclasses
import math
from collections.abc import Mapping
from typing import NamedTuple

from ..case.case import Case
from ..case.cautions import has_jumps
from ..case.grid import Grid
from ..errors import BlowUp, InputError, NotConverged
from ..formatting import duration_text, shape_text
from . import variants
from .differences import Outcome, psi_difference
from .error_bars import (
    MAX_DIFFERENCE,
    MAX_ORDER,
    MIN_ORDER,
    NOISE_MARGIN,
    SAFETY,
    Convergence,
    Observable,
    observed_order,
    richardson_factor,
)
from .runs import OWN_RUN, Findings, Runner
from .variants import COARSER, FINER, SHORTER, TIGHTER, WIDER

MAX_WIDENINGS = {1: 6, 2: 4, 3: 3}  # by dimension; each is made only if the box before is still too small
CHAOTIC_GROWTH = 1e3  # of a tiny change to the state; without chaos it grows about as the number of oscillations
ROUNDING = {"double": 1e-12, "single": 1e-5}  # relative differences below these are rounding
CONSERVED_DRIFT = 0.01  # of the norm or the energy over a run, up to which chaos does not take its error bar
SAME_TIME = 1e-9  # of the duration
JUMP_ORDER = 1.5  # an error from a jump in V falls as h or h^2, by where it lies between the points of each grid
TARGET_GAIN = 10  # the advice aims at an error this many times smaller
_CLOCK_COLUMNS = ("step", "time", "dt")


class Comparison(NamedTuple):
    """Two runs that differ in one respect. The error from that is `factor` times their difference."""

    ours: Outcome
    better: Outcome
    difference: float  # in psi, relative
    factor: float
    doubt: str = ""  # why that is not to be trusted

    def error_in(self, column: str) -> float:
        """Return the error of an observable at the end."""
        return self.factor * abs(float(self.ours.history[column][-1] - self.better.history[column][-1]))


def relative_cost(case: Case) -> float:
    """Return the usual cost of a case's four variants, over that of the case itself."""
    dim, steps = case.grid.dim, SHORTER if case.time.duration else 1
    return steps * (1 + FINER**dim + COARSER**dim + WIDER**dim)


def refuse_random(case: Case) -> None:
    """Raise an InputError if the case has noise or is an ensemble, whose runs cannot be compared one by one."""
    if table := case.noise or case.ensemble:
        raise InputError(
            "converge compares single runs without noise, since another grid or step would draw other random numbers. "
            "To test the means of an ensemble, sweep time.tolerance or grid.shape.",
            table.table,
        )


def cost_text(case: Case) -> str:
    """Return the sentence that says what a study of this case will cost."""
    refuse_random(case)
    cost = 1 + relative_cost(case)
    finer = variants.scaled_grid(case.grid, FINER)
    return (
        f"converge makes 5 runs, which cost about {cost:.0f} times as much as the case alone. The largest has "
        f"{shape_text(finer.shape)} points, and needs {finer.points / case.grid.points:.2g} times its memory. "
        "A box that is far too small, or a suspicion of chaos, takes further runs."
    )


class Study:
    """Measures the three errors of one case. All ranks must call each method.

    The grid and the box are changed with the shorter steps, so that the error of the steps is not counted again.
    """

    def __init__(self, case: Case, runner: Runner) -> None:
        self._case = case
        self._runner = runner
        self._advice: list[str] = []
        self._grid_order: float = min(case.solver.laplacian.convergence_order, MAX_ORDER)
        if has_jumps(case.equation.potential):
            self._grid_order = JUMP_ORDER
        self.outcomes: dict[str, Outcome] = {}  # by the name of the run

    def measure(self) -> Convergence:
        """Make the runs, and return the errors."""
        own, findings = self._runner.run_own(self._case)
        self.outcomes[OWN_RUN] = own
        if findings.seconds > 1:
            seconds = findings.seconds * relative_cost(self._case)
            self._runner.reporter.say(f"the other runs should take about {duration_text(seconds)}")
        self._exact_steps = self._with_shorter_steps(findings)
        reference = self._run("shorter-steps", self._exact_steps)
        ratio, order = (SHORTER, findings.order_in_time) if self._exact_steps.time.dt else (TIGHTER, 1)
        step = self._compare(own, reference, richardson_factor(ratio, order))
        comparisons = {
            "grid": self._vary_grid(reference, step),
            "step": step,
            "box": self._vary_box(reference, findings),
        }
        return self._verdict(own, comparisons)

    # ---- The runs ----

    def _with_shorter_steps(self, findings: Findings) -> Case:
        case = variants.with_shorter_steps(self._case, findings.constant_dt)
        if findings.constant_dt and case.solver.integrator == "auto" and not findings.stepper.startswith("split"):
            return dataclasses.replace(case, solver=case.solver.model_copy(update={"integrator": findings.stepper}))
        return case

    def _run(self, name: str, case: Case) -> Outcome:
        try:
            self.outcomes[name] = self._runner.run(name, case)
        except InputError as error:
            if error.key != "time.dt":
                raise
            # V is higher on this grid, and the step is no longer stable.
            return self._run(name, dataclasses.replace(case, time=case.time.model_copy(update={"dt": None})))
        return self.outcomes[name]

    def _run_on(self, name: str, grid: Grid) -> Outcome:
        return self._run(name, variants.on_grid(self._exact_steps, grid))

    def _difference(self, ours: Outcome, theirs: Outcome) -> float:
        case = self._case
        times = ours.history["time"][-1], theirs.history["time"][-1]
        if abs(times[0] - times[1]) > SAME_TIME * case.time.duration:
            raise InputError(
                f"the runs end at t = {times[0]:.9g} and {times[1]:.9g}, since a resumed run keeps its step. After "
                "changing this key, use --overwrite.",
                "time.end",
            )
        is_ground_state = case.ground_state is not None and not case.time.duration
        return psi_difference(self._runner.world, ours, theirs, len(case.equation.names), is_ground_state)

    def _compare(self, ours: Outcome, better: Outcome, factor: float, doubt: str = "") -> Comparison:
        difference = self._difference(ours, better)
        if difference > MAX_DIFFERENCE:
            doubt = doubt or f"psi changes by {min(difference, 1):.0%}, which shows only that the error is large"
        return Comparison(ours, better, difference, factor, doubt)

    def _vary_grid(self, reference: Outcome, step: Comparison) -> Comparison:
        """Compare with a finer grid. A coarser one shows how fast the error falls."""
        grid = self._case.grid
        fine_grid, coarse_grid = (variants.scaled_grid(grid, factor) for factor in (FINER, COARSER))
        finer, coarser = (_points_ratio(each, grid) for each in (fine_grid, coarse_grid))
        try:
            fine = self._run_on("finer-grid", fine_grid)
        except BlowUp as error:
            return Comparison(reference, reference, 0, 0, f"on a finer grid {error}")
        comparison = self._compare(reference, fine, richardson_factor(finer, self._grid_order))
        noise = NOISE_MARGIN * step.difference / TIGHTER + ROUNDING[self._case.solver.precision]
        if comparison.doubt or comparison.difference <= noise or coarser == 1:
            return comparison
        try:
            coarse_change = self._difference(self._run_on("coarser-grid", coarse_grid), reference)
        except (BlowUp, NotConverged, InputError):  # too coarse for the state, or for the ranks
            return comparison
        if coarse_change > MAX_DIFFERENCE and comparison.difference < MAX_DIFFERENCE / TARGET_GAIN:
            return comparison  # the coarser grid's error has stopped growing, and so understates the order
        order = observed_order(coarse_change, comparison.difference, coarser, finer)
        self._grid_order = min(max(order, MIN_ORDER), self._grid_order)
        comparison = comparison._replace(factor=richardson_factor(finer, self._grid_order))
        is_falling = order >= MIN_ORDER and (
            coarse_change <= MAX_DIFFERENCE or comparison.difference < MAX_DIFFERENCE / 2
        )
        if is_falling or comparison.difference < self._case.time.tolerance:
            return comparison
        changes = f"{coarse_change:.2g} on a coarser grid, and by as much as {comparison.difference:.2g} on a finer"
        return comparison._replace(doubt=f"psi changes by {changes}")

    def _vary_box(self, reference: Outcome, findings: Findings) -> Comparison | None:
        """Compare with a wider box, and wider ones still while they are too small. Return None if there is none."""
        case, grid = self._case, self._case.grid
        if not findings.open_faces:
            self._advice.append("The box was left alone: its boundaries are a part of the physics.")
            return Comparison(reference, reference, 0, 0)
        if variants.is_data(case.equation.potential) or variants.is_data(
            case.ground_state and case.ground_state.potential
        ):
            self._advice.append("The box was not widened: V is known only within it.")
            return None
        for count in range(1, MAX_WIDENINGS[grid.dim] + 1):
            grid = variants.widened_grid(grid, findings.open_faces)
            try:
                wide = self._run_on("wider-box" if count == 1 else f"wider-box-{count}", grid)
            except (BlowUp, NotConverged, InputError) as error:
                self._advice.append(f"The box could not be widened: {error}")
                return None
            if all(warning.name != "box" for warning in wide.warnings):
                return Comparison(reference, wide, self._difference(reference, wide), SAFETY)
        doubt = f"the state still reaches the ends of a box that is {_length_ratio(grid, case.grid):.2g} times as long"
        return self._compare(reference, wide, SAFETY, doubt)

    def _growth_of_a_tiny_change(self) -> float:
        """Return the factor by which a tiny change to the initial state has grown by the end."""
        perturbed, size = self._runner.run_perturbed("perturbed", self._exact_steps)
        return self._difference(self.outcomes["shorter-steps"], perturbed) / size

    # ---- What they show ----

    def _verdict(self, own: Outcome, comparisons: Mapping[str, Comparison | None]) -> Convergence:
        known = {name: each for name, each in comparisons.items() if each}
        doubts = {name: each.doubt for name, each in known.items() if each.doubt}
        dominant = max(known, key=lambda name: (name in doubts, known[name].factor * known[name].difference))
        if not comparisons["box"] and any(warning.name == "box" for warning in own.warnings):
            doubts["box"], dominant = "the run warns of it, and its error could not be measured", "box"
        status = "not converged" if doubts else "converged"
        if doubts.keys() & {"grid", "step"} and self._case.time.duration:
            growth = self._growth_of_a_tiny_change()
            status = (
                "chaotic"
                if growth > CHAOTIC_GROWTH / (10 if self._case.solver.precision == "single" else 1)
                else status
            )
        if status == "chaotic":
            found = [
                f"The case is chaotic or unstable: a tiny change to the initial state grows {growth:.1g} times by the "
                "end. No grid or step gives psi itself. Shorten time.end, or compare averages over many runs."
            ]
        else:
            found = [f"The {name} has not converged: {doubt}." for name, doubt in doubts.items()]
            found += [] if doubts else [f"The {dominant} makes the largest error."]
            found += [self._cure(dominant, known[dominant])] if dominant in known else []

        columns = [name for name in own.history if name not in _CLOCK_COLUMNS and name in known["step"].better.history]
        shares = {column: {name: each.error_in(column) for name, each in known.items()} for column in columns}
        observables = {}
        for column in columns:
            value = float(own.history[column][-1])
            has_bar = not doubts or (status == "chaotic" and _is_conserved(own, column))
            error = sum(shares[column].values()) + ROUNDING[self._case.solver.precision] / 100 * abs(value)
            observables[column] = Observable(value, error if has_bar and math.isfinite(error) else None)
        psi = {
            name: each.factor * each.difference if each and not each.doubt else None
            for name, each in comparisons.items()
        }
        return Convergence(psi, observables, status, dominant, [*found, *self._advice], shares)

    def _cure(self, source: str, comparison: Comparison) -> str:
        """Return what to change, to make the error from one source much smaller."""
        case = self._case
        if source == "box":
            grid = comparison.better.grid
            bounds = ", ".join(f"[{low:.6g}, {high:.6g}]" for low, high in grid.bounds)
            cure = f"Try grid.bounds = [{bounds}] with grid.shape = {list(grid.shape)}"
            if not comparison.doubt:
                return f"{cure}."
            return f"{cure}, or more." + (" The ground state may not be bound at all." if case.ground_state else "")
        if source == "grid":
            factor = 2 if comparison.doubt else TARGET_GAIN ** (1 / self._grid_order)
            cure = f"grid.shape = {list(variants.scaled_grid(case.grid, factor).shape)}"
            if self._grid_order < 2 and not comparison.doubt:
                cure += "; the error falls slowly, as it does for a jump in V, a curved hard wall or noise"
        elif case.time.dt:
            cure = f"time.dt = {case.time.dt / TARGET_GAIN ** (1 / 2):.2g} or less"
        elif case.time.duration:
            cure = f"time.tolerance = {min(case.time.tolerance, comparison.difference or 1) / TARGET_GAIN:.1g}"
        else:
            cure = "a smaller ground_state.tolerance"
        return f"Try {cure}." if comparison.doubt else f"For about a tenth of it, try {cure}."


def _points_ratio(grid: Grid, other: Grid) -> float:
    """Return how many times finer one grid is than another in the same box, as a mean over the axes that differ."""
    ratios = [theirs / ours for ours, theirs in zip(grid.spacing, other.spacing, strict=True) if ours != theirs]
    return math.prod(ratios) ** (1 / len(ratios)) if ratios else 1


def _length_ratio(grid: Grid, other: Grid) -> float:
    return max(ours / theirs for ours, theirs in zip(grid.lengths, other.lengths, strict=True))


def _is_conserved(outcome: Outcome, column: str) -> bool:
    """Return whether a column is a norm or an energy that hardly changed during a run."""
    first, last = outcome.history[column][[0, -1]]
    return column.partition("_")[0] in ("norm", "energy") and abs(last - first) <= CONSERVED_DRIFT * abs(first)
