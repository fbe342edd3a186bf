"""How many threads a rank takes."""

from dist2shoc.parallel import resources
from dist2shoc.parallel.world import alone


def test_default_threads_stay_within_the_ranks_cores(monkeypatch):
    monkeypatch.setattr(resources, "allowed_cores", lambda: {0, 1, 2, 3})
    monkeypatch.setattr(resources, "_core_quota", lambda: 64)
    monkeypatch.delenv("SLURM_CPUS_PER_TASK", raising=False)
    for asked, expected in (("", 4), ("2", 2), ("16", 4)):
        monkeypatch.setenv("OMP_NUM_THREADS", asked)
        assert resources.default_threads(alone()) == expected
    monkeypatch.setattr(alone(), "on_this_host", lambda cores: [cores] * 3)
    assert resources.default_threads(alone()) == 1
