"""Evaluates the fields that a user gives as formulas, callables or arrays, one box of the grid at a time."""

import functools
import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from ..discretization import boxes
from ..discretization.boxes import Box
from ..errors import InputError
from ..formulas.expression import Symbol
from ..formulas.formula import Formula, Node
from ..formulas.pointwise import field_symbol
from .equation import Equation
from .grid import AXES, Grid


class Source(ABC):
    """A field on the grid that can be evaluated in any box of this rank. Errors name its case key, `key`."""

    is_complex = False
    is_zero = False
    is_uniform = False  # whether it is known to be the same at every point
    is_time_dependent = False
    may_change = False  # whether it is read only once, although a script could change what it is read from
    warning = ""  # for the user, about the file that it was read from
    nan_advice = ""  # ends the message about a NaN in it
    needs_whole_planes = False  # whether a box must span this rank's patch along y and z
    is_potential = False  # a potential may be singular on a Dirichlet wall
    has_walls = False  # whether it may be +inf, which is a hard wall

    def __init__(self, grid: Grid, key: str) -> None:
        self.grid = grid
        self.key = key

    @abstractmethod
    def _raw(self, box: Box, time: float) -> Any:
        """Return the values in a box, unchecked, in any form that NumPy can convert."""

    def values(self, box: Box, time: float = 0.0, dtype: np.dtype | None = None) -> np.ndarray:
        """Return the values in a box, checked to be finite. An axis along which they are constant may have length 1."""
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

    def symbol(self, time: float) -> Symbol | None:
        """Return its values at this time as an expression of the place, or None if only NumPy can give them."""
        return None

    def pieces(self, box: Box) -> Iterator[Box]:
        """Split a box into pieces that are small enough to evaluate at once."""
        return boxes.pieces(box, whole_planes=self.needs_whole_planes)

    def mark_as_potential(self, local_box: Box) -> None:
        """Mark this field as a potential, and find out whether it has hard walls in this box, or may have later."""
        self.is_potential = self.has_walls = True  # so that values() accepts +inf during the search below
        self.has_walls = self.is_time_dependent or any(
            (np.isposinf(self.values(box).real) & ~self.grid.is_fixed(box)).any() for box in self.pieces(local_box)
        )

    def at_points(self, local_box: Box, indices: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Return complex values of shape (times, n) at n points of `local_box`, with `indices` of shape (n, dim)."""
        values = np.empty((len(times), len(indices)), complex)
        for box in self.pieces(local_box):
            within = boxes.contains(box, indices)
            if not within.any():
                continue
            local = tuple((indices[within] - [span.start for span in box]).T)
            for row, time in enumerate(times.tolist()):
                values[row, within] = np.broadcast_to(self.values(box, time), boxes.shape_of(box))[local]
        return values

    def require_finite(self, local_box: Box, time: float = 0.0, dtype: np.dtype | None = None) -> None:
        """Raise InputError at the first point of the box where the field is not finite, if there is one."""
        for box in self.pieces(local_box):
            self.values(box, time, dtype)

    def _refuse_not_finite(self, raw: np.ndarray, faults: np.ndarray, box: Box, time: float) -> None:
        """Raise InputError for the first point in the mask `faults`, unless a potential may be infinite there."""
        if self.is_potential:
            faults = faults & ~(self.has_walls & np.isposinf(raw.real)) & ~self.grid.is_fixed(box)
        if not faults.any():
            return
        local = np.unravel_index(np.argmax(faults), faults.shape)
        index = tuple(span[n] for span, n in zip(box, local, strict=True))
        value = np.broadcast_to(raw, faults.shape)[local]
        place = [f"{AXES[axis]} = {self.grid.coordinates(axis, range(n, n + 1))[0]:g}" for axis, n in enumerate(index)]
        if self.is_time_dependent:
            place.append(f"t = {time:g}")
        if np.isnan(value):
            fault = "NaN"
        elif np.isinf(value):
            fault = "infinite"
        else:
            fault = "too large for this precision"
        advice = ". For a hard wall, write inf." if self.is_potential and value.real > 0 else ""
        advice = self.nan_advice if np.isnan(value) else advice
        raise InputError(f"is {fault} at index {index}, {', '.join(place)}{advice}", self.key)


class FormulaSource(Source):
    """A field that is the sum of some terms of a formula."""

    def __init__(self, grid: Grid, key: str, terms: Sequence[Node]) -> None:
        super().__init__(grid, key)
        self.terms = terms
        self.is_time_dependent = any("t" in term.variables for term in terms)
        self.is_zero = all(not term.variables and term.value == 0 for term in terms)
        self.is_uniform = all(term.variables <= {"t"} for term in terms)
        self.has_noise = any(node.name == "noise" for term in terms for node in term.walk())
        # A formula's type is the same everywhere, so one point tells it.
        point = [np.full((1,) * grid.dim, low) for low, _ in grid.bounds]
        try:
            self.is_complex = np.iscomplexobj(self._evaluate(point, 0.0))
        except InputError as error:
            raise InputError(error.message, key) from None

    def mark_as_potential(self, local_box: Box) -> None:
        self.is_potential = True
        self.has_walls = any(term.has_inf for term in self.terms)

    def at_points(self, local_box: Box, indices: np.ndarray, times: np.ndarray) -> np.ndarray:
        values = self._evaluate(self.grid.positions(indices), times[:, None])
        return np.broadcast_to(values, (len(times), len(indices))).astype(complex)

    def _evaluate(self, mesh: Sequence[np.ndarray], time: Any) -> Any:
        values = dict(zip(AXES, mesh, strict=False)) | {"t": np.float64(time)}
        with np.errstate(all="ignore"):
            return functools.reduce(np.add, (term.evaluate(values) for term in self.terms)) if self.terms else 0.0

    def _raw(self, box: Box, time: float) -> Any:
        return self._evaluate(self.grid.mesh(box), time)

    def symbol(self, time: float) -> Symbol | None:
        return field_symbol(self.terms, time)

    def steady_part(self) -> "FormulaSource":
        """Return the field that is the sum of the terms without t."""
        steady = FormulaSource(self.grid, self.key, [term for term in self.terms if "t" not in term.variables])
        steady.is_potential, steady.has_walls = self.is_potential, self.has_walls
        return steady

    def varying_terms(self) -> list[Node]:
        """Return the terms that depend on t."""
        return [term for term in self.terms if "t" in term.variables]


class CallableSource(Source):
    """A field given as f(x), f(x, y) or f(x, y, z), with t as one more argument if it depends on time."""

    needs_whole_planes = True  # it may hold arrays of a plane's shape

    def __init__(self, grid: Grid, key: str, function: Callable[..., Any], local_box: Box, start: float) -> None:
        super().__init__(grid, key)
        self._function = function
        self._time_by_name = False
        if not isinstance(function, np.ufunc):
            self._read_signature(inspect.signature(function))
        self.may_change = not self.is_time_dependent
        self.is_complex = np.iscomplexobj(self._raw(boxes.with_axis(local_box, 0, local_box[0][:1]), start))

    def _read_signature(self, signature: inspect.Signature) -> None:
        """Find out whether the function takes t, and whether by name. Raise InputError if no form of call fits."""
        coordinates = [0] * self.grid.dim
        self._time_by_name = "t" in list(signature.parameters)[self.grid.dim :]
        attempts = [True] if self._time_by_name else [False, True]
        for takes_time in attempts:
            self.is_time_dependent = takes_time
            try:
                self._call(signature.bind, coordinates, 0.0)
                return
            except TypeError:
                continue
        names = ", ".join(AXES[: self.grid.dim])
        raise InputError(f"should take ({names}) or ({names}, t); it takes {signature}", self.key)

    def _call(self, function: Callable[..., Any], mesh: Sequence[Any], time: float) -> Any:
        if self._time_by_name:
            return function(*mesh, t=time)
        return function(*mesh, time) if self.is_time_dependent else function(*mesh)

    def _raw(self, box: Box, time: float) -> Any:
        return self._call(self._function, self.grid.mesh(box), time)


class ArraySource(Source):
    """A field given as anything that slices like an array, with the shape of the grid or of this rank's box."""

    def __init__(self, grid: Grid, key: str, array: Any, local_box: Box | None = None) -> None:
        super().__init__(grid, key)
        self._array = array
        self.may_change = local_box is not None  # which only a script's own array comes with
        self._array_box = grid.box  # the part of the grid that the array covers
        shape = tuple(array.shape)
        if local_box is not None and shape == boxes.shape_of(local_box):
            self._array_box = local_box
        elif shape != grid.shape:
            hint = " Its axes must be in the order (x, y, z)." if sorted(shape) == sorted(grid.shape) else ""
            raise InputError(f"has the shape {shape}, but the grid is {grid.shape}.{hint}", key)
        self.is_complex = array.dtype.kind == "c"

    def _raw(self, box: Box, time: float) -> Any:
        selection = boxes.slices(box, self._array_box)
        is_whole_planes = box[1:] == self._array_box[1:]
        values = self._array[selection[0] if is_whole_planes else selection]
        return values.get() if hasattr(values, "__cuda_array_interface__") else values


class RealSnapshot(Source):
    """The real part of another field, frozen at one time."""

    def __init__(self, source: Source, time: float) -> None:
        super().__init__(source.grid, source.key)
        self._source, self._time = source, time
        self.needs_whole_planes = source.needs_whole_planes
        self.is_zero, self.is_potential, self.has_walls = source.is_zero, source.is_potential, source.has_walls

    def _raw(self, box: Box, time: float) -> Any:
        return self._source.values(box, self._time).real

    def symbol(self, time: float) -> Symbol | None:
        whole = self._source.symbol(self._time)
        return None if whole is None else whole.real


class Sources(tuple[Source, ...]):
    """One field for each component. Components that were given the same value share one Source."""

    @property
    def distinct(self) -> list[Source]:
        """The fields in order, with a shared one listed once."""
        return list(dict.fromkeys(self))

    @property
    def is_time_dependent(self) -> bool:
        """Whether any component's field depends on time."""
        return any(source.is_time_dependent for source in self)

    @property
    def has_walls(self) -> bool:
        """Whether any component's field may have a hard wall."""
        return any(source.has_walls for source in self)

    @property
    def is_complex(self) -> bool:
        """Whether any component's field is complex."""
        return any(source.is_complex for source in self)

    @property
    def time_dependence_is_formula(self) -> bool:
        """Whether every field that depends on time is a formula."""
        return all(isinstance(source, FormulaSource) or not source.is_time_dependent for source in self)

    def refuse_walls(self, equation: Equation) -> None:
        """Raise InputError if there are hard walls, and an axis has a first derivative but no second."""
        if self.has_walls and any(equation.lacks_second_derivative(self[0].grid.dim)):
            raise InputError("is 0 where rotation or spin_orbit needs it, to turn back from a hard wall", "equation.a")

    def varying_terms(self) -> list[Node]:
        """Return the terms that depend on t, from all the fields that are formulas."""
        formulas = [source for source in self.distinct if isinstance(source, FormulaSource)]
        return [term for formula in formulas for term in formula.varying_terms()]

    def pieces(self, box: Box) -> Iterator[Box]:
        """Split a box into pieces in which every component's field can be evaluated at once."""
        return max(self, key=lambda source: source.needs_whole_planes).pieces(box)

    def at_points(self, local_box: Box, indices: np.ndarray, components: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Return complex values of shape (times, n) at n points, each from the field of its entry in `components`."""
        values = np.empty((len(times), len(indices)), complex)
        for source in self.distinct:
            chosen = np.isin(components, [number for number, other in enumerate(self) if other is source])
            values[:, chosen] = source.at_points(
                local_box, indices[chosen], times if source.is_time_dependent else times[:1]
            )
        return values

    def real_at(self, time: float) -> "Sources":
        """Return the real parts of the fields, frozen at this time."""
        snapshots = {source: RealSnapshot(source, time) for source in self.distinct}
        return Sources(snapshots[source] for source in self)


def source_of(value: Any, grid: Grid, key: str, local_box: Box, start: float = 0.0) -> Source:
    """Return the Source for a checked formula, callable or array. `start` is the first time at which it is needed."""
    if isinstance(value, Formula):
        return FormulaSource(grid, key, value.tree.terms() if "t" in value.variables else [value.tree])
    if callable(value):
        return CallableSource(grid, key, value, local_box, start)
    return ArraySource(grid, key, value, local_box)
