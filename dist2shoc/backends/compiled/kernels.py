"""Turns each operation into a Call, the struct of call.h. The back end decides how to launch it."""

import functools
import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import numpy as np

from ...case.case import Equation
from ...case.frequencies import kinetic_scales, max_potential_on_wall, stiffness
from ...case.sources import Source
from ...discretization import boxes
from ...discretization.boxes import Box
from ...formulas.expression import Expression
from ..base import Backend
from ..domain import Domain
from ..kernels import Kernels, Launch, Operands, Region, Stage, StoredDerivatives
from ..layout import Field
from ..reductions import GROUND_STATE, PRECONDITIONED, RESOLUTION, Reduction
from ..search import PotentialRange, Search
from ..stability_bounds import StabilityBounds, density_overflow, terms_not_finite
from ..tabulation import Tabulation
from . import source
from .multigrid import float_view
from .records import box_record, copy_of, fill, struct_type
from .step_weights import denominator

COORDINATE_MARGIN = 32  # room for vector loads, and for columns beyond the ends of a periodic row


View = tuple[int, list[int], int, int]  # origin, strides, period and lap, as in call.h
BoundReduction = Callable[[], tuple[np.ndarray, np.ndarray]]  # returns the limbs of the sums, and the maxima


class CompiledKernels(Kernels):
    """The operations of one equation, as calls of the kernels that the cpu and cuda back ends compile."""

    struct_files: ClassVar[tuple[str, ...]]  # the C files that declare the back end's structs

    def __init__(self, backend: Backend, domain: Domain, equation: Equation, potential: Tabulation) -> None:
        super().__init__(domain, equation, potential)
        self.world = backend.world
        # A run repeats a few reductions, and on a small grid binding one takes far longer than running it.
        self._bound: dict[tuple[object, ...], BoundReduction] = {}
        padded = [np.pad(domain.coordinates(axis), COORDINATE_MARGIN, "wrap") for axis in range(domain.grid.dim)]
        h = np.array(domain.grid.spacing)
        couplings = equation.spin_orbit_matrices(domain.grid.dim) / (12 * h[:, None, None])
        with self.world.fail_together():
            self._couplings = self.upload(np.ascontiguousarray(couplings, domain.complex))
            self._coordinates = [self.upload(values.astype(domain.real)) for values in padded]
            self._double_coordinates = [self.upload(values) for values in padded]
        self._stiffness = stiffness(domain.grid, equation) or 1.0
        self._blank_call = fill(
            self.record("Call"),
            size=list(domain.patch.shape),
            boundary=[source.ENDS.index(kind) for kind in domain.grid.boundary],
            halo=list(domain.halos),
            components=[0, domain.components],
            couplings=self.address(self._couplings),
            first_scale=list(1 / (12 * h)),
            rotation=equation.rotation,
            wall_limit=max_potential_on_wall(domain.grid, equation),
            inverse_stiffness=1 / self._stiffness,
            constants=[constant.value for constant in potential.terms.constants] if potential.terms else [],
            coordinates=self._starts(self._coordinates),
        )
        for number, component in enumerate(equation.coefficients):
            kinetic = kinetic_scales(domain.grid, component)
            fill(
                self._blank_call["coefficients"][number, ...],
                a_over_h2=kinetic,
                second_scale=list(component.a_along(domain.grid.dim) / (denominator(domain.scheme) * h**2)),
                h2_over_a=[1 / scale if scale else 0 for scale in kinetic],
                s=component.constant_s,
                quintic=component.constant_quintic,
                damping=component.damping,
            )

    # ---- What each back end supplies ----

    @abstractmethod
    def upload(self, values: np.ndarray) -> Any:
        """Return an array with these values, in memory that the kernels can read."""

    @abstractmethod
    def address(self, array: Any) -> int:
        """Return the address at which the kernels find an array."""

    @abstractmethod
    def launches(self, kernel: str, call: np.ndarray, region: Region) -> list[Launch]:
        """Return launches that run the named kernel with this Call on a region of the patch."""

    @abstractmethod
    def bind_reduction(self, reduction: Reduction, call: np.ndarray) -> BoundReduction:
        """Return a function that runs a reduction with this Call over the patch."""

    @abstractmethod
    def formula_kernel(
        self, name: str, formulas: dict[int, Expression]
    ) -> tuple[Callable[[np.ndarray], Any], list[float]]:
        """Compile the kernel "fill_tables" or "errors" for these formulas. All ranks must call it.

        Return a function that runs it on an Evaluation, and the constants that the formulas take.
        """

    # ---- Calls ----

    def record(self, name: str, shape: tuple[int, ...] = ()) -> np.ndarray:
        """Return zeroed NumPy records that are laid out like the C struct of this name."""
        lengths = source.array_lengths(self.potential)
        return np.zeros(shape, struct_type(name, self.struct_files, self.domain.real, lengths))

    def _starts(self, coordinates: Sequence[Any]) -> list[int]:
        """Return the address of the patch's first point in each axis's padded coordinates."""
        return [self.address(array) + COORDINATE_MARGIN * array.dtype.itemsize for array in coordinates]

    def view(self, field: Field, axes: Sequence[int] = (0, 1, 2)) -> View:
        """Return where a field lies in memory, as a kernel argument. `axes` are those of the grid that it spans."""
        layout = field.layout
        strides = dict(zip(axes, layout.strides, strict=False))
        origin = self.address(field.memory) + (layout.origin + layout.component_offset) * self.domain.real.itemsize
        return origin, [strides.get(axis, 0) for axis in range(3)], 0, 0

    def table_views(self, fields: Sequence[Field]) -> list[View]:
        """Return the view of each field that holds one of the potential's tables."""
        return [self.view(field, table.axes) for field, table in zip(fields, self.potential.tables, strict=False)]

    def call(self, operands: Operands, **arguments: Any) -> np.ndarray:
        """Return a Call on these operands, with a kernel's arguments filled in by their names in call.h.

        The caller must keep the fields alive for as long as it uses the call.
        """
        call = fill(copy_of(self._blank_call), psi=self.view(operands.psi), tables=self.table_views(operands.tables))
        for axis, field in operands.d.items():
            if self.domain.scheme.name == "2shoc-single":
                call["second_order_laplacian"] = self.view(field)
            else:
                call["second_differences" if self.domain.scheme.stores_d else "faces"][axis] = self.view(field)
        return fill(call, **arguments)

    def _call_on_component(self, field: Field, **arguments: Any) -> np.ndarray:
        """Return the Call for a kernel that works on a field of one component."""
        return self.call(Operands(field), components=[0, 1], **arguments)

    def stage_call(self, stage: Stage) -> np.ndarray:
        """Return the Call for one Runge-Kutta stage."""
        arguments = {"start": self.view(stage.start), "out": self.view(stage.out), "weight": stage.weight}
        if stage.y2 and stage.y3:
            arguments |= {"y2": self.view(stage.y2), "y3": self.view(stage.y3)}
        if stage.kick:
            arguments |= stage.kick._asdict()
        return self.call(stage.operands, stage=arguments)

    def _run(self, kernel: str, call: np.ndarray, box: Box | None = None) -> None:
        for launch in self.launches(kernel, call, Region([box or self.domain.box])):
            launch()

    # ---- Operations ----

    def differences(self, operands: Operands, region: Region) -> list[Launch]:
        return self.launches("differences", self.call(operands), region)

    def face_step(self, operands: Operands, axis: int, step: int, region: Region) -> list[Launch]:
        return self.launches("face_step", self.call(operands, face_step={"axis": axis, "step": step}), region)

    def linear_combination(
        self, out: Field, out_weight: float, f: Field, f_weight: float, g: Field, g_weight: float
    ) -> None:
        fields = {"out": self.view(out), "f": self.view(f), "g": self.view(g)}
        weights = {"out_weight": out_weight, "f_weight": f_weight, "g_weight": g_weight}
        self._run("combine", self._call_on_component(out, combination=fields | weights))

    def multiply(self, out: Field, factor: Field) -> None:
        product = {"out": self.view(out), "factor": self.view(factor)}
        self._run("multiply", self._call_on_component(out, product=product))

    def zero_inside_walls(self, operands: Operands) -> None:
        self._run("zero_inside_walls", self.call(operands))

    def total_density(self, psi: Field, table: Field) -> None:
        self._run("density", self.call(Operands(psi), density=self.view(table)))

    def local_step(self, operands: Operands, out: Field, dt: float, repeats: int, region: Region) -> list[Launch]:
        call = self.call(operands, local_step={"out": self.view(out), "dt": dt, "repeats": repeats})
        return self.launches("local_step", call, region)

    def reduce(
        self, reduction: Reduction, operands: Operands, component: int, search: Search | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        make_call = functools.partial(self._reduction_call, reduction, operands, component, search)
        if search:
            return self.bind_reduction(reduction, make_call())()
        return self._run_again(reduction, (operands.psi, *operands.tables, operands.derivatives, component), make_call)

    def _run_again(
        self, reduction: Reduction, arguments: tuple[object, ...], make_call: Callable[[], np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Run a reduction, which is bound only the first time that it gets these arguments."""
        key = (reduction.name, *arguments)
        if key not in self._bound:
            self._bound[key] = self.bind_reduction(reduction, make_call())
        return self._bound[key]()

    def _reduction_call(
        self, reduction: Reduction, operands: Operands, component: int, search: Search | None
    ) -> np.ndarray:
        call = self.call(operands, components=[component, component + 1])
        if source.has_stored_derivatives(self.domain) and reduction != PRECONDITIONED:
            fill(call, stored=self._stored_views(reduction, operands.derivatives))
        if reduction in (GROUND_STATE, PRECONDITIONED) and not search:
            raise ValueError(f"the {reduction.name} reduction needs a search")
        return fill(call, search=self._search_arguments(search, component)) if search else call

    def _search_arguments(self, search: Search, component: int) -> dict[str, Any]:
        """Return the members of SearchArguments for one component."""
        fields = {"gradient": self.view(search.gradient), "direction": self.view(search.direction)}
        arguments: dict[str, Any] = fields | {"shift": search.shifts[component]}
        if not search.preconditioning:
            return arguments
        how = search.preconditioning[component]
        return arguments | {
            "diagonal": float_view(how.diagonal, self.address),
            "parts": [float_view(part, self.address)[0] if part else 0 for part in how.parts],
            "shift_change": how.shift_change,
            "to_floats": [how.to_floats.real, how.to_floats.imag],
            "from_floats": [how.from_floats.real, how.from_floats.imag],
            "diagonal_scale": how.diagonal_scale,
            "min_diagonal": how.min_diagonal,
            "repulsion_weight": how.repulsion_weight,
            "potential_base": how.potential_range.base,
            "potential_range": how.potential_range.height,
        }

    def to_preconditioner(self, operands: Operands, component: int, search: Search) -> None:
        arguments = self._search_arguments(search, component)
        self._run("to_preconditioner", self.call(operands, components=[component, component + 1], search=arguments))

    def zero_in_huge_potential(self, operands: Operands, limits: PotentialRange) -> None:
        arguments = {"potential_base": limits.base, "potential_range": limits.height}
        self._run("zero_in_huge_potential", self.call(operands, search=arguments))

    def _stored_views(self, reduction: Reduction, derivatives: StoredDerivatives | None) -> dict[str, View]:
        """Return a view of each derivative that is given, by name. Refuse to let a kernel read one that is not."""
        if not derivatives or (reduction == RESOLUTION and not derivatives.highest_modes):
            raise ValueError(f"the {reduction.name} reduction lacks the stored derivatives that this scheme needs")
        return {name: self.view(field) for name, field in vars(derivatives).items() if field}

    def stability_bounds(self, operands: Operands, linear: bool) -> StabilityBounds:
        reduction = source.STABILITY_BOUNDS
        make_call = functools.partial(self.call, operands, is_linear=linear)
        limbs, maxima = self._run_again(reduction, (operands.psi, *operands.tables, linear), make_call)
        faults = dict(zip(reduction.sums, map(np.count_nonzero, limbs), strict=True))
        if faults["bad_density"]:
            raise density_overflow()
        if faults["bad_terms"]:
            raise terms_not_finite()
        bounds = dict(zip(reduction.maxima, maxima.tolist(), strict=True))
        if faults["bad_potential"]:
            bounds["potential_depth"] = math.inf
        # The kernel gives this rate squared, in units of the stiffness.
        bounds["wall_rate"] = math.sqrt(max(bounds["wall_rate"], 0)) * self._stiffness
        return StabilityBounds.combine([StabilityBounds(), StabilityBounds(**bounds)])

    def _evaluator(self, name: str, formulas: dict[int, Expression]) -> Callable[..., Any]:
        """Compile a kernel for formulas, and return a function that runs it, given an Evaluation's members by name."""
        kernel, values = self.formula_kernel(name, formulas)
        with self.world.fail_together():
            constants = self.upload(np.array([*values, 0.0]))  # never empty, so that it has an address
        record = fill(self.record("Evaluation"), coordinates=self._starts(self._double_coordinates))
        return lambda **members: kernel(fill(record, constants=self.address(constants), **members))

    def table_filler(self) -> Callable[[Sequence[Field], float], None] | None:
        formulas = source.varying_formulas(self.potential)
        if not formulas:
            return None
        evaluate = self._evaluator("fill_tables", formulas)
        table_boxes = [box_record(table.box(self.domain.box)) for table in self.potential.tables]
        extents = np.array(table_boxes, self.record("Box").dtype)
        views: dict[Sequence[Field], np.ndarray] = {}  # kept, because tables are filled at every step

        def fill_tables(fields: Sequence[Field], time: float) -> None:
            if fields not in views:
                views[fields] = np.array(self.table_views(fields), self.record("View").dtype)
            evaluate(fields=views[fields], boxes=extents, time=time)

        return fill_tables

    def squared_error_function(self, exact: Source) -> Callable[[Field, float], np.ndarray]:
        formulas = source.exact_formulas(exact)
        evaluate = self._evaluator("errors", formulas)

        def distance(psi: Field, time: float) -> np.ndarray:
            if formulas:
                return evaluate(fields=[self.view(psi)], boxes=[box_record(self.domain.box)], time=time)
            squares = np.zeros(2)
            for box in exact.pieces(self.domain.box):
                values = np.broadcast_to(exact.values(self.domain.patch.to_global(box), time), boxes.shape_of(box))
                given = self.upload(np.ascontiguousarray(values, complex))
                squares += evaluate(fields=[self.view(psi)], boxes=[box_record(box)], given=self.address(given))
            return squares

        return distance
