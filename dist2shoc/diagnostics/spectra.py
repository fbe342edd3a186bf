"""Computes the spectra of the kinetic energy's three parts, and of the norm, as sums over shells of wave number.

The density-weighted velocity w is defined by conj(psi) grad psi / |psi| = grad |psi| + i w. The quantum part comes
from grad |psi|, the compressible part from the modes of w along k, and the incompressible part from the rest of w.
"""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..backends.base import Backend
from ..backends.domain import Domain
from ..backends.evaluation import FormulaJob
from ..backends.layout import Field
from ..case.equation import Equation
from ..case.grid import AXES, Grid
from ..case.wave_numbers import wave_number_symbols, wave_numbers
from ..discretization import boxes
from ..discretization.boxes import Box
from ..errors import InputError
from ..formulas.pointwise import Operand, PointwiseFormula
from ..physics.fourier import Transform, mode_bytes, transpose_bytes
from ..physics.memory import SPECTRUM_ARRAYS
from ..physics.modes import COPY, FieldCopier, ShellSums, local_positions, shell_job, squared_size

COLUMNS = ("incompressible", "compressible", "quantum", "number")
INCOMPRESSIBLE, COMPRESSIBLE, QUANTUM, NUMBER = range(len(COLUMNS))
MAX_WALL_DENSITY = 1e-6  # as a fraction of the peak: up to this, psi counts as vanishing on a wall


def _shell_width(grid: Grid) -> float:
    return 2 * math.pi / max(grid.lengths)


def _stretches(a: Sequence[float]) -> list[float]:
    """Return the factor by which each axis is stretched, so that the coefficient `a` is the same along all."""
    return [math.sqrt(a_axis / max(a, key=abs)) for a_axis in a]


def _shell_job(grid: Grid, stretches: Sequence[float] = ()) -> FormulaJob:
    """Return the job that sums |mode|^2 over each shell; divided by the stretched k^2, if `stretches` are given."""
    value: Any = squared_size(Operand(0).symbol())
    scale = 1 / _shell_width(grid)
    if stretches:
        signed_k = wave_number_symbols(grid, for_first_derivative=True)
        k_squared = sum((k * (scale * stretch)) ** 2 for k, stretch in zip(signed_k, stretches, strict=True))
        value = np.where(k_squared > 0, value / k_squared, 0)
    return shell_job(grid.points, value, [scale] * grid.dim)


def _splitting_job(domain: Domain) -> FormulaJob:
    """Return the job that turns psi and a derivative of it into w, and into the derivative of |psi|.

    Where psi is 0, w is 0 and the derivative of |psi| takes the whole magnitude.
    """
    psi, derivative = Operand(0).symbol(), Operand(1).symbol()
    has_phase = abs(psi) > float(np.finfo(domain.real).tiny)
    rotated = derivative * (np.conj(psi) / abs(psi))
    w, of_amplitude = np.where(has_phase, rotated.imag, 0), np.where(has_phase, rotated.real, abs(derivative))
    return FormulaJob(PointwiseFormula.of(w, of_amplitude + 0j), "store")


def spectrum_jobs(domain: Domain, equation: Equation) -> list[FormulaJob]:
    """Return the jobs whose kernels the spectra need."""
    grid = domain.grid
    with_motion = [a for component in equation.coefficients if any(a := component.a_along(grid.dim))]
    return [COPY, _splitting_job(domain), _shell_job(grid), *(_shell_job(grid, _stretches(a)) for a in with_motion)]


class Spectra:
    """Computes the spectra of fields on one back end. All ranks must create it and call each method.

    It first checks that its arrays fit in memory, beside `other_bytes` that the caller has yet to allocate.
    """

    def __init__(self, backend: Backend, equation: Equation, other_bytes: int = 0) -> None:
        self._backend, self._equation, self._domain = backend, equation, backend.domain
        grid = self._domain.grid
        equation.refuse_spectra(grid.dim)
        own_bytes = mode_bytes(self._domain, SPECTRUM_ARRAYS) + transpose_bytes(type(backend), self._domain)
        backend.require_memory(other_bytes + own_bytes)
        self._transform = Transform(backend)
        self._shell_width = _shell_width(grid)
        highest_mode = tuple(range(points // 2, points // 2 + 1) for points in self._transform.shape)
        largest_k = np.sqrt(sum((k * (1 / self._shell_width)) ** 2 for k in wave_numbers(grid, highest_mode)))
        self._shell_count = 1 + int(np.rint(largest_k).item())
        self._copy_of = FieldCopier(backend, self._transform)
        self._splitter = backend.evaluator(_splitting_job(self._domain), local_positions(backend, self._transform))
        self._sums_for = functools.cache(lambda job: ShellSums(backend, self._transform, job, self._shell_count))

    def _pieces(self, box: Box) -> Iterator[tuple[Box, tuple[slice, ...]]]:
        """Yield small pieces of a box, which may be empty, each with the slices that select it from the box."""
        if all(box):
            for piece in boxes.pieces(box, self._backend.arrays.piece_points):
                yield piece, boxes.slices(piece, box)

    def _read(self, psi: Field, box: Box) -> Any:
        """Return psi on a box of the grid's indices, as an array on the back end's device."""
        local = self._domain.patch.to_local(box)
        return self._backend.export(psi, (*local[:-1], self._domain.box[-1]))[..., : len(box[-1])]

    def require_zero_on_walls(self, psi: Field) -> None:
        """Raise InputError unless psi vanishes on all walls, as it must because the transform joins opposite ones."""
        grid, arrays = self._domain.grid, self._backend.arrays
        wall_kinds = list(set(grid.boundary) - {"periodic"})
        if not wall_kinds:
            return
        for component, coefficients in enumerate(self._equation.coefficients):
            if not any(coefficients.a_along(1)):  # it has no kinetic energy
                continue
            peaks = np.zeros(grid.dim + 1)  # of |psi|: on the walls of each axis, and then anywhere
            with arrays:
                for box, _ in self._pieces(self._domain.patch.box):
                    amplitude = abs(self._read(psi.component(component), box))
                    for axis, index in grid.layers(box, wall_kinds):
                        wall = amplitude[*[slice(None)] * axis, index]
                        peaks[axis] = max(peaks[axis], arrays.download(wall.max()))
                    peaks[-1] = max(peaks[-1], arrays.download(amplitude.max()))
            *wall_peaks, peak = self._backend.world.maximum(*peaks)
            if max(wall_peaks) > math.sqrt(MAX_WALL_DENSITY) * peak:
                raise _wall_density_error(grid, int(np.argmax(wall_peaks)), (max(wall_peaks) / peak) ** 2)

    def compute(self, psi: Field, checks_walls: bool = True) -> dict[str, np.ndarray]:
        """Return the spectra of psi as columns of shape (shells,): k, the totals of COLUMNS, then each component's."""
        if checks_walls:
            self.require_zero_on_walls(psi)
        grid = self._domain.grid
        with self._backend.arrays as xp:
            sums = [
                self._sums(xp, psi, component, coefficients.a_along(grid.dim))
                for component, coefficients in enumerate(self._equation.coefficients)
            ]
        parseval_factor = math.prod(grid.spacing) / math.prod(self._transform.shape)
        spectra = np.array(sums) * parseval_factor  # of shape (component, column, shell)
        spectra[:, INCOMPRESSIBLE] = np.maximum(spectra[:, INCOMPRESSIBLE] - spectra[:, COMPRESSIBLE], 0)
        for spectrum, coefficients in zip(spectra, self._equation.coefficients, strict=True):
            spectrum[:NUMBER] *= max(coefficients.a_along(1), key=abs) * self._shell_width**2  # the three energies
        columns = {"k": self._shell_width * np.arange(self._shell_count)}
        columns |= dict(zip(COLUMNS, spectra.sum(axis=0), strict=True))
        for name, spectrum in zip(self._equation.components or (), spectra, strict=False):
            columns |= {f"{column}_{name}": values for column, values in zip(COLUMNS, spectrum, strict=True)}
        return columns

    def _sums(self, xp: Any, field: Field, component: int, a: Sequence[float]) -> np.ndarray:
        """Return the unscaled sums for one component, of shape (column, shell). The incompressible row has all of w."""
        transform, domain, psi = self._transform, self._domain, field.component(component)
        shell_sums = self._sums_for(_shell_job(domain.grid))
        sums = np.zeros((len(COLUMNS), self._shell_count))
        sums[NUMBER] = shell_sums(transform.forward(self._copy_of(psi)), (component, NUMBER))
        if not any(a):
            return sums
        stretches = _stretches(a)
        divergence = xp.zeros(boxes.shape_of(transform.modes), domain.complex)
        # Each array is freed as soon as it can be, to stay within SPECTRUM_ARRAYS.
        for axis, k in enumerate(wave_numbers(domain.grid, transform.modes, for_first_derivative=True)):
            scale = stretches[axis] / self._shell_width
            differentiate = functools.partial(self._differentiate, xp, axis, scale)
            derivative = transform.apply_along_axis(axis, self._copy_of(psi), differentiate)
            w = xp.empty(derivative.shape, domain.real)
            self._splitter.store([psi, derivative], [w, derivative])
            sums[QUANTUM] += shell_sums(transform.forward(derivative), (component, QUANTUM, axis))
            del derivative
            w = transform.forward(w.astype(domain.complex))
            sums[INCOMPRESSIBLE] += shell_sums(w, (component, INCOMPRESSIBLE, axis))
            w *= xp.asarray((k * scale).astype(domain.real))
            divergence += w
            del w
        sums[COMPRESSIBLE] = self._sums_for(_shell_job(domain.grid, stretches))(divergence, component)
        return sums

    def _differentiate(self, xp: Any, axis: int, factor: float, values: Any) -> None:
        """Replace the values by `factor` times their spectral derivative along an axis, which they must span.

        Between walls it uses a sine series, because the derivative of psi need not vanish on them.
        """
        grid, fft = self._domain.grid, self._backend.arrays.plain_fft.transform
        points = values.shape[axis]
        lines = values.swapaxes(axis, -1)
        has_walls = grid.boundary[axis] != "periodic"
        period_points = 2 * points if has_walls else points
        period = xp.zeros((*lines.shape[:-1], period_points), values.dtype)
        if has_walls:  # the odd extension
            period[..., 1:points] = lines[..., 1:]
            period[..., :points:-1] = lines[..., 1:] * -1
        else:
            period[...] = lines
        is_below_nyquist = 2 * np.arange(period_points) != period_points
        k = 2 * math.pi * np.fft.fftfreq(period_points, grid.spacing[axis]) * is_below_nyquist
        period = fft(period, [grid.dim - 1], is_inverse=False)
        period *= xp.asarray((1j * factor / period_points * k).astype(values.dtype))
        period = fft(period, [grid.dim - 1], is_inverse=True)
        lines[...] = period[..., :points]
        if has_walls:  # one point stands for both walls, so it takes their root mean square
            lines[..., 0] = xp.sqrt((abs(period[..., 0]) ** 2 + abs(period[..., points]) ** 2) / 2)


def _wall_density_error(grid: Grid, axis: int, fraction: float) -> InputError:
    """Return the error for a density on an axis's walls that is this fraction of the peak."""
    return InputError(
        f"a spectrum needs each axis to be periodic, or psi to vanish on its walls. On the {grid.boundary[axis]} walls "
        f"along {AXES[axis]} the density is {fraction:.1g} of its peak, and the jump would pass for small eddies."
    )
