"""Fields as sources of values, a few planes at a time: formulas, callables and arrays."""

import functools
import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..errors import InputError
from .formula import Formula, Node
from .grid import AXES, Grid, chunks


class Source(ABC):
    is_complex = False
    is_zero = False
    varies = False  # with time

    def __init__(self, grid: Grid, key: str) -> None:
        self.grid = grid
        self.key = key

    @abstractmethod
    def _raw(self, planes: range, time: float) -> Any: ...

    def values(self, planes: range, time: float = 0.0, dtype: np.dtype | None = None) -> np.ndarray:
        """Finite values on these global planes. An axis that they do not depend on may have length 1."""
        try:
            raw = np.asarray(self._raw(planes, time))
        except InputError as error:
            raise InputError(error.message, self.key) from None
        shape = (len(planes), *self.grid.shape[1:])
        if raw.dtype.kind not in "biufc":
            raise InputError(f"should hold numbers, not values of type {raw.dtype}", self.key)
        if raw.ndim == 0:
            raw = raw.reshape((1,) * len(shape))
        if raw.ndim != len(shape) or any(n not in (1, full) for n, full in zip(raw.shape, shape, strict=True)):
            raise InputError(f"gave the shape {raw.shape} for coordinates of the shape {shape}", self.key)
        dtype = np.result_type(raw, float) if dtype is None else dtype
        if raw.dtype.kind == "c" and dtype.kind != "c":
            raise InputError("is complex here but was real at first; return complex values throughout", self.key)
        with np.errstate(over="ignore"):
            values = raw.astype(dtype, copy=False)
        if not np.isfinite(values).all():
            raise self._not_finite(raw, values, planes, time)
        return values

    def refuse_faults(self, planes: range, time: float = 0.0, dtype: np.dtype | None = None) -> None:
        """Names the first point where it is not finite, if there is one."""
        for part in chunks(planes, self.grid.shape):
            self.values(part, time, dtype)

    def _not_finite(self, raw: np.ndarray, values: np.ndarray, planes: range, time: float) -> InputError:
        local = np.unravel_index(np.argmin(np.isfinite(values)), values.shape)
        index = (planes[local[0]], *map(int, local[1:]))
        place = [f"{AXES[axis]} = {self.grid.coordinates(axis, range(n, n + 1))[0]:g}" for axis, n in enumerate(index)]
        fault = (
            "NaN" if np.isnan(raw[local]) else "infinite" if np.isinf(raw[local]) else "too large for this precision"
        )
        return InputError(
            f"is {fault} at index {index}, {', '.join(place + [f't = {time:g}'] * self.varies)}", self.key
        )


class FormulaSource(Source):
    def __init__(self, grid: Grid, key: str, terms: Sequence[Node]) -> None:
        super().__init__(grid, key)
        self.terms = terms
        self.varies = any("t" in term.variables for term in terms)
        self.is_zero = all(not term.variables and term.value == 0 for term in terms)
        # A formula's type is the same everywhere, so one point tells it.
        point = [np.full((1,) * grid.dim, low) for low, _ in grid.bounds]
        try:
            self.is_complex = np.iscomplexobj(self._evaluate(point, 0.0))
        except InputError as error:
            raise InputError(error.message, key) from None

    def _evaluate(self, mesh: Sequence[np.ndarray], time: float) -> Any:
        values = dict(zip(AXES, mesh, strict=False)) | {"t": np.float64(time)}
        with np.errstate(all="ignore"):
            return functools.reduce(np.add, (term.evaluate(values) for term in self.terms)) if self.terms else 0.0

    def _raw(self, planes: range, time: float) -> Any:
        return self._evaluate(self.grid.mesh(planes), time)

    def steady_part(self) -> "FormulaSource":
        return FormulaSource(self.grid, self.key, [term for term in self.terms if "t" not in term.variables])

    def varying_terms(self) -> list[Node]:
        return [term for term in self.terms if "t" in term.variables]


class CallableSource(Source):
    """f(x), f(x, y) or f(x, y, z), with t as one more argument if it depends on time."""

    def __init__(self, grid: Grid, key: str, function: Callable[..., Any], own: range) -> None:
        super().__init__(grid, key)
        self._function = function
        self._time_by_name = False
        if not isinstance(function, np.ufunc):
            self._read_signature(inspect.signature(function))
        self.is_complex = np.iscomplexobj(self._raw(own[:1], 0.0))

    def _read_signature(self, signature: inspect.Signature) -> None:
        coordinates = [0] * self.grid.dim
        self._time_by_name = "t" in list(signature.parameters)[self.grid.dim :]
        for varies in (True,) if self._time_by_name else (False, True):
            self.varies = varies
            try:
                self._call(signature.bind, coordinates, 0.0)
                return
            except TypeError:
                continue
        names = ", ".join(AXES[: self.grid.dim])
        raise InputError(f"should take ({names}) or ({names}, t); it takes {signature}", self.key)

    def _call(self, function: Callable[..., Any], mesh: Sequence[Any], time: float) -> Any:
        return function(*mesh, t=time) if self._time_by_name else function(*mesh, *[time] * self.varies)

    def _raw(self, planes: range, time: float) -> Any:
        return self._call(self._function, self.grid.mesh(planes), time)


class ArraySource(Source):
    """Anything that slices like an array, with the shape of the grid or of this rank's slab."""

    def __init__(self, grid: Grid, key: str, array: Any, own: range | None = None) -> None:
        super().__init__(grid, key)
        self._array = array
        self._first = 0
        shape = tuple(array.shape)
        if own is not None and shape == (len(own), *grid.shape[1:]):
            self._first = own.start
        elif shape != grid.shape:
            hint = " Its axes must be in the order (x, y, z)." if sorted(shape) == sorted(grid.shape) else ""
            raise InputError(f"has the shape {shape}, but the grid is {grid.shape}.{hint}", key)
        self.is_complex = array.dtype.kind == "c"

    def _raw(self, planes: range, time: float) -> Any:
        values = self._array[planes.start - self._first : planes.stop - self._first]
        return values.get() if hasattr(values, "__cuda_array_interface__") else values


class RealSnapshot(Source):
    """The real part of another source at t = 0."""

    def __init__(self, source: Source) -> None:
        super().__init__(source.grid, source.key)
        self._source = source
        self.is_zero = source.is_zero

    def _raw(self, planes: range, time: float) -> Any:
        return self._source.values(planes).real


def source_of(value: Any, grid: Grid, key: str, own: range) -> Source:
    """For a checked field that is not a file. `own` is this rank's planes."""
    if isinstance(value, Formula):
        return FormulaSource(grid, key, value.tree.terms() if "t" in value.variables else [value.tree])
    return CallableSource(grid, key, value, own) if callable(value) else ArraySource(grid, key, value, own)
