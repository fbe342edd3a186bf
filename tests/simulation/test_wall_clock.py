"""The limit on a run's wall time."""

from dist2shoc.parallel.world import alone
from dist2shoc.simulation.wall_clock import WallClock, parse_walltime


def test_wall_times():
    assert [parse_walltime(text) for text in ("01:02:03", "2-00:00:01", "90:00")] == [3723, 172801, 5400]


def test_large_run_is_not_stopped_by_the_guess_at_its_checkpoint_time():
    assert not WallClock(alone(), walltime=1800, checkpoint_minutes=30, state_bytes=10**12).decide(1).stop
