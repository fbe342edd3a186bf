"""The kinetic term in Fourier space: its exact propagator, and the derivatives that reductions need."""

import dataclasses
import functools
import itertools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..backends.base import Backend
from ..backends.domain import Domain
from ..backends.evaluation import Evaluator, FormulaJob, GridArray
from ..backends.kernels import Kernels, Launch, Operands, StoredDerivatives
from ..backends.layout import Field
from ..backends.reductions import OBSERVABLES, RESOLUTION, Reduction
from ..case.equation import Component, Equation
from ..case.grid import Grid
from ..case.wave_numbers import wave_numbers
from ..formulas.pointwise import Operand, PointwiseFormula
from .derivatives import Derivatives
from .fourier import Step, Transform, mode_bytes
from .modes import ShellSums, shell_job, squared_size
from .workspace import Workspace

HIGH_PASS_POWER = 16  # of k: it leaves only the modes near the grid's highest
SHELLS = 1024  # of wave number, into which spectrum() sorts the modes
MODE_ARRAYS = 3.5  # held at once: the kernels' own array, psi's modes, and their product with a real factor


FrequencyOfShell = Callable[[Any], Any]  # takes a shell's radius, as a share of the outermost one's


class FrequencySpectrum(NamedTuple):
    """A field's norm in each shell of modes, in rising order, and the kinetic frequency there."""

    norms: np.ndarray
    frequency_at: FrequencyOfShell

    @property
    def frequencies(self) -> np.ndarray:
        """The kinetic frequency in the middle of each shell."""
        return self.frequency_at(np.linspace(0, 1, SHELLS + 1))

    def highest_frequency(self, negligible_norm: float) -> float:
        """Return the frequency above which all modes together hold no more than this norm."""
        occupied = np.count_nonzero(np.cumsum(self.norms[::-1]) > negligible_norm)
        return float(self.frequency_at(min((occupied - 0.5) / SHELLS, 1))) if occupied else 0.0


def _shells(grid: Grid, component: Component) -> tuple[float, FormulaJob]:
    """Return a component's highest kinetic frequency, and the job that sums |mode|^2 over each of its shells."""
    a = np.abs(component.a_at_grid_scale(grid.dim))
    highest = float(a @ (math.pi / np.array(grid.spacing)) ** 2)
    scales = SHELLS * np.sqrt(a / (highest or 1))
    return highest, shell_job(grid.points, squared_size(Operand(0).symbol()), scales.tolist())


class FourierDerivatives(Derivatives):
    """Differentiates psi by multiplying its Fourier modes, and stores the results in the work fields."""

    work_fields = 3

    def __init__(self, workspace: Workspace, kernels: Kernels) -> None:
        super().__init__(workspace, kernels)
        self._backend = workspace.backend
        self._domain = workspace.domain
        self._transform = Transform(self._backend)
        self._k = wave_numbers(self._domain.grid, self._transform.modes)
        self._whole_k = [k.ravel() for k in wave_numbers(self._domain.grid, self._domain.grid.box)]
        self._as_array = functools.cache(lambda field, number: kernels.as_array(field.component(number)))
        self._shells: dict[int, tuple[FrequencyOfShell, ShellSums]] = {}  # by component
        self._per_point = 1 / self._domain.grid.points

    @classmethod
    def memory_bytes(cls, backend_type: type[Backend], domain: Domain) -> int:
        return mode_bytes(domain, MODE_ARRAYS)

    @classmethod
    def own_jobs(cls, domain: Domain, equation: Equation) -> list[FormulaJob]:
        return [_shells(domain.grid, component)[1] for component in equation.coefficients]

    @classmethod
    def formula_job(cls, job: FormulaJob) -> FormulaJob:
        return dataclasses.replace(job, formula=job.formula.with_stored_derivatives())

    @classmethod
    def formula_bytes(cls, backend_type: type[Backend], domain: Domain, formula: PointwiseFormula) -> int:
        return (
            sum(any(operand.orders) for operand in formula.operands)
            * backend_type.field_bytes(domain)
            // domain.components
        )

    def evaluator(self, job: FormulaJob) -> Evaluator:
        return self._backend.evaluator(self.formula_job(job), self._domain.all_coordinates)

    def formula_operands(self, formula: PointwiseFormula) -> Sequence[GridArray]:
        psi, arrays = self._workspace.psi, []
        signed_k = wave_numbers(self._domain.grid, self._transform.modes, for_first_derivative=True)
        for number, operands in itertools.groupby(formula.operands, lambda operand: operand.array):
            modes = None
            for operand in operands:
                if not any(operand.orders):
                    arrays.append(psi.component(number))
                    continue
                axes = zip(operand.orders, signed_k, self._k, strict=False)
                factors = [1j * signed if order == 1 else -(k**2) for order, signed, k in axes if order]
                first, *others = self._upload([self._per_point * factors[0], *factors[1:]], self._domain.complex)
                with self._backend.arrays:
                    if modes is None:
                        modes = self._transform.forward(self._loaded(psi, number).copy())
                    arrays.append(self._transform.inverse(functools.reduce(operator.imul, others, modes * first)))
        return arrays

    def propagator(self, field: Field, dt: float) -> list[Launch]:
        """Return the launches that evolve a field in place, for the time dt, under the kinetic term alone."""
        launches: list[Launch] = []
        for number, component in enumerate(self._kernels.equation.coefficients):
            if not any(component.a_along(1)):
                continue
            steps = self._transform.filter_steps(functools.partial(self._kinetic_factor, component, dt))
            array, to_array, from_array = self._as_array(field, number)
            launches += [*to_array, functools.partial(self._apply_in_place, array, steps), *from_array]
        return launches

    def prepare(self, operands: Operands, reductions: Sequence[Reduction]) -> Operands:
        # A ground-state search keeps its own fields in the first two, and needs only the Laplacian.
        highest_modes, angular, laplacian = self._workspace.work[: self.work_fields]
        self._store_laplacians(operands.psi, laplacian)
        for number, component in enumerate(self._kernels.equation.coefficients):
            with self._backend.arrays:
                modes = self._transform.forward(self._loaded(operands.psi, number).copy())
                self._store_laplacian(laplacian, number, modes)
                if RESOLUTION in reductions:
                    self._store(highest_modes, number, self._filter(modes, self._high_pass(component)))
                if OBSERVABLES in reductions and self._domain.grid.dim > 1:
                    self._store_angular_momentum(angular, number, modes)
        return dataclasses.replace(operands, derivatives=StoredDerivatives(laplacian, angular, highest_modes))

    def _store_laplacians(self, psi: Field, field: Field) -> None:
        """Store minus the kinetic term, if it mixes the components. Here it does not."""

    def _store_laplacian(self, field: Field, number: int, modes: Any) -> None:
        """Store minus the kinetic term of one component, a Lap psi, from its modes."""
        axes = zip(self._kernels.equation.coefficients[number].a_along(len(self._k)), self._k, strict=True)
        self._store(field, number, self._filter(modes, [-(a * k**2) for a, k in axes]))

    def _frequency_of_shell(self, component: int, highest: float) -> FrequencyOfShell:
        """Return a component's kinetic frequency by shell, given that of the grid's shortest wave."""
        return lambda radius: highest * radius**2

    def spectrum(self, field: Field, component: int, less: Field | None = None) -> FrequencySpectrum:
        """Return how the norm of one component of a field, or of its difference from `less`, lies over frequencies."""
        grid = self._domain.grid
        if component not in self._shells:
            highest, job = _shells(grid, self._kernels.equation.coefficients[component])
            shell_sums = ShellSums(self._backend, self._transform, job, SHELLS + 1)
            self._shells[component] = self._frequency_of_shell(component, highest), shell_sums
        frequency_at, shell_sums = self._shells[component]
        with self._backend.arrays:
            values = self._loaded(field, component).copy()
            if less:
                values -= self._loaded(less, component)
            powers = shell_sums(self._transform.forward(values), quantity=less is None)
        return FrequencySpectrum(powers * math.prod(grid.spacing) * self._per_point, frequency_at)

    def norm(self, field: Field, component: int) -> float:
        """Return the integral of the density of one component of a field."""
        with self._backend.arrays:
            squares = abs(self._loaded(field, component)).astype(float) ** 2
            total = np.array(self._backend.arrays.download(squares.sum()))
        return float(self._backend.world.sum_floats(total)) * math.prod(self._domain.grid.spacing)

    def _loaded(self, field: Field, component: int) -> Any:
        """Return an array with one component of a field, which is valid until the next call."""
        array, to_array, _ = self._as_array(field, component)
        _run(to_array)
        return array

    def _high_pass(self, component: Component) -> list[np.ndarray]:
        """Return, for each axis with a kinetic term, a filter that is 1 at the Nyquist mode and near 0 elsewhere."""
        grid = self._domain.grid
        axes = zip(self._k, grid.spacing, component.a_along(grid.dim), strict=True)
        return [(k * h / math.pi) ** HIGH_PASS_POWER * bool(a) for k, h, a in axes]

    def _store_angular_momentum(self, field: Field, number: int, modes: Any) -> None:
        """Store L_z psi = x p_y psi - y p_x psi, from psi's modes."""
        grid = self._domain.grid
        k_x, k_y, *_ = wave_numbers(grid, self._transform.modes, for_first_derivative=True)
        x, y = self._upload(grid.mesh(self._domain.patch.box)[:2], self._domain.real)
        array, _, from_array = self._as_array(field, number)
        array[...] = self._filter(modes, [k_y], x)
        array -= self._filter(modes, [k_x], y)
        _run(from_array)

    def _filter(self, modes: Any, terms: Sequence[np.ndarray], factor: Any = None) -> Any:
        """Return the inverse transform of the modes times the sum of `terms`, times any `factor` in real space."""
        first, *others = self._upload(terms, self._domain.real)
        values = self._transform.inverse(modes * sum(others, first))
        values *= self._per_point if factor is None else factor * self._per_point
        return values

    def _kinetic_factor(self, component: Component, dt: float, axis: int, modes: range) -> np.ndarray:
        """Return what the kinetic term along one axis multiplies these modes by, in the time dt."""
        frequencies = component.a_along(len(self._k))[axis] * self._whole_k[axis][modes.start : modes.stop] ** 2
        return np.exp(-(1j + component.damping) * dt * frequencies)

    def _apply_in_place(self, array: Any, steps: Sequence[Step]) -> None:
        """Replace the values in `array` by the result of these steps."""
        with self._backend.arrays as xp:
            values = array
            for step in steps:
                values = step(values)
            if values is not array and not xp.may_share_memory(values, array):
                array[...] = values

    def _upload(self, arrays: Sequence[Any], dtype: np.dtype) -> list[Any]:
        """Return host arrays as the back end's arrays, of this dtype."""
        with self._backend.arrays as xp:
            return [xp.asarray(np.asarray(values, dtype)) for values in arrays]

    def _store(self, field: Field, number: int, values: Any) -> None:
        array, _, from_array = self._as_array(field, number)
        array[...] = values
        _run(from_array)


def _run(launches: Sequence[Launch]) -> None:
    for launch in launches:
        launch()
