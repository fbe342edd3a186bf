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
from ..backends.layout import Field
from ..case.equation import Equation
from ..case.grid import AXES, Grid
from ..case.wave_numbers import wave_numbers
from ..discretization import boxes
from ..discretization.boxes import Box
from ..errors import InputError
from ..physics.fourier import Transform, transform_bytes
from ..physics.memory import SPECTRUM_ARRAYS

COLUMNS = ("incompressible", "compressible", "quantum", "number")
INCOMPRESSIBLE, COMPRESSIBLE, QUANTUM, NUMBER = range(len(COLUMNS))
MAX_WALL_DENSITY = 1e-6  # as a fraction of the peak: up to this, psi counts as vanishing on a wall


class Spectra:
    """Computes the spectra of fields on one back end. All ranks must create it and call each method.

    It first checks that its arrays fit in memory, beside `other_bytes` that the caller has yet to allocate.
    """

    def __init__(self, backend: Backend, equation: Equation, other_bytes: int = 0) -> None:
        self._backend, self._equation, self._domain = backend, equation, backend.domain
        grid = self._domain.grid
        equation.refuse_spectra(grid.dim)
        backend.require_memory(other_bytes + transform_bytes(type(backend), self._domain, SPECTRUM_ARRAYS))
        self._transform = Transform(backend)
        self._shell_width = 2 * math.pi / max(grid.lengths)
        highest_mode = tuple(range(points // 2, points // 2 + 1) for points in self._transform.shape)
        largest_k = np.sqrt(sum(k**2 for k in self._scaled_wave_numbers(highest_mode)))
        self._shell_count = 1 + int(np.rint(largest_k).item())

    def _scaled_wave_numbers(self, modes: Box) -> list[np.ndarray]:
        """Return the modes' wave numbers along each axis, in units of the width of a shell."""
        return [k / self._shell_width for k in wave_numbers(self._domain.grid, modes)]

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
        grid, world = self._domain.grid, self._backend.world
        with self._backend.arrays as xp:
            local_sums = [
                self._local_sums(xp, psi.component(component), coefficients.a_along(grid.dim))
                for component, coefficients in enumerate(self._equation.coefficients)
            ]
        parseval_factor = math.prod(grid.spacing) / math.prod(self._transform.shape)
        spectra = world.sum_floats(np.array(local_sums)) * parseval_factor  # of shape (component, column, shell)
        spectra[:, INCOMPRESSIBLE] = np.maximum(spectra[:, INCOMPRESSIBLE] - spectra[:, COMPRESSIBLE], 0)
        for spectrum, coefficients in zip(spectra, self._equation.coefficients, strict=True):
            spectrum[:NUMBER] *= max(coefficients.a_along(1), key=abs) * self._shell_width**2  # the three energies
        columns = {"k": self._shell_width * np.arange(self._shell_count)}
        columns |= dict(zip(COLUMNS, spectra.sum(axis=0), strict=True))
        for name, spectrum in zip(self._equation.components or (), spectra, strict=False):
            columns |= {f"{column}_{name}": values for column, values in zip(COLUMNS, spectrum, strict=True)}
        return columns

    def _local_sums(self, xp: Any, psi: Field, a: Sequence[float]) -> np.ndarray:
        """Return this rank's unscaled sums for one component, of shape (column, shell).

        The incompressible row holds all of w. Axes are stretched so that the coefficient `a` is the same along each.
        """
        transform, domain = self._transform, self._domain
        sums = np.zeros((len(COLUMNS), self._shell_count))
        sums[NUMBER] = self._shell_sums(xp, transform.forward(self._copy_of(xp, psi)))
        largest_a = max(a, key=abs)
        if not largest_a:
            return sums
        stretches = [math.sqrt(a_axis / largest_a) for a_axis in a]
        k_by_axis = wave_numbers(domain.grid, transform.modes, for_first_derivative=True)
        stretched_k = [k / self._shell_width * stretch for k, stretch in zip(k_by_axis, stretches, strict=True)]
        divergence = xp.zeros(boxes.shape_of(transform.modes), domain.complex)
        # Each array is freed as soon as it can be, to stay within SPECTRUM_ARRAYS.
        for axis, k in enumerate(stretched_k):
            differentiate = functools.partial(self._differentiate, xp, axis, stretches[axis] / self._shell_width)
            derivative = transform.apply_along_axis(axis, self._copy_of(xp, psi), differentiate)
            w = self._split_derivative(xp, psi, derivative)
            sums[QUANTUM] += self._shell_sums(xp, transform.forward(derivative))
            del derivative
            w = transform.forward(w.astype(domain.complex))
            sums[INCOMPRESSIBLE] += self._shell_sums(xp, w)
            w *= xp.asarray(k.astype(domain.real))
            divergence += w
            del w
        sums[COMPRESSIBLE] = self._shell_sums(xp, divergence, divided_by=stretched_k)
        return sums

    def _copy_of(self, xp: Any, psi: Field) -> Any:
        """Return a new array of psi on this rank's box of the transform."""
        values = xp.empty(boxes.shape_of(self._transform.box), self._domain.complex)
        for box, where in self._pieces(self._transform.box):
            values[where] = self._read(psi, box)
        return values

    def _differentiate(self, xp: Any, axis: int, factor: float, values: Any) -> None:
        """Replace the values by `factor` times their spectral derivative along an axis, which they must span.

        Between walls it uses a sine series, because the derivative of psi need not vanish on them.
        """
        grid, fft = self._domain.grid, self._backend.arrays.fft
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
        period = fft("ifft", fft("fft", period) * xp.asarray((1j * factor * k).astype(values.dtype)))
        lines[...] = period[..., :points]
        if has_walls:  # one point stands for both walls, so it takes their root mean square
            lines[..., 0] = xp.sqrt((abs(period[..., 0]) ** 2 + abs(period[..., points]) ** 2) / 2)

    def _split_derivative(self, xp: Any, psi: Field, derivative: Any) -> Any:
        """Given a derivative of psi, return |psi| times that of the phase (w), and overwrite it with that of |psi|.

        Where psi is 0, w is 0 and the derivative of |psi| takes the whole magnitude.
        """
        w = xp.empty(derivative.shape, self._domain.real)
        for box, where in self._pieces(self._transform.box):
            values = self._read(psi, box)
            amplitude = abs(values)
            has_phase = amplitude > np.finfo(self._domain.real).tiny
            rotated = derivative[where] * (values.conj() / xp.where(has_phase, amplitude, 1))
            w[where] = xp.where(has_phase, rotated.imag, 0)
            derivative[where] = xp.where(has_phase, rotated.real, abs(derivative[where]))
        return w

    def _shell_sums(self, xp: Any, modes: Any, divided_by: Sequence[np.ndarray] = ()) -> np.ndarray:
        """Return the sum of |mode|^2 over each shell; of |mode|^2 / |k|^2 if `divided_by` gives a k for each axis."""
        sums = np.zeros(self._shell_count)
        for box, where in self._pieces(self._transform.modes):
            shell = xp.rint(xp.sqrt(sum(xp.asarray(k**2) for k in self._scaled_wave_numbers(box)))).astype(int)
            squares = abs(modes[where]).astype(float) ** 2
            if divided_by:
                k_on_piece = [k[*[slice(None)] * axis, where[axis]] for axis, k in enumerate(divided_by)]
                k_squared = sum(xp.asarray(k**2) for k in k_on_piece)
                squares = squares / xp.where(k_squared > 0, k_squared, math.inf)
            sums += self._backend.arrays.download(xp.bincount(shell.ravel(), squares.ravel(), self._shell_count))
        return sums


def _wall_density_error(grid: Grid, axis: int, fraction: float) -> InputError:
    """Return the error for a density on an axis's walls that is this fraction of the peak."""
    return InputError(
        f"a spectrum needs each axis to be periodic, or psi to vanish on its walls. On the {grid.boundary[axis]} walls "
        f"along {AXES[axis]} the density is {fraction:.1g} of its peak, and the jump would pass for small eddies."
    )
