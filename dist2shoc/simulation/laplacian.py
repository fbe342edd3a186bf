"""The Laplacian alone, for use in other equations."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..backends.choice import Machine
from ..backends.domain import Domain
from ..backends.kernels import Kernels, Launch, Operands, Stage
from ..backends.tabulation import tabulated
from ..case.case import Equation, Solver
from ..case.grid import Grid
from ..case.sources import FormulaSource, Sources
from ..discretization import boxes
from ..errors import InputError
from ..parallel.patch import parse_split
from ..parallel.world import alone, world_of
from ..physics.compact import with_halos
from ..physics.workspace import Workspace


class _Operator(NamedTuple):
    """The launches that leave i Lap psi in a workspace's first work field, and the kernels that they need alive."""

    workspace: Workspace
    kernels: Kernels
    launches: list[Launch]


class Laplacian:
    """A finite-difference Laplacian, which is called with this rank's part of an array.

    On dirichlet and laplacian-zero walls the Laplacian is taken to be 0. Under MPI every rank must make the same calls.

    Parameters
    ----------
    grid : Grid
        The points, their spacing and the boundaries.
    scheme : str, default "2shoc"
        "2shoc", "2shoc-single", "2shoc-multi", "wide" or "cd".
    order : int, default 4
        4, 6 or 8, for "2shoc" and "wide".
    backend, threads, halo, split, comm
        As for `Simulation`. With backend "auto", the work is done where the array lies.
    distributed : bool, default True
        If False, each process has the whole grid, and MPI is not started.

    Attributes
    ----------
    grid : Grid
        As given.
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
        split: str | Sequence[int] | None = None,
        distributed: bool = True,
        comm: Any = None,
    ) -> None:
        self.grid = grid
        self._solver = Solver(scheme, order=order)
        self._solver.laplacian.require_stencil()
        self._machine = Machine(backend, threads, halo, parse_split(split))
        self._world = world_of(comm) if distributed else alone()
        self._patch = self._machine.patch_for(self._world, grid, self._solver)
        self._operators: dict[tuple[bool, str], _Operator] = {}

    @property
    def planes(self) -> range:
        """The global x indices of this rank's part."""
        return self._patch.box[0]

    @property
    def region(self) -> tuple[slice, ...]:
        """The slices that select this rank's part from an array of the grid's shape."""
        return boxes.slices(self._patch.box)

    @property
    def coordinates(self) -> tuple[np.ndarray, ...]:
        """x, y and z of this rank's part, as far as the grid has them, shaped to broadcast against each other."""
        return self.grid.mesh(self._patch.box)

    def __call__(self, u: Any) -> Any:
        """Return the Laplacian of an array.

        Parameters
        ----------
        u : numpy.ndarray or cupy.ndarray
            This rank's part, indexed (x, y, z): real or complex, in single or double precision.

        Returns
        -------
        numpy.ndarray or cupy.ndarray
            A new array of the same shape and kind, in u's unit per length squared.
        """
        on_device = hasattr(u, "__cuda_array_interface__")
        if not on_device:
            u = np.asarray(u)
        with self._world.fail_together():
            if tuple(u.shape) != self._patch.shape:
                raise InputError(
                    f"the array has the shape {tuple(u.shape)}, but this rank's part is {self._patch.shape}"
                )
            if self._machine.backend != "auto" and on_device != (self._machine.backend == "cuda"):
                raise InputError(f"the {self._machine.backend} back end does not take {type(u).__module__} arrays")
        key = (on_device, "single" if u.dtype in (np.float32, np.complex64) else "double")
        if key not in self._operators:
            self._operators[key] = self._prepare(*key)
        workspace, _, launches = self._operators[key]
        workspace.backend.assign(workspace.psi, u)
        for launch in launches:
            launch()
        workspace.backend.synchronize()
        result = workspace.backend.export(workspace.work[0])
        return result * -1j if u.dtype.kind == "c" else result.imag.copy()

    def _prepare(self, on_device: bool, precision: str) -> _Operator:
        """Return a Runge-Kutta stage of the free equation, which from zero and with weight 1 gives i Lap u."""
        domain = Domain(self.grid, self._patch, self._solver.model_copy(update={"precision": precision}))
        make_backend = self._machine.device_backend if on_device else self._machine.host_backend
        workspace = Workspace(make_backend(self._world, domain))
        no_potential = tabulated(Sources([FormulaSource(self.grid, "potential", [])]), None, None)
        kernels = workspace.backend.kernels(domain, Equation(), no_potential)
        result, zero, _ = workspace.work
        stage = Stage(Operands(workspace.psi, workspace.d), start=zero, out=result, weight=1.0)
        launches = with_halos(workspace, kernels, stage.operands, functools.partial(kernels.stage, stage), [domain.box])
        workspace.backend.synchronize()
        return _Operator(workspace, kernels, launches)
