"""Parts from outside the package run on two ranks, and resume there, with the bits of an unbroken run on one."""

import os
import signal

import pytest
from support import CASE, assert_same_results, from_case, rows_of

import dist2shoc as ds

pytestmark = [pytest.mark.mpi, pytest.mark.usefixtures("outside_parts")]

# The step is left to the controller, and follows V(t).
WITH_PARTS = CASE.replace("dt = 0.01\n", "") + '[screened]\ndepth = 0.2\n\n[solver]\nintegrator = "heun3"\n'
RELEASED = "equation.potential=(x^2 + y^2) / 2 * exp(-9 * t)"


def stop(simulation):
    if 0.25 < simulation.time < 0.35:
        os.kill(os.getpid(), signal.SIGUSR1)


@pytest.mark.parametrize("backend", ["numpy", "cpu"])
def test_parts_run_and_resume_on_two_ranks(on, mpi_tmp_path, caplog, backend):
    case, unbroken, resumed = (mpi_tmp_path / name for name in ("case.toml", "unbroken", "resumed"))
    for comm in on(1):
        case.write_text(WITH_PARTS)
        from_case(case, RELEASED, backend=backend, comm=comm).run(out=unbroken)
    for comm in on(2):
        caplog.clear()
        with pytest.raises(ds.Stopped):
            from_case(case, RELEASED, backend=backend, comm=comm).run(out=resumed, callbacks=stop)
        from_case(case, RELEASED, backend=backend, comm=comm).run(out=resumed, resume=True)
        assert ("the cloud has spread" in caplog.text) == (comm.rank == 0)
    for _ in on(1):
        assert {"screened", "density_squared"} < set(rows_of(resumed)[0])
        assert_same_results(resumed, unbroken)


def test_a_mean_field_in_one_dimension_is_refused_on_two_ranks(on, mpi_tmp_path):
    line = ["grid.shape=[64]", "grid.bounds=[[-6, 6]]", "equation.potential=0", "initial.psi=gaussian(x)"]
    for _ in on(1):
        (mpi_tmp_path / "case.toml").write_text(WITH_PARTS)
    for comm in on(2):
        with pytest.raises(ds.InputError, match=r"screened: .* in 1-D its limit is 1 rank"):
            from_case(mpi_tmp_path / "case.toml", *line, comm=comm)
