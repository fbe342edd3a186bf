"""Spectra of the kinetic energy's three parts, and of the norm, as sums over shells of wave number.

conj(psi) grad psi / |psi| is grad |psi| + i w. So the parts add up to |grad psi|^2 at every point.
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
EMPTY_WALL = 1e-6  # of the peak density


class Spectra:
    """Collective throughout."""

    def __init__(self, backend: Backend, equation: Equation, other_bytes: int = 0) -> None:
        self._backend, self._equation, self._domain = backend, equation, backend.domain
        grid = self._domain.grid
        equation.refuse_spectra(grid.dim)
        backend.require_memory(other_bytes + transform_bytes(type(backend), self._domain, SPECTRUM_ARRAYS))
        self._transform = Transform(backend)
        self._width = 2 * math.pi / max(grid.lengths)
        highest = tuple(range(points // 2, points // 2 + 1) for points in self._transform.shape)
        self._shells = 1 + int(np.rint(np.sqrt(sum(k**2 for k in self._in_widths(highest)))).item())

    def _in_widths(self, modes: Box) -> list[np.ndarray]:
        return [k / self._width for k in wave_numbers(self._domain.grid, modes)]

    def _pieces(self, box: Box) -> Iterator[tuple[Box, tuple[slice, ...]]]:
        pieces = boxes.pieces(box, self._backend.arrays.piece_points) if all(box) else ()
        return ((piece, boxes.slices(piece, box)) for piece in pieces)

    def _read(self, psi: Field, box: Box) -> Any:
        """Of the grid's indices."""
        local = self._domain.patch.to_local(box)
        return self._backend.export(psi, (*local[:-1], self._domain.box[-1]))[..., : len(box[-1])]

    def refuse_walls(self, psi: Field) -> None:
        """The transform joins opposite walls, which is right only if psi is 0 on both."""
        grid, arrays = self._domain.grid, self._backend.arrays
        walls = set(grid.boundary) - {"periodic"}
        for number in self._waves if walls else ():
            peaks = np.zeros(grid.dim + 1)
            with arrays:
                for box, _ in self._pieces(self._domain.patch.box):
                    size = abs(self._read(psi.component(number), box))
                    layers = [(axis, size[*[slice(None)] * axis, n]) for axis, n in grid.layers(box, list(walls))]
                    for axis, values in (*layers, (grid.dim, size)):
                        peaks[axis] = max(peaks[axis], arrays.download(values.max()))
            *on_walls, peak = self._backend.world.maximum(*peaks)
            if max(on_walls) > math.sqrt(EMPTY_WALL) * peak:
                raise _full_wall(grid, int(np.argmax(on_walls)), (max(on_walls) / peak) ** 2)

    @property
    def _waves(self) -> list[int]:
        return [number for number, own in enumerate(self._equation.coefficients) if any(own.a_along(1))]

    def of(self, psi: Field, checks_walls: bool = True) -> dict[str, np.ndarray]:
        """By column: k, the totals, and then each component's own."""
        if checks_walls:
            self.refuse_walls(psi)
        grid, world = self._domain.grid, self._backend.world
        with self._backend.arrays as xp:
            own = [
                self._sums(xp, psi.component(n), part.a_along(grid.dim))
                for n, part in enumerate(self._equation.coefficients)
            ]
        each = world.sum_floats(np.array(own)) * (math.prod(grid.spacing) / math.prod(self._transform.shape))
        each[:, 0] = np.maximum(each[:, 0] - each[:, 1], 0)
        for values, part in zip(each, self._equation.coefficients, strict=True):
            values[:3] *= max(part.a_along(1), key=abs) * self._width**2
        columns = {"k": self._width * np.arange(self._shells)} | dict(zip(COLUMNS, each.sum(axis=0), strict=True))
        for name, values in zip(self._equation.components or (), each, strict=False):
            columns |= {f"{column}_{name}": own for column, own in zip(COLUMNS, values, strict=True)}
        return columns

    def _sums(self, xp: Any, psi: Field, a: Sequence[float]) -> np.ndarray:
        """This rank's, as in COLUMNS but with all of w first. Axes are stretched so that a is alike on all."""
        transform, domain, sums = self._transform, self._domain, np.zeros((len(COLUMNS), self._shells))
        sums[3] = self._binned(xp, transform.forward(self._loaded(xp, psi)))
        if not (largest := max(a, key=abs)):
            return sums
        slopes = wave_numbers(domain.grid, transform.modes, for_first_derivative=True)
        stretched = [k / self._width * math.sqrt(own / largest) for k, own in zip(slopes, a, strict=True)]
        divergence = xp.zeros(boxes.shape_of(transform.modes), domain.complex)
        for axis, k in enumerate(stretched):
            differentiate = functools.partial(self._differentiate, xp, axis, math.sqrt(a[axis] / largest) / self._width)
            slope = transform.along(axis, self._loaded(xp, psi), differentiate)
            w = self._part_from(xp, psi, slope)
            sums[2] += self._binned(xp, transform.forward(slope))
            del slope
            sums[0] += self._binned(xp, w := transform.forward(w.astype(domain.complex)))
            w *= xp.asarray(k.astype(domain.real))
            divergence += w
            del w
        sums[1] = self._binned(xp, divergence, stretched)
        return sums

    def _loaded(self, xp: Any, psi: Field) -> Any:
        values = xp.empty(boxes.shape_of(self._transform.box), self._domain.complex)
        for box, where in self._pieces(self._transform.box):
            values[where] = self._read(psi, box)
        return values

    def _differentiate(self, xp: Any, axis: int, factor: float, values: Any) -> None:
        """In place, times a factor. Between walls it takes a sine series, since psi need not meet them flat."""
        grid, fft, points = self._domain.grid, self._backend.arrays.fft, values.shape[axis]
        is_walled, lines = int(grid.boundary[axis] != "periodic"), values.swapaxes(axis, -1)
        period = xp.zeros((*lines.shape[:-1], count := points * (1 + is_walled)), values.dtype)
        period[..., is_walled:points] = lines[..., is_walled:]
        if is_walled:
            period[..., :points:-1] = lines[..., 1:] * -1
        k = 2 * math.pi * np.fft.fftfreq(count, grid.spacing[axis]) * (2 * np.arange(count) != count)
        period = fft("ifft", fft("fft", period) * xp.asarray((1j * factor * k).astype(values.dtype)))
        lines[...] = period[..., :points]
        if is_walled:  # one point stands for both walls
            lines[..., 0] = xp.sqrt((abs(period[..., 0]) ** 2 + abs(period[..., points]) ** 2) / 2)

    def _part_from(self, xp: Any, psi: Field, slope: Any) -> Any:
        """Returns w, and leaves the slope of |psi|. At a zero, that is all of psi's slope."""
        w = xp.empty(slope.shape, self._domain.real)
        for box, where in self._pieces(self._transform.box):
            size = abs(values := self._read(psi, box))
            has_phase = size > np.finfo(self._domain.real).tiny
            turned = slope[where] * (values.conj() / xp.where(has_phase, size, 1))
            w[where] = xp.where(has_phase, turned.imag, 0)
            slope[where] = xp.where(has_phase, turned.real, abs(slope[where]))
        return w

    def _binned(self, xp: Any, modes: Any, over: Sequence[np.ndarray] = ()) -> np.ndarray:
        """Their squares, by shell; each divided by that of a vector, if one is given."""
        sums = np.zeros(self._shells)
        for box, where in self._pieces(self._transform.modes):
            shell = xp.rint(xp.sqrt(sum(xp.asarray(k**2) for k in self._in_widths(box)))).astype(int)
            squares = abs(modes[where]).astype(float) ** 2
            if over:
                size = sum(xp.asarray(k[*[slice(None)] * axis, where[axis]] ** 2) for axis, k in enumerate(over))
                squares = squares / xp.where(size > 0, size, math.inf)
            sums += self._backend.arrays.download(xp.bincount(shell.ravel(), squares.ravel(), self._shells))
        return sums


def _full_wall(grid: Grid, axis: int, share: float) -> InputError:
    return InputError(
        f"a spectrum needs each axis to be periodic, or psi to vanish on its walls. On the {grid.boundary[axis]} walls "
        f"along {AXES[axis]} the density is {share:.1g} of its peak, and the jump would pass for small eddies."
    )
