"""Fields as sources of values, a box at a time: formulas, callables and arrays."""

import functools
import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from ..discretization import boxes
from ..discretization.boxes import Box
from ..errors import InputError
from ..formulas.formula import Formula, Node
from .equation import Equation
from .grid import AXES, Grid


class Source(ABC):
    is_complex = False
    is_zero = False
    is_time_dependent = False  # with time
    warning = ""  # about what it was read from
    needs_whole_planes = False  # of this rank's box
    is_potential = False  # and so free to be singular on a dirichlet wall
    has_walls = False  # whether it may be +inf

    def __init__(self, grid: Grid, key: str) -> None:
        self.grid = grid
        self.key = key

    @abstractmethod
    def _raw(self, box: Box, time: float) -> Any: ...

    def values(self, box: Box, time: float = 0.0, dtype: np.dtype | None = None) -> np.ndarray:
        """Finite values in a box. An axis that they do not depend on may have length 1."""
        try:
            raw = np.asarray(self._raw(box, time))
        except InputError as error:
            raise InputError(error.message, self.key) from None
        shape = boxes.shape_of(box)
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
            self._refuse_not_finite(raw, ~np.isfinite(values), box, time)
        return values

    def pieces(self, box: Box) -> Iterator[Box]:
        return boxes.pieces(box, whole_planes=self.needs_whole_planes)

    def take_as_potential(self, own: Box) -> None:
        """Finds out whether it has hard walls in this box, or may have later."""
        self.is_potential = self.has_walls = True
        self.has_walls = self.is_time_dependent or any(
            (np.isposinf(self.values(box).real) & ~self.grid.is_fixed(box)).any() for box in self.pieces(own)
        )

    def at_points(self, own: Box, indices: np.ndarray, times: np.ndarray) -> np.ndarray:
        """A row for each time, at the points of this rank's box whose indices are the rows."""
        found = np.empty((len(times), len(indices)), complex)
        for box in self.pieces(own):
            within = boxes.contains(box, indices)
            local = tuple((indices[within] - [r.start for r in box]).T)
            for row, time in enumerate(times.tolist() if within.any() else ()):
                found[row, within] = np.broadcast_to(self.values(box, time), boxes.shape_of(box))[local]
        return found

    def refuse_faults(self, own: Box, time: float = 0.0, dtype: np.dtype | None = None) -> None:
        """Names the first point where it is not finite, if there is one."""
        for box in self.pieces(own):
            self.values(box, time, dtype)

    def _refuse_not_finite(self, raw: np.ndarray, faults: np.ndarray, box: Box, time: float) -> None:
        if self.is_potential:
            faults = faults & ~(self.has_walls & np.isposinf(raw.real)) & ~self.grid.is_fixed(box)
        if not faults.any():
            return
        local = np.unravel_index(np.argmax(faults), faults.shape)
        index, value = tuple(r[n] for r, n in zip(box, local, strict=True)), np.broadcast_to(raw, faults.shape)[local]
        place = [f"{AXES[axis]} = {self.grid.coordinates(axis, range(n, n + 1))[0]:g}" for axis, n in enumerate(index)]
        fault = "NaN" if np.isnan(value) else "infinite" if np.isinf(value) else "too large for this precision"
        advice = ". For a hard wall, write inf." * (self.is_potential and bool(value.real > 0))
        raise InputError(
            f"is {fault} at index {index}, {', '.join(place + [f't = {time:g}'] * self.is_time_dependent)}{advice}",
            self.key,
        )


class FormulaSource(Source):
    def __init__(self, grid: Grid, key: str, terms: Sequence[Node]) -> None:
        super().__init__(grid, key)
        self.terms = terms
        self.is_time_dependent = any("t" in term.variables for term in terms)
        self.is_zero = all(not term.variables and term.value == 0 for term in terms)
        # A formula's type is the same everywhere, so one point tells it.
        point = [np.full((1,) * grid.dim, low) for low, _ in grid.bounds]
        try:
            self.is_complex = np.iscomplexobj(self._evaluate(point, 0.0))
        except InputError as error:
            raise InputError(error.message, key) from None

    def take_as_potential(self, own: Box) -> None:
        self.is_potential, self.has_walls = True, any(term.has_inf for term in self.terms)

    def at_points(self, own: Box, indices: np.ndarray, times: np.ndarray) -> np.ndarray:
        values = self._evaluate(self.grid.positions(indices), times[:, None])
        return np.broadcast_to(values, (len(times), len(indices))).astype(complex)

    def _evaluate(self, mesh: Sequence[np.ndarray], time: Any) -> Any:
        values = dict(zip(AXES, mesh, strict=False)) | {"t": np.float64(time)}
        with np.errstate(all="ignore"):
            return functools.reduce(np.add, (term.evaluate(values) for term in self.terms)) if self.terms else 0.0

    def _raw(self, box: Box, time: float) -> Any:
        return self._evaluate(self.grid.mesh(box), time)

    def steady_part(self) -> "FormulaSource":
        part = FormulaSource(self.grid, self.key, [term for term in self.terms if "t" not in term.variables])
        part.is_potential, part.has_walls = self.is_potential, self.has_walls
        return part

    def varying_terms(self) -> list[Node]:
        return [term for term in self.terms if "t" in term.variables]


class CallableSource(Source):
    """f(x), f(x, y) or f(x, y, z), with t as one more argument if it depends on time."""

    needs_whole_planes = True  # it may hold arrays of a plane's shape

    def __init__(self, grid: Grid, key: str, function: Callable[..., Any], own: Box, start: float) -> None:
        super().__init__(grid, key)
        self._function = function
        self._time_by_name = False
        if not isinstance(function, np.ufunc):
            self._read_signature(inspect.signature(function))
        self.is_complex = np.iscomplexobj(self._raw(boxes.with_axis(own, 0, own[0][:1]), start))

    def _read_signature(self, signature: inspect.Signature) -> None:
        coordinates = [0] * self.grid.dim
        self._time_by_name = "t" in list(signature.parameters)[self.grid.dim :]
        for varies in (True,) if self._time_by_name else (False, True):
            self.is_time_dependent = varies
            try:
                self._call(signature.bind, coordinates, 0.0)
                return
            except TypeError:
                continue
        names = ", ".join(AXES[: self.grid.dim])
        raise InputError(f"should take ({names}) or ({names}, t); it takes {signature}", self.key)

    def _call(self, function: Callable[..., Any], mesh: Sequence[Any], time: float) -> Any:
        return function(*mesh, t=time) if self._time_by_name else function(*mesh, *[time] * self.is_time_dependent)

    def _raw(self, box: Box, time: float) -> Any:
        return self._call(self._function, self.grid.mesh(box), time)


class ArraySource(Source):
    """Anything that slices like an array, with the shape of the grid or of this rank's box."""

    def __init__(self, grid: Grid, key: str, array: Any, own: Box | None = None) -> None:
        super().__init__(grid, key)
        self._array, self._held = array, grid.box
        shape = tuple(array.shape)
        if own is not None and shape == boxes.shape_of(own):
            self._held = own
        elif shape != grid.shape:
            hint = " Its axes must be in the order (x, y, z)." if sorted(shape) == sorted(grid.shape) else ""
            raise InputError(f"has the shape {shape}, but the grid is {grid.shape}.{hint}", key)
        self.is_complex = array.dtype.kind == "c"

    def _raw(self, box: Box, time: float) -> Any:
        selection = boxes.slices(box, self._held)
        values = self._array[selection[0] if box[1:] == self._held[1:] else selection]
        return values.get() if hasattr(values, "__cuda_array_interface__") else values


class RealSnapshot(Source):
    """The real part of another source at one time."""

    def __init__(self, source: Source, time: float) -> None:
        super().__init__(source.grid, source.key)
        self._source, self._time = source, time
        self.needs_whole_planes = source.needs_whole_planes
        self.is_zero, self.is_potential, self.has_walls = source.is_zero, source.is_potential, source.has_walls

    def _raw(self, box: Box, time: float) -> Any:
        return self._source.values(box, self._time).real


class Sources(tuple[Source, ...]):
    """One for each component. Those that were given one value share it."""

    @property
    def distinct(self) -> list[Source]:
        return list(dict.fromkeys(self))

    @property
    def is_time_dependent(self) -> bool:
        return any(source.is_time_dependent for source in self)

    @property
    def has_walls(self) -> bool:
        return any(source.has_walls for source in self)

    @property
    def is_complex(self) -> bool:
        return any(source.is_complex for source in self)

    @property
    def time_dependence_is_formula(self) -> bool:
        """Whether all that varies is a formula."""
        return all(isinstance(source, FormulaSource) or not source.is_time_dependent for source in self)

    def refuse_walls(self, equation: Equation) -> None:
        if self.has_walls and any(equation.lacks_second_derivative(self[0].grid.dim)):
            raise InputError("is 0 where rotation or spin_orbit needs it, to turn back from a hard wall", "equation.a")

    def varying_terms(self) -> list[Node]:
        return [
            term for source in self.distinct if isinstance(source, FormulaSource) for term in source.varying_terms()
        ]

    def pieces(self, box: Box) -> Iterator[Box]:
        return max(self, key=lambda source: source.needs_whole_planes).pieces(box)

    def at_points(self, own: Box, indices: np.ndarray, components: np.ndarray, times: np.ndarray) -> np.ndarray:
        """As Source.at_points(), with a component for each point."""
        found = np.empty((len(times), len(indices)), complex)
        for source in self.distinct:
            chosen = np.isin(components, [number for number, other in enumerate(self) if other is source])
            found[:, chosen] = source.at_points(own, indices[chosen], times if source.is_time_dependent else times[:1])
        return found

    def real_at(self, time: float) -> "Sources":
        snapshots = {source: RealSnapshot(source, time) for source in self.distinct}
        return Sources(snapshots[source] for source in self)


def source_of(value: Any, grid: Grid, key: str, own: Box, start: float = 0.0) -> Source:
    """For a checked field that is not a file. `own` is this rank's box, and `start` the first time."""
    if isinstance(value, Formula):
        return FormulaSource(grid, key, value.tree.terms() if "t" in value.variables else [value.tree])
    return CallableSource(grid, key, value, own, start) if callable(value) else ArraySource(grid, key, value, own)
