"""The export for ParaView, read back by VTK."""

import h5py
import pytest
from support import assert_close, command, from_case

from dist2shoc.io import xdmf
from dist2shoc.io.saved_states import verified_states


def assert_vtk_reads(index, folder):
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkCommonExecutionModel import vtkStreamingDemandDrivenPipeline
    from vtkmodules.vtkIOXdmf2 import vtkXdmfReader

    reader = vtkXdmfReader()
    reader.SetFileName(str(index))
    reader.UpdateInformation()
    times = reader.GetOutputInformation(0).Get(vtkStreamingDemandDrivenPipeline.TIME_STEPS())
    assert times == pytest.approx([0, 0.25, 0.5])
    for time, path in zip(times, verified_states(folder), strict=True):
        reader.UpdateTimeStep(time)
        grid = reader.GetOutputDataObject(0)
        with h5py.File(path) as file:
            psi, corner = file["psi"][...], [file[name][-1] for name in "xyz" if name in file]
        assert grid.GetPoint(grid.GetNumberOfPoints() - 1)[: psi.ndim] == pytest.approx(corner)
        for name, expected in (("density", abs(psi) ** 2), ("imag", psi.imag)):
            assert_close(vtk_to_numpy(grid.GetPointData().GetArray(name)), expected.ravel(order="F"), 1e-6)


@pytest.mark.slow
def test_vtk_reads_the_export_as_a_time_series(run_3d, here, monkeypatch):
    monkeypatch.setattr(xdmf, "BLOCK_POINTS", 300)
    assert_vtk_reads(xdmf.export(verified_states(run_3d), here / "a <&> b"), run_3d)
    from_case(here / "case.toml", "time.end=0.5").run(out="flat")
    assert_vtk_reads(command("export", "flat").stdout.strip(), here / "flat")
