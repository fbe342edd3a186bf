"""Fixtures that all tests share, and the rules for which tests a run selects."""

import importlib.util
import os
import sys

import pytest
from hypothesis import settings
from hypothesis.internal.conjecture import providers
from support import STAND_IN, from_case, write_case
from support.outside_parts import registered
from turns import one_at_a_time

from dist2shoc.backends.cpu import compiler, kernels, tiles

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")
# It would also draw constants from whichever of our modules are loaded, and so vary with the order of the tests.
providers.is_local_module_file = lambda path: False
os.environ.setdefault("OMP_WAIT_POLICY", "passive")

CUDA = [pytest.param("emulated", marks=pytest.mark.emulated), pytest.param("cuda", marks=pytest.mark.gpu)]


@pytest.fixture(scope="session", autouse=True)
def compiled_once():
    """Test processes that want the same library take turns, so that all but one find it in the cache."""
    load = compiler.Compiler.load

    def in_turn(self, source):
        with one_at_a_time(self.cache_path(source).name):
            return load(self, source)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(compiler.Compiler, "load", in_turn)
        yield


@pytest.fixture
def stand_in(monkeypatch):
    """Put the stand-in where `import cupy` finds it, and return its state."""
    monkeypatch.syspath_prepend(STAND_IN)
    for name in ("cupy", "cupyx"):
        spec = importlib.util.spec_from_file_location(name, STAND_IN / f"{name}.py")
        monkeypatch.setitem(sys.modules, name, importlib.util.module_from_spec(spec))
        spec.loader.exec_module(sys.modules[name])
    return sys.modules["cupy"]._state


def _backend_name(request):
    if request.param == "emulated":
        request.getfixturevalue("stand_in")
        return "cuda"
    return request.param


@pytest.fixture(params=["numpy", "cpu", *CUDA])
def backend(request):
    """The name of each back end in turn."""
    return _backend_name(request)


@pytest.fixture(params=["cpu", *CUDA])
def compiled(request):
    """The name of each back end that compiles kernels."""
    return _backend_name(request)


@pytest.fixture(params=CUDA)
def cuda(request):
    """The name of the CUDA back end: first on the stand-in, then on a real GPU."""
    return _backend_name(request)


@pytest.fixture
def eager_wavefront(monkeypatch):
    """Lower the thresholds of temporal blocking, tiles and threads, so that a test's small grids use them."""
    for module, name, value in (
        (tiles, "MIN_POINTS", 0),
        (tiles, "MIN_EXTENT", 10),
        (tiles, "MIN_COLUMNS", 32),
        (tiles, "STRIP_COLUMNS", {2: 24, 3: 24}),
        (tiles, "private_cache_bytes", lambda: 0),
        (kernels, "THREAD_POINTS", 0),
    ):
        monkeypatch.setattr(module, name, value)


@pytest.fixture
def outside_parts():
    """Registers the time stepper, mean field, observable and check of support/outside_parts.py."""
    with registered():
        yield


@pytest.fixture
def here(tmp_path, monkeypatch):
    """An empty folder, which is the working directory during the test."""
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def run_3d(here):
    """The folder of a short 3-D run with one vortex line and three snapshots."""
    grid = "grid.shape=[13, 10, 8]", "grid.bounds=[[-6, 6], [-4, 5], [-3, 2]]"
    psi = "initial.psi=gaussian(x - 1, y, z / 2) * vortex(x - 0.5, y - 0.5)"
    from_case(write_case(here), *grid, psi, "time.end=0.5", backend="numpy").run(out="out")
    return here / "out"


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """pytest-mpi would skip the multi-rank tests without its flag, and run the others on every rank with it."""
    for item in items:
        if item.get_closest_marker("gpu") and item.get_closest_marker("cuda_library"):
            item.own_markers = [*(mark for mark in item.own_markers if mark.name != "gpu"), pytest.mark.gpu_math.mark]
    on_ranks = config.getoption("--with-mpi") or config.getoption("--only-mpi")
    config.hook.pytest_deselected(items=[item for item in items if bool(item.get_closest_marker("mpi")) != on_ranks])
    items[:] = [item for item in items if bool(item.get_closest_marker("mpi")) == on_ranks]


def pytest_sessionfinish(session):
    """Every test that is selected must run: a skip would let CI pass without it."""
    reporter = session.config.pluginmanager.get_plugin("terminalreporter")
    if reporter and reporter.stats.get("skipped"):
        reporter.write_line("a skipped test counts as a failure", red=True)
        session.exitstatus = 1
