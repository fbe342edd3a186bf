"""The kinetic term for any dispersion D(k), which takes the place of a k^2: by component, or as a Hermitian matrix."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..backends.base import Backend
from ..backends.domain import Domain
from ..backends.evaluation import FormulaJob
from ..backends.kernels import Kernels, Launch
from ..backends.layout import Field
from ..case.dispersion import dispersion_at_zero, dispersion_matrices, own_dispersion, relative_frequencies
from ..case.equation import Equation
from ..case.wave_numbers import ModeNumbers, mode_numbers, sampled_mode_numbers, wave_numbers_of
from ..discretization import boxes
from ..formulas.expression import Symbol, variable
from ..formulas.pointwise import Operand, PointwiseFormula
from ..parallel import watchdog
from .filling import with_progress
from .fourier import Step, mode_bytes
from .fourier_derivatives import FourierDerivatives, FrequencyOfShell
from .modes import local_wave_numbers
from .workspace import Workspace

# Up to this size each substep keeps its factor exp(-i D dt). A larger grid has no room for them, so a kernel works
# them out each time.
MAX_KEPT_POINTS = 1 << 18
KEPT_FACTORS = 18  # of each component: three lengths of substep in each of the steps that a check and an output bind


@functools.cache
def _exponential_job(points: int) -> FormulaJob:
    """Return the job that multiplies its first array by exp(t times its second), and divides it by the points."""
    modes, rates = Operand(0).symbol(), Operand(1).symbol()
    return FormulaJob(PointwiseFormula.of(modes * np.exp(Symbol(variable("t")) * rates) * (1 / points)), "store")


class OwnDispersions(FourierDerivatives):
    """Multiplies each component's modes by its own D, or by the exponential of that."""

    def __init__(self, workspace: Workspace, kernels: Kernels) -> None:
        super().__init__(workspace, kernels)
        self._equation = kernels.equation
        self._dampings = [component.damping for component in self._equation.coefficients]
        with watchdog.extended_limit():
            self._tabulate()
            self._exponential = None
            if self._domain.grid.points > MAX_KEPT_POINTS:
                k = local_wave_numbers(self._backend, self._transform)
                self._exponential = self._backend.evaluator(_exponential_job(self._domain.grid.points), k)

    @classmethod
    def memory_bytes(cls, backend_type: type[Backend], domain: Domain) -> int:
        arrays = 1 + KEPT_FACTORS * (domain.grid.points <= MAX_KEPT_POINTS)
        return super().memory_bytes(backend_type, domain) + mode_bytes(domain, arrays * domain.components)

    @classmethod
    def own_jobs(cls, domain: Domain, equation: Equation) -> list[FormulaJob]:
        points = domain.grid.points
        return super().own_jobs(domain, equation) + [_exponential_job(points)] * (points > MAX_KEPT_POINTS)

    def _tabulate(self) -> None:
        """Store the rate, -(i + damping) D, at which each mode of each component changes."""

        def rates(numbers: ModeNumbers) -> list[np.ndarray]:
            own = functools.partial(own_dispersion, self._equation, grid=self._domain.grid, numbers=numbers)
            return [-(1j + damping) * own(n) for n, damping in enumerate(self._dampings)]

        self._rates = self._tables(len(self._dampings), rates)

    def _tables(self, count: int, values: Callable[[ModeNumbers], Sequence[np.ndarray]]) -> list[Any]:
        """Return `count` complex arrays on this rank's modes, which NumPy fills piece by piece."""
        backend, modes, dtype = self._backend, self._transform.modes, self._domain.complex
        pieces = boxes.pieces(modes, max(boxes.PIECE_POINTS // count, 1))
        with backend.world.fail_together(), backend.arrays as xp:
            tables = [xp.empty(boxes.shape_of(modes), dtype) for _ in range(count)]
            for box in with_progress(pieces, "equation.dispersion", self._workspace.report_progress):
                for table, piece in zip(tables, values(mode_numbers(self._domain.grid, box)), strict=True):
                    table[boxes.slices(box, modes)] = xp.asarray(np.ascontiguousarray(piece, dtype))
        return tables

    def propagator(self, field: Field, dt: float) -> list[Launch]:
        launches: list[Launch] = []
        for number, rates in enumerate(self._rates):
            steps = [self._transform.forward, self._evolution(rates, dt), self._transform.inverse]
            array, to_array, from_array = self._as_array(field, number)
            launches += [*to_array, functools.partial(self._apply_in_place, array, steps), *from_array]
        return launches

    def _evolution(self, rates: Any, dt: float) -> Step:
        """Return the step that multiplies modes in place by exp(rates dt), and divides them by the number of points."""
        if evaluator := self._exponential:

            def in_kernel(modes: Any) -> Any:
                evaluator.store([modes, rates], [modes], dt)
                return modes

            return in_kernel
        on_host = self._backend.arrays.download(rates).astype(complex)
        (factor,) = self._upload([np.exp(dt * on_host) * self._per_point], self._domain.complex)
        return lambda modes: modes.__imul__(factor)

    def _store_laplacian(self, field: Field, number: int, modes: Any) -> None:
        values = self._transform.inverse(modes * self._rates[number])
        values *= self._per_point / (1j + self._dampings[number])
        self._store(field, number, values)

    def _frequency_of_shell(self, component: int, highest: float) -> FrequencyOfShell:
        """Return the most that D differs from D(0) within each shell, to judge by a sample of the modes."""
        equation, grid = self._equation, self._domain.grid
        numbers = sampled_mode_numbers(grid, len(equation.names) ** 2)
        matrices = dispersion_matrices(equation, grid, numbers)
        frequencies = relative_frequencies(matrices, dispersion_at_zero(equation, grid))[..., component].ravel()
        axes = zip(
            equation.coefficients[component].a_at_grid_scale(grid.dim), wave_numbers_of(grid, numbers), strict=True
        )
        radii = np.sqrt(sum(abs(a) * k**2 for a, k in axes) / (highest or 1)).ravel()
        order = np.argsort(radii)
        return functools.partial(np.interp, xp=radii[order], fp=np.maximum.accumulate(frequencies[order]))


class DispersionMatrix(OwnDispersions):
    """Turns the components' modes into those of D's eigenvectors, each of which has its own dispersion, and back."""

    @classmethod
    def memory_bytes(cls, backend_type: type[Backend], domain: Domain) -> int:
        count = domain.components  # the eigenvectors, and the modes in both bases
        return super().memory_bytes(backend_type, domain) + mode_bytes(domain, count**2 + 2 * count)

    def _tabulate(self) -> None:
        count = self._domain.components

        def rates_and_vectors(numbers: ModeNumbers) -> list[np.ndarray]:
            energies, vectors = np.linalg.eigh(dispersion_matrices(self._equation, self._domain.grid, numbers))
            entries = vectors.reshape(*vectors.shape[:-2], -1)
            return list(np.moveaxis(np.append(-(1j + self._dampings[0]) * energies, entries, axis=-1), -1, 0))

        tables = self._tables(count + count**2, rates_and_vectors)
        self._rates = tables[:count]
        self._vectors = [tables[count * row : count * (row + 1)] for row in range(1, count + 1)]  # by component

    def propagator(self, field: Field, dt: float) -> list[Launch]:
        return [functools.partial(self._apply, field, field, [self._evolution(rates, dt) for rates in self._rates])]

    def _store_laplacians(self, psi: Field, field: Field) -> None:
        def times_minus_d(rates: Any, modes: Any) -> Any:
            modes *= rates
            modes *= self._per_point / (1j + self._dampings[0])
            return modes

        self._apply(psi, field, [functools.partial(times_minus_d, rates) for rates in self._rates])

    def _store_laplacian(self, field: Field, number: int, modes: Any) -> None:
        """Do nothing, since _store_laplacians() has done it for all components together."""

    def _apply(self, source: Field, target: Field, steps: Sequence[Step]) -> None:
        """Store in `target` the field whose part along each eigenvector is that of `source` after one of the steps."""
        with self._backend.arrays:
            modes = [self._transform.forward(self._loaded(source, n).copy()) for n in range(len(steps))]
            branches = [
                step(_sum_of_products([row[branch].conj() for row in self._vectors], modes))
                for branch, step in enumerate(steps)
            ]
            del modes
            for number, row in enumerate(self._vectors):
                self._store(target, number, self._transform.inverse(_sum_of_products(row, branches)))


def _sum_of_products(factors: Sequence[Any], arrays: Sequence[Any]) -> Any:
    total = factors[0] * arrays[0]
    for factor, array in zip(factors[1:], arrays[1:], strict=True):
        total += factor * array
    return total


def fourier_derivatives_for(equation: Equation) -> type[FourierDerivatives]:
    """Return the class that takes this equation's kinetic term in Fourier space."""
    if equation.dispersion is None:
        return FourierDerivatives
    return DispersionMatrix if equation.has_dispersion_matrix else OwnDispersions
