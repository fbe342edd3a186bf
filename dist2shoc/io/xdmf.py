"""Exports states as an XDMF time series for ParaView, which cannot read complex data and wants z to vary slowest."""

import xml.etree.ElementTree as xml
from collections.abc import Callable, Sequence
from pathlib import Path

import h5py
import numpy as np

from ..case.grid import AXES, chunks
from . import disk
from .run_folder import position_text
from .state_file import StateFile

FIELDS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "density": lambda psi: abs(psi) ** 2,
    "phase": np.angle,
    "real": np.real,
    "imag": np.imag,
}
BLOCK_POINTS = 1 << 22  # converted at a time
MAX_CHUNK_WIDTH = 64  # points of an HDF5 chunk along y and z


def export(states: Sequence[Path], folder: Path) -> Path:
    """Write the real-valued FIELDS of each state, and an XDMF index of them, to a folder. Return the index's path."""
    root = xml.Element("Xdmf", Version="2.0")
    domain = xml.SubElement(root, "Domain")
    series = xml.SubElement(domain, "Grid", Name="psi", GridType="Collection", CollectionType="Temporal")
    with disk.writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        for path in states:
            with StateFile(path) as state:
                name = f"fields_{position_text(state.header.step, state.header.restart.get('step_fraction', 0))}.h5"
                shape = _write_fields(state, folder / name)
                names = [_dataset_name(field, reader) for reader in state.component_readers() for field in FIELDS]
                series.append(_grid_element(name, shape, state.header.time, names))
    xml.indent(root)
    index = folder / "psi.xdmf"
    disk.replace_text(index, '<?xml version="1.0"?>\n' + xml.tostring(root, encoding="unicode") + "\n")
    return index


def _dataset_name(field: str, state: StateFile) -> str:
    return f"{field}_{state.name}" if state.name else field


def _write_fields(state: StateFile, path: Path) -> tuple[int, ...]:
    """Write each component's FIELDS to an HDF5 file in single precision. Return their shape, (z, y, x)."""
    grid = state.grid
    padding = (1,) * (3 - grid.dim)
    shape = (grid.shape + padding)[::-1]
    blocks = list(chunks(range(grid.shape[0]), grid.shape, BLOCK_POINTS))
    with h5py.File(path, "w", locking=False) as file:
        for axis, name in enumerate(AXES):
            file[name] = grid.coordinates(axis) if axis < grid.dim else np.zeros(1)
        # Chunks as thick as a block, or each block would be scattered over the whole file.
        chunk = None
        if len(blocks) > 1:
            chunk = (min(shape[0], MAX_CHUNK_WIDTH), min(shape[1], MAX_CHUNK_WIDTH), len(blocks[0]))
        for reader in state.component_readers():
            datasets = {
                name: file.create_dataset(_dataset_name(name, reader), shape, "f4", chunks=chunk) for name in FIELDS
            }
            for planes in blocks:
                psi = reader.read(planes)
                for name, compute in FIELDS.items():
                    datasets[name][:, :, planes.start : planes.stop] = compute(psi).reshape(psi.shape + padding).T
    return shape


def _grid_element(file: str, shape: tuple[int, ...], time: float, fields: Sequence[str]) -> xml.Element:
    """Return the XDMF element that describes the fields of one time, which lie in the HDF5 file named `file`."""

    def add_data_item(parent: xml.Element, dataset: str, size: str, precision: int) -> None:
        attributes = {"Dimensions": size, "NumberType": "Float", "Precision": str(precision), "Format": "HDF"}
        xml.SubElement(parent, "DataItem", attributes).text = f"{file}:/{dataset}"

    grid = xml.Element("Grid", Name="psi", GridType="Uniform")
    size = " ".join(map(str, shape))
    xml.SubElement(grid, "Time", Value=repr(time))
    # Explicit axes: readers disagree on the order of an origin and spacing.
    xml.SubElement(grid, "Topology", TopologyType="3DRectMesh", Dimensions=size)
    geometry = xml.SubElement(grid, "Geometry", GeometryType="VXVYVZ")
    for name, points in zip(AXES, reversed(shape), strict=True):
        add_data_item(geometry, name, str(points), 8)
    for name in fields:
        add_data_item(
            xml.SubElement(grid, "Attribute", Name=name, AttributeType="Scalar", Center="Node"), name, size, 4
        )
    return grid
