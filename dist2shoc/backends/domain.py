"""One rank's part of the discrete problem."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..case.case import Case, Solver
from ..case.grid import Grid
from ..discretization import boxes
from ..discretization.boxes import Box
from ..discretization.schemes import Scheme
from ..parallel.patch import Patch


@dataclass(frozen=True)
class Domain:
    """One rank's part of the discrete problem, and what its time stepper needs. The defaults are RK4's."""

    grid: Grid
    patch: Patch
    solver: Solver
    components: int = 1
    has_mean_field: bool = False  # whether a convolution of the density adds to V, as one more table
    step_kernels: tuple[str, ...] = ("stage",)  # the kernels that a time step launches: "stage" or "local_step"
    work_fields: int = 3  # fields of psi's size, beside psi
    fuses_stages: bool = True  # whether a step is RK4's four stages with no work between, so that they may be fused
    dipolar: Any = None

    @classmethod
    def of(cls, case: Case, patch: Patch) -> "Domain":
        is_split, has_mean_field = case.solver.laplacian.is_spectral, bool(case.dipolar)
        kernels, fuses = ("local_step",) if is_split else ("stage",), not (is_split or has_mean_field)
        return cls(
            case.grid, patch, case.solver, len(case.equation.names), has_mean_field, kernels, 3, fuses, case.dipolar
        )

    @property
    def parts(self) -> int:
        """Reals in the state at one point."""
        return 2 * self.components

    @property
    def point_bytes(self) -> int:
        return self.parts * self.real.itemsize

    @property
    def scheme(self) -> Scheme:
        return self.solver.laplacian

    @property
    def real(self) -> np.dtype:
        return np.dtype(np.float32 if self.solver.precision == "single" else np.float64)

    @property
    def complex(self) -> np.dtype:
        return np.result_type(self.real, np.complex64)

    @property
    def box(self) -> Box:
        return boxes.from_shape(self.patch.shape)

    @property
    def halos(self) -> tuple[tuple[bool, bool], ...]:
        """For each axis, whether another rank lies below and above."""
        return tuple((below is not None, above is not None) for below, above in self.patch.neighbours)

    @property
    def cells(self) -> Box:
        """The first corners of the cells that are this rank's."""
        ends = zip(self.grid.boundary, self.halos, strict=True)
        return boxes.shrink(self.box, 1, [(False, kind != "periodic" and not above) for kind, (_, above) in ends])

    @property
    def stepped_axes(self) -> list[int]:
        """Those on whose faces compact steps are stored."""
        return self.patch.cut_axes if self.scheme.exchanges > 1 and not self.scheme.stores_d else []

    def ghosts(self, shape: tuple[int, ...], has_ghosts: bool = True) -> tuple[int, int]:
        """The ghost planes and rows of a field of this shape."""
        depth = self.scheme.ghosts * has_ghosts
        return depth, depth if len(shape) == 3 and 1 in self.patch.cut_axes else 0

    def face_layers(self, side: int, step: int) -> range:
        """Among an axis's faces: the values that are sent on one side (step 0), or that came after some step."""
        values = self.scheme.face_values()
        first = (side * self.scheme.steps + step) * values
        return range(first, first + values)

    def coordinates(self, axis: int) -> np.ndarray:
        return self.grid.coordinates(axis, self.patch.box[axis])
