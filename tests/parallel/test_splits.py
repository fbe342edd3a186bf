"""How the grid is cut, and what makes results independent of it."""

import json
import math
import zlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import TESTS, command, finish, refusal, start, write_case

import dist2shoc as ds
from dist2shoc.discretization import boxes
from dist2shoc.discretization.schemes import Scheme
from dist2shoc.io.checksum import Checksum
from dist2shoc.parallel import exact_sums
from dist2shoc.parallel.patch import choose_split, parse_split, patch_of_rank
from dist2shoc.parallel.world import alone

CUBE = ["--set=grid.bounds=[[-6, 6], [-6, 6], [-6, 6]]", "--set=time.dt=1e-9"]


def grid_of(*shape, boundary="dirichlet"):
    return ds.Grid(shape, [(0, 1)] * len(shape), boundary)


@given(
    st.tuples(st.integers(1, 4), st.integers(1, 4)),
    st.integers(8, 11),
    st.sampled_from(["periodic", "msd"]),
    st.integers(1, 200),
)
def test_patches_tile_the_grid_know_their_neighbours_and_share_one_checksum(split, side, boundary, max_points):
    grid, total = grid_of(side, 9, 3, boundary=boundary), 0
    values, covered = np.random.default_rng(0).normal(size=grid.shape), np.zeros(grid.shape)
    patches = [patch_of_rank(grid, split, rank) for rank in range(math.prod(split))]
    for rank, patch in enumerate(patches):
        checksum = Checksum(grid.shape)
        for box in boxes.pieces(patch.box, max_points):
            covered[boxes.slices(box)] += 1
            checksum.add(box, values[boxes.slices(box)])
        total ^= checksum.total(alone())
        for axis, (_, above) in enumerate(patch.neighbours):
            if above is not None:
                assert patches[above].box[axis].start == patch.box[axis].stop % grid.shape[axis]
                assert patches[above].neighbours[axis][0] == rank
    assert (covered == 1).all() and total == zlib.crc32(values)


@pytest.mark.parametrize(
    ("shape", "ranks", "requested", "split"),
    [
        ((24, 24, 24), 4, "auto", (4, 1)),
        ((512, 512, 512), 8, "auto", (8, 1)),
        ((512, 512, 512), 64, "auto", (8, 8)),
        ((512, 512, 512), 64, None, (64, 1)),
        ((8, 1024, 1024), 2, "auto", (1, 2)),
        ((256, 256, 256), 4096, None, (64, 64)),
        ((4096, 4096), 64, "auto", (64, 1)),
        ((64, 64, 64), 6, "pencils", (3, 2)),
        ((64, 64, 64), 6, "2x3", (2, 3)),
    ],
)
def test_slabs_stay_unless_pencils_are_clearly_better(shape, ranks, requested, split):
    assert choose_split(grid_of(*shape), ranks, parse_split(requested)) == split


@pytest.mark.parametrize(
    ("shape", "ranks", "requested", "cause"),
    [
        ((9, 9, 9), 4, "2,3", "needs 6 ranks, and there are 4"),
        ((9, 9), 4, (2, 2), "only a 3-D grid"),
        ((9, 9, 9), 5, (1, 5), "too many for 9 rows along y"),
        ((9, 9, 9), 7, "auto", "Nor do pencils fit"),
        ((9, 9, 9), 4, "2,2,1", "as in 4,2"),
    ],
)
def test_a_split_that_cannot_be_is_refused(shape, ranks, requested, cause):
    with pytest.raises(ds.InputError, match=cause):
        choose_split(grid_of(*shape), ranks, parse_split(requested))


@given(st.lists(st.floats(-1e300, 1e300) | st.floats(-1, 1), min_size=1, max_size=30))
def test_sums_are_exact(terms):
    assert exact_sums.to_floats(exact_sums.limbs_of(np.array([terms, terms[::-1]]))) == [math.fsum(terms)] * 2
    assert exact_sums.to_floats(exact_sums.limbs_of(np.array([[*terms, math.nan]]))) == [math.inf]


@pytest.mark.slow
def test_check_plans_thousands_of_ranks(here):
    def plan(side, *flags):
        return command(
            "check", write_case(here), f"--set=grid.shape={[side] * 3}", *CUBE, "--ranks=4096", *flags
        ).stdout

    assert "pencils    64 x 64, of 4 planes by 4 rows" in plan(256)
    report = json.loads(plan(8192, "--json", "--backend=cuda"))
    assert (report["split"], report["halo_messages_per_step"]) == ([64, 64], 32)
    assert report["halo_bytes_per_step"] == 32 * 128 * 8192 * 16
    assert "needs 4 ranks" in refusal("check", here / "case.toml", "--split=2,2")


EVERY_SPLIT = """
from mpi4py import MPI
from support import *

ranks = MPI.COMM_WORLD.size
for name in ("numpy", "cpu"):
    for boundary in BOUNDARIES:
        alone = few_steps(rough((13, 12, 5), boundary, backend=name, comm=MPI.COMM_SELF), 1).psi
        for rows in [count for count in range(1, ranks + 1) if ranks % count == 0]:
            shared = few_steps(rough((13, 12, 5), boundary, backend=name, split=(ranks // rows, rows)), 1)
            assert_same_bits(shared.psi, alone[shared.region])
"""


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [5, 6])
def test_every_split_of_more_ranks_gives_the_same_bits(ranks):
    assert finish(start("-c", EVERY_SPLIT, ranks=ranks, env={"PYTHONPATH": str(TESTS)})).returncode == 0


def test_auto_gives_fourier_transforms_slabs_where_they_fit():
    grid, split_step = grid_of(512, 512, 512), Scheme.named("split-step")
    assert choose_split(grid, 64, "auto") == (8, 8)
    assert choose_split(grid, 64, "auto", split_step) == choose_split(grid, 64, "auto", has_mean_field=True) == (64, 1)
    assert choose_split(grid, 1024, "auto", split_step) == choose_split(grid, 1024, "pencils", split_step) == (32, 32)
