"""Leapfrog gives the bits of one rank on slabs and pencils, and on CUDA by both halo routes."""

import pytest
from support import LEAPFROG_PROBLEMS, assert_independent_of_split, for_leapfrog, slabs, slow_but

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize("backend", ["numpy", "cpu"])
@pytest.mark.parametrize("name", slow_but(LEAPFROG_PROBLEMS, "driven", "spinor"))
def test_slabs(on, name, backend):
    assert_independent_of_split(on, slabs(2, 3), name, (11, 35), build=for_leapfrog, backend=backend)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "order"), [("driven", 8), ("walled", 6)])
def test_pencils(on, name, order):
    assert_independent_of_split(on, [(2, 2)], name, (11, 10, 13), build=for_leapfrog, order=order)


def test_one_pass_beside_halos(on, eager_wavefront):
    assert_independent_of_split(on, slabs(2), "driven", (45, 70), build=for_leapfrog)


def test_default_step(on):
    def run(simulation):
        return simulation.run(0.1)

    assert_independent_of_split(on, slabs(3), "driven", (11, 35), build=for_leapfrog, work=run)


@pytest.mark.slow
def test_cuda(on, halo):
    assert_independent_of_split(on, slabs(2, 3), "driven", (11, 35), build=for_leapfrog, backend="cuda", halo=halo)
