"""Turns each operation into a Call. How a call is launched is left to the back end."""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import numpy as np

from ...case.case import Equation
from ...case.frequencies import kinetic_scales, stiffness, wall_limit
from ...case.sources import Source
from ...discretization import boxes
from ...discretization.boxes import Box
from ...formulas.expression import Expression
from ..base import Backend
from ..kernels import Kernels, Launch, Operands, Part, Search, Stage, StoredDerivatives
from ..layout import Field
from ..reductions import GROUND_STATE, RESOLUTION, Reduction
from ..stability_bounds import StabilityBounds, density_overflow, terms_not_finite
from ..tabulation import Tabulation
from . import source
from .records import box_record, fill, struct_type
from .step_weights import denominator

COORDINATE_MARGIN = 32  # room for vector loads, and for columns beyond the ends of a periodic row

View = tuple[int, list[int], int, int]  # as in call.h


class CompiledKernels(Kernels):
    struct_files: ClassVar[tuple[str, ...]]

    def __init__(self, backend: Backend, equation: Equation, potential: Tabulation) -> None:
        super().__init__(backend.domain, equation, potential)
        self.world = backend.world
        domain, axes = self.domain, range(self.domain.grid.dim)
        padded = [np.pad(domain.coordinates(axis), COORDINATE_MARGIN, "wrap") for axis in axes]
        with self.world.fail_together():
            self._coordinates = [self.upload(values.astype(domain.real)) for values in padded]
            self._exact_coordinates = [self.upload(values) for values in padded]
        h = np.array(domain.grid.spacing)
        self._stiffness = stiffness(domain.grid, equation) or 1.0
        self._problem = fill(
            self.record("Call"),
            size=list(domain.patch.shape),
            boundary=[source.ENDS.index(kind) for kind in domain.grid.boundary],
            halo=list(domain.halos),
            components=[0, domain.components],
            first=list(1 / (12 * h)),
            rotation=equation.rotation,
            wall_limit=wall_limit(domain.grid, equation),
            per_stiffness=1 / self._stiffness,
            constants=[constant.value for constant in potential.terms.constants] if potential.terms else [],
            coordinates=self._starts(self._coordinates),
        )
        couplings = equation.spin_orbit_matrices(domain.grid.dim) / (12 * h[:, None, None])
        for number, own in enumerate(equation.coefficients):
            kinetic = kinetic_scales(domain.grid, own)
            fill(
                self._problem["of"][number, ...],
                second=kinetic,
                scale=list(own.a_along(domain.grid.dim) / (denominator(domain.scheme) * h**2)),
                unscale=[1 / scale if scale else 0 for scale in kinetic],
                s=own.constant_s,
                quintic=own.constant_quintic,
                damping=own.damping,
                coupling=list(np.stack([couplings[:, number].real, couplings[:, number].imag], axis=-1)),
            )

    # ---- What each back end supplies ----

    @abstractmethod
    def upload(self, values: np.ndarray) -> Any:
        """The values where kernels can read them."""

    @abstractmethod
    def address(self, array: Any) -> int: ...

    @abstractmethod
    def launches(self, kernel: str, call: np.ndarray, part: Part) -> list[Launch]: ...

    @abstractmethod
    def run_reduction(self, reduction: Reduction, call: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Over the patch: the limbs of the kernel's sums, and its maxima."""

    @abstractmethod
    def marks(self, call: np.ndarray, cells: Box, words: int) -> np.ndarray:
        """Runs mark_cells, and returns its words on the host."""

    @abstractmethod
    def formula_kernel(
        self, name: str, formulas: dict[int, Expression]
    ) -> tuple[Callable[[np.ndarray], Any], list[float]]:
        """Collective. fill_tables or errors, as a function of an Evaluation; and the formulas' constants."""

    # ---- Calls ----

    def record(self, name: str, shape: tuple[int, ...] = ()) -> np.ndarray:
        return np.zeros(
            shape, struct_type(name, self.struct_files, self.domain.real, source.array_lengths(self.potential))
        )

    def _starts(self, coordinates: Sequence[Any]) -> list[int]:
        return [self.address(array) + COORDINATE_MARGIN * array.dtype.itemsize for array in coordinates]

    def view(self, field: Field, axes: Sequence[int] = (0, 1, 2)) -> View:
        """`axes` are those of the grid that the field spans."""
        layout = field.layout
        strides = dict(zip(axes, layout.strides, strict=False))
        origin = self.address(field.memory) + (layout.origin + layout.component_offset) * self.domain.real.itemsize
        return origin, [strides.get(axis, 0) for axis in range(3)], 0, 0

    def table_views(self, fields: Sequence[Field]) -> list[View]:
        return [self.view(field, table.axes) for field, table in zip(fields, self.potential.tables, strict=False)]

    def call(self, operands: Operands, **arguments: Any) -> np.ndarray:
        """Return a Call on these operands, with a kernel's own arguments filled in by their names in call.h.

        The caller must keep the fields alive for as long as it uses the call.
        """
        call = fill(self._problem.copy(), psi=self.view(operands.psi), tables=self.table_views(operands.tables))
        for axis, field in operands.d.items():
            if self.domain.scheme.name == "2shoc-single":
                call["second_order_laplacian"] = self.view(field)
            else:
                call["second_differences" if self.domain.scheme.stores_d else "faces"][axis] = self.view(field)
        return fill(call, **arguments)

    def _call_on_component(self, field: Field, **arguments: Any) -> np.ndarray:
        return self.call(Operands(field), components=[0, 1], **arguments)

    def stage_call(self, stage: Stage) -> np.ndarray:
        """Return the Call for one Runge-Kutta stage."""
        arguments = {"start": self.view(stage.start), "out": self.view(stage.out), "weight": stage.weight}
        if stage.second and stage.third:
            arguments |= {"y2": self.view(stage.second), "y3": self.view(stage.third)}
        return self.call(stage.operands, stage=arguments)

    def _run(self, kernel: str, call: np.ndarray, box: Box | None = None) -> None:
        for launch in self.launches(kernel, call, Part([box or self.domain.box])):
            launch()

    # ---- Operations ----

    def differences(self, operands: Operands, part: Part) -> list[Launch]:
        return self.launches("differences", self.call(operands), part)

    def face_step(self, operands: Operands, axis: int, step: int, part: Part) -> list[Launch]:
        return self.launches("face_step", self.call(operands, face_step={"axis": axis, "step": step}), part)

    def linear_combination(self, out: Field, own: float, f: Field, of_f: float, g: Field, of_g: float) -> None:
        fields = {"out": self.view(out), "f": self.view(f), "g": self.view(g)}
        weights = {"out_weight": own, "f_weight": of_f, "g_weight": of_g}
        self._run("combine", self._call_on_component(out, combination=fields | weights))

    def multiply(self, out: Field, factor: Field) -> None:
        product = {"out": self.view(out), "factor": self.view(factor)}
        self._run("multiply", self._call_on_component(out, product=product))

    def zero_inside_walls(self, operands: Operands) -> None:
        self._run("zero_inside_walls", self.call(operands))

    def total_density(self, psi: Field, table: Field) -> None:
        self._run("density", self.call(Operands(psi), density=self.view(table)))

    def local_step(self, operands: Operands, out: Field, dt: float) -> list[Launch]:
        call = self.call(operands, local_step={"out": self.view(out), "dt": dt})
        return self.launches("local_step", call, Part([self.domain.box]))

    def reduce(
        self, reduction: Reduction, operands: Operands, component: int, search: Search | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        call = self.call(operands, components=[component, component + 1])
        if source.has_stored_derivatives(self.domain):
            fill(call, stored=self._stored_views(reduction, operands.derivatives))
        if reduction == GROUND_STATE and not search:
            raise ValueError("the ground-state reduction needs a search")
        if search:
            fill(call["search"], gradient=self.view(search.residual), velocity=self.view(search.velocity))
            fill(call["search"], potential_base=search.base, potential_range=search.reach)
            fill(call["search"], shift=search.shifts[component])
        return self.run_reduction(reduction, call)

    def _stored_views(self, reduction: Reduction, derivatives: StoredDerivatives | None) -> dict[str, View]:
        """Return a view of each derivative that is given, by name. Refuse to let a kernel read one that is not."""
        if not derivatives or (reduction == RESOLUTION and not derivatives.highest_modes):
            raise ValueError(f"the {reduction.name} reduction lacks the stored derivatives that this scheme needs")
        return {name: self.view(field) for name, field in vars(derivatives).items() if field}

    def stability_bounds(self, operands: Operands, linear: bool) -> StabilityBounds:
        reduction = source.STABILITY_BOUNDS
        limbs, maxima = self.run_reduction(reduction, self.call(operands, is_linear=linear))
        faults = dict(zip(reduction.sums, limbs.any(axis=1), strict=True))
        if faults["bad_density"]:
            raise density_overflow()
        if faults["bad_terms"]:
            raise terms_not_finite()
        bounds = dict(zip(reduction.maxima, maxima.tolist(), strict=True))
        if faults["bad_potential"]:
            bounds["potential_depth"] = math.inf
        # The kernel gives this rate squared, in units of the stiffness.
        bounds["wall_rate"] = math.sqrt(max(bounds["wall_rate"], 0)) * self._stiffness
        return StabilityBounds.over([StabilityBounds(), StabilityBounds(**bounds)])

    def vortex_cells(self, psi: Field, floor: float) -> np.ndarray:
        shape = self.domain.patch.shape
        call = self._call_on_component(psi, density_floor=floor * (1 - 1e-5))  # the kernel's rounding must lose no cell
        words_shape = (math.ceil(shape[0] / source.MARK_BITS), *shape[1:])
        words = self.marks(call, self.domain.cells, math.prod(words_shape))
        (marked,) = np.nonzero(words)
        word, bit = np.nonzero(words[marked, None] >> np.arange(source.MARK_BITS, dtype=words.dtype) & 1)
        cells = np.stack(np.unravel_index(marked[word], words_shape), axis=1)
        cells[:, 0] = cells[:, 0] * source.MARK_BITS + bit
        return cells

    def _evaluator(self, name: str, formulas: dict[int, Expression]) -> Callable[..., Any]:
        kernel, values = self.formula_kernel(name, formulas)
        with self.world.fail_together():
            constants = self.upload(np.array([*values, 0.0]))
        record = fill(self.record("Evaluation"), coordinates=self._starts(self._exact_coordinates))
        return lambda **members: kernel(fill(record, constants=self.address(constants), **members))

    def table_filler(self) -> Callable[[Sequence[Field], float], None] | None:
        formulas = source.varying_formulas(self.potential)
        if not formulas:
            return None
        evaluate = self._evaluator("fill_tables", formulas)
        spans = [box_record(table.box(self.domain.box)) for table in self.potential.tables]
        extents = np.array(spans, self.record("Box").dtype)
        known: dict[Sequence[Field], np.ndarray] = {}

        def fill_tables(fields: Sequence[Field], time: float) -> None:
            if fields not in known:
                known[fields] = np.array(self.table_views(fields), self.record("View").dtype)
            evaluate(fields=known[fields], boxes=extents, time=time)

        return fill_tables

    def distance_from(self, exact: Source) -> Callable[[Field, float], np.ndarray]:
        formulas = source.exact_formulas(exact)
        evaluate = self._evaluator("errors", formulas)
        patch, whole = self.domain.patch, self.domain.box

        def distance(psi: Field, time: float) -> np.ndarray:
            if formulas:
                return evaluate(fields=[self.view(psi)], boxes=[box_record(whole)], time=time)
            squares = np.zeros(2)
            for box in exact.pieces(whole):
                values = np.broadcast_to(exact.values(patch.to_global(box), time), boxes.shape_of(box))
                given = self.upload(np.ascontiguousarray(values, complex))
                squares += evaluate(fields=[self.view(psi)], boxes=[box_record(box)], given=self.address(given))
            return squares

        return distance
