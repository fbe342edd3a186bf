"""Finds vortices with the kernels of vortices.h and clusters.h."""

import math
from typing import Any

import numpy as np

from ...discretization import boxes
from .. import vortices
from ..domain import Domain
from ..layout import Field
from ..vortices import Clusters, VortexFinder, Vortices
from .items import ItemKernels
from .records import Lengths, fill, kernel_file

SEARCH_FILE, CLUSTER_FILE = "compiled/vortices.h", "compiled/clusters.h"
RUN = 1024  # cells in one item: the host adds up a few numbers for each


def vortex_source(kind: type[ItemKernels], domain: Domain) -> str:
    """Return the source of the kernels that find vortices."""
    names = ("ZERO_FRACTION", "CORE_AMPLITUDE", "NEWTON_ITERATIONS", "MERGE_DISTANCE")
    numbers = {name: getattr(vortices, name) for name in names} | {
        "ANGLE_TOLERANCE": math.pi * vortices.PHASE_TOLERANCE
    }
    code = "".join(f"#define {name} {value!r}\n" for name, value in numbers.items())
    code += kernel_file(SEARCH_FILE) + (kernel_file(CLUSTER_FILE) if domain.grid.dim == 2 else "")
    return kind.source(domain, Lengths(), {}, code)


class CompiledVortexFinder(VortexFinder):
    """Counts the vortices in each run of cells, and lists them in a second pass if that is needed."""

    def __init__(self, kernels: ItemKernels) -> None:
        super().__init__(kernels.domain)
        self._kernels = kernels
        self._module = kernels.load(vortex_source(type(kernels), self.domain), "find_vortices")
        self._cells = boxes.shape_of(self.domain.cells)
        self._runs_per_row = math.ceil(self._cells[-1] / RUN)
        self._items = math.prod(self._cells[:-1]) * self._runs_per_row

    def _search(self, psi: Field, floor: float, starts: Any, **lists: Any) -> Any:
        """Run the search, which adds each item's counts to `starts`. Return the length that each item found."""
        kernels, domain = self._kernels, self.domain
        (origin, strides, lane_bits), _ = kernels.part_views(psi)
        offsets = []
        for axis, stride in enumerate(strides[-domain.grid.dim :]):
            indices = self.stored_indices(axis, np.arange(-1, domain.patch.shape[axis] + vortices.REACH))
            packs, lanes = np.divmod(indices, 1 << lane_bits if axis == domain.grid.dim - 1 else 1)
            offsets.append(kernels.upload(packs * stride + lanes, np.int64))
        lengths = kernels.zeros(self._items)
        record = fill(
            kernels.record("VortexSearch", SEARCH_FILE, Lengths()),
            items=self._items,
            run=RUN,
            cells=list(self._cells),
            first=domain.patch.first_index.tolist(),
            psi=origin,
            to_imaginary=1 << lane_bits,
            offsets=list(map(kernels.address, offsets)),
            ends_grid=[cells < points for cells, points in zip(self._cells, domain.patch.shape, strict=True)],
            spacing=list(domain.grid.spacing),
            floor=floor,
            **{name: kernels.address(array) for name, array in {"counts": starts, "lengths": lengths, **lists}.items()},
        )
        self._module("find_vortices", record, math.prod(self._cells))()
        return kernels.arrays.download(lengths)

    def _listed(self, psi: Field, floor: float) -> tuple[np.ndarray, Any, Any, np.ndarray]:
        """Return where each item's crossings begin, the lists of crossings and of segments, and the lengths."""
        kernels = self._kernels
        counts = kernels.zeros((self._items, 2), np.int64)
        lengths = self._search(psi, floor, counts)
        starts = np.cumsum(np.vstack([[0, 0], kernels.arrays.download(counts)]), axis=0)
        crossing_count, segment_count = starts[-1].tolist()
        crossings, segments = (
            kernels.zeros((crossing_count, self.domain.grid.dim + 1)),
            kernels.zeros((segment_count, 2, 3)),
        )
        if crossing_count or segment_count:
            self._search(psi, floor, kernels.upload(starts.copy(), np.int64), crossings=crossings, segments=segments)
        return starts[:, 0], crossings, segments, lengths

    def find(self, psi: Field, floor: float) -> Vortices:
        grid, download = self.domain.grid, self._kernels.arrays.download
        _, crossings, segments, lengths = self._listed(psi, floor)
        *indices, charges = download(crossings).T
        positions = np.stack(grid.positions(np.transpose(indices)), axis=1)
        if grid.dim == 2:
            return Vortices(positions, charges.astype(int))
        ends = np.stack(grid.positions(download(segments).reshape(-1, 3)), axis=1)
        return Vortices(positions, charges.astype(int), math.fsum(lengths), ends.reshape(-1, 2, 3))

    def lengths(self, psi: Field, floor: float) -> np.ndarray:
        return self._search(psi, floor, self._kernels.zeros((self._items, 2), np.int64))

    def clusters(self, psi: Field, floor: float) -> Clusters:
        kernels, download = self._kernels, self._kernels.arrays.download
        starts, crossings, _, _ = self._listed(psi, floor)
        row_starts, count = starts[:: self._runs_per_row], int(starts[-1])
        if not count:
            return Clusters(0, 0, np.zeros((0, 2)), np.zeros(0, int), np.zeros(0, int))
        to_parent, roots, net_charges = (kernels.zeros(count, np.intc) for _ in range(3))
        arrays = {"crossings": crossings, "row_starts": kernels.upload(row_starts, np.int64)}
        arrays |= {"to_parent": to_parent, "roots": roots, "net_charges": net_charges}
        record = kernels.record("Clustering", CLUSTER_FILE, Lengths())
        fill(record, items=count, rows=self._cells[0], first_row=self.domain.patch.box[0].start)
        fill(record, **{name: kernels.address(array) for name, array in arrays.items()})
        for kernel in ("link_vortices", "add_up_charges"):
            self._module(kernel, record, count)()
        # The vortices in the outermost rows may be adjacent to another rank's.
        depth = min(math.ceil(vortices.MERGE_DISTANCE), self._cells[0]) if self.domain.patch.cut_axes else 0
        outer_numbers = np.union1d(np.arange(row_starts[depth]), np.arange(row_starts[-1 - depth], count)).astype(
            np.int64
        )
        with kernels.arrays as xp:
            outer = xp.asarray(outer_numbers)
            labels = roots.take(outer)
            charges = download(net_charges.take(labels))
            charged, total = (int(download(values.sum())) for values in (net_charges != 0, net_charges))
            return Clusters(charged, total, download(crossings.take(outer, axis=0))[:, :2], download(labels), charges)
