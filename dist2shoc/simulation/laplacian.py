"""The Laplacian alone, for use in other equations."""

import functools
from typing import Any

import numpy as np

from ..backends.choice import Machine
from ..backends.domain import Domain
from ..backends.kernels import Launch, Operands, Stage
from ..backends.tabulation import tabulated
from ..case.case import Equation, Solver
from ..case.grid import Grid
from ..case.sources import FormulaSource, Sources
from ..discretization import boxes
from ..discretization.schemes import STENCILS
from ..errors import InputError
from ..parallel.world import alone, world_of
from ..physics.compact import compact_stages, in_order
from ..physics.workspace import Workspace


class Laplacian:
    """laplacian(u) for this rank's part u: a NumPy or CuPy array, real or complex. The result is of the same kind.

    On dirichlet and laplacian-zero walls the Laplacian is taken to be 0. With `distributed=False`
    each process has the whole grid and MPI is not started.
    """

    def __init__(
        self,
        grid: Grid,
        *,
        scheme: str = "2shoc",
        order: int = 4,
        backend: str = "auto",
        threads: int | None = None,
        halo: str = "auto",
        split: Any = None,
        distributed: bool = True,
        comm: Any = None,
    ) -> None:
        self.grid = grid
        self._solver = Solver(scheme, order=order)
        if self._solver.laplacian.is_spectral:
            raise InputError(f"split-step has no stencil. Choose from: {', '.join(STENCILS)}.", "scheme")
        self._machine = Machine(backend, threads, halo, split)
        self._world = world_of(comm) if distributed else alone()
        self._patch = self._machine.patch_for(self._world, grid, self._solver)
        self._prepared: dict[tuple[bool, str], tuple[Workspace, object, list[Launch]]] = {}

    @property
    def planes(self) -> range:
        """The global x indices of this rank's part."""
        return self._patch.box[0]

    @property
    def region(self) -> tuple[slice, ...]:
        """Selects this rank's part from an array of the grid's shape."""
        return boxes.slices(self._patch.box)

    @property
    def coordinates(self) -> tuple[np.ndarray, ...]:
        return self.grid.mesh(self._patch.box)

    def __call__(self, u: Any) -> Any:
        on_device = hasattr(u, "__cuda_array_interface__")
        u = u if on_device else np.asarray(u)
        with self._world.fail_together():
            if tuple(u.shape) != self._patch.shape:
                raise InputError(
                    f"the array has the shape {tuple(u.shape)}, but this rank's part is {self._patch.shape}"
                )
            if self._machine.backend != "auto" and on_device != (self._machine.backend == "cuda"):
                raise InputError(f"the {self._machine.backend} back end does not take {type(u).__module__} arrays")
        key = (on_device, "single" if u.dtype in (np.float32, np.complex64) else "double")
        if key not in self._prepared:
            self._prepared[key] = self._prepare(*key)
        space, _, launches = self._prepared[key]
        space.backend.assign(space.psi, u)
        for launch in launches:
            launch()
        space.backend.synchronize()
        result = space.backend.export(space.stages[0])
        return result * -1j if u.dtype.kind == "c" else result.imag.copy()

    def _prepare(self, on_device: bool, precision: str) -> tuple[Workspace, object, list[Launch]]:
        """An RK stage of the free equation, from zero and with weight 1, gives i Lap u."""
        domain = Domain(self.grid, self._patch, self._solver.model_copy(update={"precision": precision}))
        if on_device:
            space = Workspace(self._machine.device_backend(self._world, domain))
        else:
            space = Workspace(self._machine.host_backend(self._world, domain))
        no_potential = tabulated(Sources([FormulaSource(self.grid, "potential", [])]), None, None)
        kernels, operands = space.backend.kernels(Equation(), no_potential), Operands(space.psi, space.d)
        stage = functools.partial(kernels.stage, Stage(operands, space.stages[1], space.stages[0], 1.0))
        launches = list(in_order(space, compact_stages(space, kernels, operands, stage, [domain.box])))
        space.backend.synchronize()
        return space, kernels, launches
