"""Turns a noise job into the kernel of noise.h, and into the struct that it takes."""

import math
from collections.abc import Sequence

import numpy as np

from ...formulas.formula import VARIABLES
from ..domain import Domain
from ..layout import Field
from ..noise import Increment, Key, NoiseJob, NoiseKernel, wall_weights
from .formula_code import pointwise_function
from .items import ItemKernels
from .records import Lengths, fill, kernel_file

KERNEL, KERNEL_FILE = "add_noise", "compiled/noise.h"


def noise_source(kind: type[ItemKernels], domain: Domain, job: NoiseJob) -> tuple[str, np.ndarray]:
    """Return the source of a job's kernel, and the constants that it takes."""
    variances, last_axis = job.variances, VARIABLES[domain.grid.dim - 1]
    code, constants = pointwise_function(variances, domain.grid.dim)
    defines = {
        "LANES": kind.lanes(domain),
        "PARTS": domain.parts,
        "OPERANDS": len(variances.operands),
        "HARD_WALLS": job.has_hard_walls,
        "SAME_IN_ROW": not variances.operands and all(last_axis not in part.variables for part in variances.parts),
    }
    code = kernel_file("compiled/primitives.h") + code + kernel_file(KERNEL_FILE)
    return kind.source(domain, Lengths(components=domain.components), defines, code), constants


class CompiledNoise(NoiseKernel):
    """Does a noise job in a kernel of its own. All ranks must construct it together."""

    def __init__(self, kernels: ItemKernels, job: NoiseJob) -> None:
        super().__init__(kernels.domain, job)
        self._kernels, domain = kernels, kernels.domain
        source, constants = noise_source(type(kernels), domain, job)
        absent = 3 - domain.grid.dim  # axes, which come first
        size = [*[1] * absent, *domain.patch.shape]
        coordinates = [*[np.zeros(1)] * absent, *domain.all_coordinates]
        weights = [*[np.ones(1)] * absent, *map(np.sqrt, wall_weights(domain))]
        self._tables = [  # kept alive for the record, which points to them
            kernels.upload(np.pad(values, (0, kernels.batch))) for values in (*coordinates, *weights, constants)
        ]
        addresses = list(map(kernels.address, self._tables))
        self._record = fill(
            kernels.record("Noise", KERNEL_FILE, Lengths()),
            items=size[0] * size[1] * math.ceil(size[2] / kernels.run),
            run=kernels.run,
            size=size,
            first=[*[0] * absent, *(indices.start for indices in domain.patch.box)],
            middle_size=(1, *domain.grid.shape)[-2],
            coordinates=addresses[:3],
            weights=addresses[3:6],
            constants=addresses[6],
        )
        self._increment = self._record["increment"]
        self._launch = kernels.load(source, KERNEL)(KERNEL, self._record, math.prod(size))
        self._psi: Field | None = None

    def set_keys(self, keys: Sequence[Key]) -> None:
        kernels = self._kernels
        self._keys, self._fault = kernels.upload(keys, np.uint32), kernels.zeros(1, np.intc)
        fill(self._record, keys=kernels.address(self._keys), fault=kernels.address(self._fault))

    def add(self, psi: Field, increment: Increment) -> None:
        if psi is not self._psi:
            origin, strides, _ = self._kernels.part_views(psi)[0]
            fill(self._record, psi=origin, stride=strides[:2])
            self._psi = psi
        self._increment[...] = increment
        self._launch()

    def has_fault(self) -> bool:
        return bool(self._kernels.arrays.download(self._fault)[0])
