"""One rank's part of the discrete problem, which is all that a back end needs to lay out its fields."""

from dataclasses import dataclass, replace

import numpy as np

from ..case.grid import Grid
from ..case.solver import Solver
from ..discretization import boxes
from ..discretization.boxes import Box
from ..discretization.schemes import Scheme
from ..parallel.patch import Patch


@dataclass(frozen=True)
class Domain:
    """A rank's patch of the grid, with the scheme, the precision and what the time stepper needs (by default, RK4)."""

    grid: Grid
    patch: Patch
    solver: Solver
    components: int = 1
    has_mean_field: bool = False  # whether a convolution of the density adds to V, as one more table
    step_kernels: tuple[str, ...] = ("stage",)  # those that a time step launches: "stage", "leapfrog" or "local_step"
    work_fields: int = 3  # fields of psi's size, beside psi
    time_levels: int = 3  # the times within a step at which V is needed
    fused_stages: int = 4  # of a step, if no other work comes between them, so that one pass may take them all; or 0

    def with_step(self, kernels: tuple[str, ...], fused_stages: int) -> "Domain":
        """Return the same problem with another kind of time step."""
        # A mean field needs all of one stage before any of the next.
        return replace(self, step_kernels=kernels, fused_stages=0 if self.has_mean_field else fused_stages)

    @property
    def without_step(self) -> "Domain":
        """The same problem for the kernels that every time stepper shares: reductions and operations on fields."""
        return self.with_step((), 0)

    @property
    def is_leapfrog(self) -> bool:
        """Whether the stages are leapfrog's. Its Laplacian is 0 on a wall, so that it depends on one part of psi."""
        return "leapfrog" in self.step_kernels

    @property
    def parts(self) -> int:
        """The number of reals in the state at one point."""
        return 2 * self.components

    @property
    def point_bytes(self) -> int:
        """The size of the state at one point."""
        return self.parts * self.real.itemsize

    @property
    def scheme(self) -> Scheme:
        """The scheme for the Laplacian."""
        return self.solver.laplacian

    @property
    def real(self) -> np.dtype:
        """The type of a real number in the run's precision."""
        return np.dtype(np.float32 if self.solver.precision == "single" else np.float64)

    @property
    def complex(self) -> np.dtype:
        """The type of a complex number in the run's precision."""
        return np.result_type(self.real, np.complex64)

    @property
    def box(self) -> Box:
        """The whole patch, in local indices, which begin at 0."""
        return boxes.from_shape(self.patch.shape)

    @property
    def halos(self) -> tuple[tuple[bool, bool], ...]:
        """For each axis, whether another rank lies below, and whether one lies above."""
        return tuple((below is not None, above is not None) for below, above in self.patch.neighbours)

    @property
    def cells(self) -> Box:
        """The grid cells that belong to this rank, each given by the local index of its lowest corner."""
        ends = zip(self.grid.boundary, self.halos, strict=True)
        return boxes.shrink(self.box, 1, [(False, kind != "periodic" and not above) for kind, (_, above) in ends])

    @property
    def stepped_axes(self) -> list[int]:
        """The cut axes on whose faces the results of compact steps are stored, to be sent to the neighbours."""
        return self.patch.cut_axes if self.scheme.exchanges > 1 and not self.scheme.stores_d else []

    @property
    def exchanged_layers(self) -> int:
        """The layers in all halo exchanges across one face. Each exchange that needs buffers has its own."""
        # Those of psi and of each work field, and the ghosts that the checks, the vortex finder and diff() read.
        return (1 + self.work_fields) * self.scheme.steps + 3 + self.scheme.ghosts

    def ghosts(self, shape: tuple[int, ...], has_ghosts: bool = True) -> tuple[int, int]:
        """Return how many ghost planes (along x) and ghost rows (along y) a field of this shape has on each side."""
        depth = self.scheme.ghosts if has_ghosts else 0
        return depth, depth if len(shape) == 3 and 1 in self.patch.cut_axes else 0

    def face_layers(self, side: int, step: int) -> range:
        """Return the layers of an axis's face buffer that hold one side's values.

        Those of step 0 are to be sent. Those of a later step were received after that compact step.
        """
        values = self.scheme.face_values()
        first = (side * self.scheme.steps + step) * values
        return range(first, first + values)

    @property
    def all_coordinates(self) -> list[np.ndarray]:
        """The positions of the patch's points, for each axis."""
        return list(map(self.coordinates, range(self.grid.dim)))

    def coordinates(self, axis: int) -> np.ndarray:
        """Return the positions of the patch's points along one axis."""
        return self.grid.coordinates(axis, self.patch.box[axis])
