"""The table [convolution]: a nonlocal interaction with any kernel."""

from __future__ import annotations

import copy
import functools
import itertools
from collections.abc import Callable
from typing import Annotated, Any, ClassVar, NamedTuple, Self

import numpy as np

from ..discretization.boxes import Box
from ..errors import InputError
from ..formulas.complex_functions import COMPLEX_FUNCTIONS
from ..formulas.expression import Symbol
from ..formulas.formula import Formula
from ..formulas.pointwise import traced
from .grid import Grid
from .mean_field import DataOpener, MeanField
from .section import Array, FieldLike, FileInput, as_field, checked_by, setting, signature_only
from .sources import Source
from .wave_numbers import (
    ModeNumbers,
    first_mode_in,
    mode_numbers,
    period_shape,
    refuse_other_variables,
    sampled_mode_numbers,
    values_on_modes,
    wave_number_formula,
    wave_number_symbols,
    wave_number_values,
    wave_numbers_of,
    with_nyquist_reversed,
)

KEY = "convolution.kernel"
MAX_ASYMMETRY = 1e-5  # of the largest |U|; it forgives a file in single precision
MAX_RUNS = 3  # of consecutive indices along y or z, that are each read on their own


class _Extremes(NamedTuple):
    """The largest values of U's parts, and none of them negative."""

    attraction: float
    repulsion: float
    imaginary: float


class Convolution(MeanField):
    """A nonlocal interaction: H gains Phi, the inverse Fourier transform of U(k) n(k), with n the total density.

    The transform is NumPy's, so that U(k) is the integral of exp(-i k r) times the response to a point at the distance
    r. The box is periodic for it. The grid must have periodic or dirichlet boundaries.

    Parameters
    ----------
    kernel : field
        U, in units of energy times volume, with U(-k) = conj U(k) so that Phi is real. It is a formula of kx, ky, kz
        and their length k, a callable ``f(kx, ky, kz)`` with the grid's axes, or an array or file in the order of
        ``numpy.fft.fftn``.

    Raises
    ------
    InputError
        If a setting is unknown or invalid.
    """

    table: ClassVar[str] = "convolution"
    label: ClassVar[str] = "convolution"
    may_use_definitions: ClassVar[bool] = True
    wave_number_keys: ClassVar[tuple[str, ...]] = ("kernel",)

    kernel: Annotated[
        Formula | FileInput | Callable[..., Any] | Array,
        checked_by(lambda value: wave_number_formula(value, {}) if isinstance(value, str) else as_field(value)),
    ] = setting("U: a formula of `kx`, `ky`, `kz` and their length `k`; or a file.")

    _data: Source | None = None  # of a file or an array, once it is opened
    _takes_real_part: bool = False

    @signature_only
    def __init__(self, kernel: FieldLike) -> None: ...

    def refuse_unsuitable(self, grid: Grid) -> None:
        """Raise an InputError if the kernel does not suit the grid, or is faulty at some sampled modes."""
        super().refuse_unsuitable(grid)
        if isinstance(self.kernel, Formula):
            refuse_other_variables(self.kernel, grid.dim, KEY)
        if self._is_function:
            self._extremes(grid)

    def opened(self, grid: Grid, open_data: DataOpener) -> Self:
        """Return the same interaction, ready to read its file or array."""
        if self._is_function:
            return self
        highest = np.array(period_shape(grid)) // 2
        layout = Grid(period_shape(grid), [(0, 1)] * grid.dim, "periodic")
        if self._is_resampled:
            layout = Grid(2 * highest + 1, [(-k, k) for k in 2 * np.pi * highest / grid.lengths])
        opened = copy.copy(self)
        opened._data = open_data(self.kernel, layout, KEY)
        opened._extremes(grid)
        return opened

    def for_search(self, time: float) -> Self:
        """Return the interaction with U's real part, which is all that its energy depends on."""
        real = copy.copy(self)
        real._takes_real_part = True
        return real

    def is_complex(self, grid: Grid) -> bool:
        """Return whether U has an imaginary part."""
        return not self._takes_real_part and bool(self._extremes(grid).imaginary)

    def kernel_values(self, grid: Grid, modes: Box) -> np.ndarray:
        """Return U on a box of Fourier modes."""
        u = self._checked(grid, mode_numbers(grid, modes), max(self._extremes(grid)))
        return u if self.is_complex(grid) else u.real

    def kernel_symbol(self, grid: Grid) -> Symbol | None:
        """Return U as an expression of the wave numbers, if it is a formula that can be compiled."""
        formula, k = self.kernel, wave_number_symbols(grid)
        if not isinstance(formula, Formula):
            return None
        opposite = [k_i - 2 * signed for k_i, signed in zip(k, wave_number_symbols(grid, True), strict=True)]

        def symmetric() -> Any:
            u, mirrored = (formula.tree.evaluate(wave_number_values(at), COMPLEX_FUNCTIONS) for at in (k, opposite))
            mean = (u + np.conj(mirrored)) / 2
            return mean if self.is_complex(grid) else mean.real

        return traced(symmetric)

    def bounds(self, grid: Grid) -> tuple[float, float]:
        """Return the largest attraction and the largest repulsion. An imaginary part counts as both."""
        attraction, repulsion, imaginary = self._extremes(grid)
        return attraction + imaginary, repulsion + imaginary

    def describe(self, grid: Grid) -> str:
        """Return where U comes from."""
        if isinstance(self.kernel, FileInput):
            return f"with U from {self.kernel.file.name}"
        return f"with U = {self.kernel.text}" if isinstance(self.kernel, Formula) else "with U from the script"

    @property
    def _is_function(self) -> bool:
        return isinstance(self.kernel, Formula) or callable(self.kernel)

    @property
    def _is_resampled(self) -> bool:
        return isinstance(self.kernel, FileInput) and self.kernel.resample

    @functools.cached_property
    def _known_extremes(self) -> dict[Grid, _Extremes]:
        return {}

    def _extremes(self, grid: Grid) -> _Extremes:
        """Return the extremes of U over a sample of the modes."""
        if grid not in self._known_extremes:
            u = self._checked(grid, sampled_mode_numbers(grid))
            self._known_extremes[grid] = _Extremes(*(float(part.max(initial=0)) for part in (-u.real, u.real, u.imag)))
        return self._known_extremes[grid]

    def _checked(self, grid: Grid, numbers: ModeNumbers, size: float = 0.0) -> np.ndarray:
        """Return U at these mode numbers, or raise an InputError. `size` is the largest |U| at any others.

        The Nyquist mode has no sign, so it gets the mean of both.
        """
        opposite = [-along for along in with_nyquist_reversed(grid, numbers)]
        u, mirrored = self._as_given(grid, numbers), self._as_given(grid, opposite).conj()
        has_sign = [along == -other for along, other in zip(numbers, opposite, strict=True)]
        is_signed = functools.reduce(np.logical_and, np.meshgrid(*has_sign, indexing="ij", sparse=True))
        is_asymmetric = is_signed & (abs(u - mirrored) > MAX_ASYMMETRY * abs(u).max(initial=size))
        if is_asymmetric.any():
            where = first_mode_in(is_asymmetric, grid, numbers)
            raise InputError(
                f"must have U(-k) = conj U(k), or else Phi is not real; at {where} it has not. An odd part must be "
                "imaginary, as in 1j * kx.",
                KEY,
            )
        return (u + mirrored) / 2

    def _as_given(self, grid: Grid, numbers: ModeNumbers) -> np.ndarray:
        """Return the user's values at these mode numbers, or raise an InputError if any is not finite."""
        if isinstance(self.kernel, Formula):
            u = values_on_modes(self.kernel, grid, numbers, KEY)
        elif callable(self.kernel):
            with np.errstate(all="ignore"):
                u = np.broadcast_to(self.kernel(*wave_numbers_of(grid, numbers)), tuple(map(len, numbers)))
        else:
            assert self._data
            axes = zip(numbers, period_shape(grid), strict=True)
            u = _read(self._data, [n + points // 2 if self._is_resampled else n % points for n, points in axes])
        if not np.isfinite(u).all():
            raise InputError(
                f"is not finite at {first_mode_in(~np.isfinite(u), grid, numbers)}. Give it a value there, as in "
                "where(k > 0, 1 / k, 0); or for 1 / k^2, use [gravity].",
                KEY,
            )
        return u


def _read(data: Source, indices: ModeNumbers) -> np.ndarray:
    """Return a stored array's values at every combination of one index for each axis, reading little else."""
    values = np.empty(tuple(map(len, indices)), complex if data.is_complex else float)
    runs = []
    for axis, along in enumerate(indices):
        order = np.argsort(along)
        gaps = np.flatnonzero(np.diff(along[order]) > 1) + 1
        is_split = len(gaps) < MAX_RUNS or (axis == 0 and len(indices) > 1)
        runs.append(np.split(order, gaps) if is_split else [order])
    for places in itertools.product(*runs) if values.size else ():
        wanted = [along[where] for along, where in zip(indices, places, strict=True)]
        box = tuple(range(along[0], along[-1] + 1) for along in wanted)
        values[np.ix_(*places)] = data.values(box)[np.ix_(*(along - along[0] for along in wanted))]
    return values
