"""What only the cpu back end has: the wavefront, threads, vector targets and the compile cache."""

import re
import shutil
import subprocess
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from support import (
    BOUNDARIES,
    CASE,
    MIXED,
    SHAPES,
    assert_close,
    assert_same_bits,
    assert_wavefront_changes_no_bit,
    command,
    few_steps,
    refusal,
    rough,
    simulate,
    slow_but,
    write_case,
)

import dist2shoc as ds
from dist2shoc.backends import cache, tuning
from dist2shoc.backends.cpu import compiler, kernels, tiles
from dist2shoc.backends.cpu.source import kernel_sources
from dist2shoc.parallel.world import alone

boundaries = st.lists(st.sampled_from(BOUNDARIES), min_size=3, max_size=3)


@pytest.mark.parametrize("scheme", slow_but(["2shoc", "wide", "cd"], "2shoc"))
@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=70)
@given(
    shape=st.tuples(st.integers(40, 70), st.integers(3, 70), st.integers(3, 12) | st.integers(60, 110)),
    dim=st.sampled_from([2, 3]),
    boundary=boundaries,
    threads=st.integers(1, 3),
)
def test_wavefront_and_threads_change_no_bit(eager_wavefront, monkeypatch, shape, dim, boundary, threads, scheme):
    assert_wavefront_changes_no_bit(monkeypatch, shape[:dim], boundary, threads, scheme=scheme)


@pytest.mark.parametrize("options", [{"everything": True}, {"precision": "single"}], ids=str)
@pytest.mark.slow
def test_wavefront_with_all_terms_and_padded_rows(eager_wavefront, monkeypatch, options):
    assert_wavefront_changes_no_bit(monkeypatch, (43, 28, 197), MIXED, 2, **options)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(41, 101), (23, 27, 70)], ids=str)
@pytest.mark.parametrize("stored", [" + sin(x * y * t)", " + cos(x * y)"])
def test_strips_reach_round_periodic_rows(eager_wavefront, monkeypatch, shape, stored):
    """With every kind of table, and in 2-D the coordinate that rotation needs."""
    last = "xyz"[len(shape) - 1]
    equation = ds.Equation(s=-1, rotation=0.1, potential=f"x * cos({last} + t)" + stored.replace("y", last))
    problem = ds.Grid(shape, [(0, points / 2) for points in shape], "periodic"), equation, f"noise(x, y, {last})"
    in_strips = few_steps(simulate(*problem))
    assert f"{shape[-1]} columns" not in in_strips._problem.stepper.tuning
    monkeypatch.setattr(tiles, "MIN_POINTS", 10**9)
    assert_same_bits(in_strips.psi, few_steps(simulate(*problem)).psi)


def test_tuning_changes_no_bit_is_cached_and_is_logged(eager_wavefront, monkeypatch, tmp_path, capsys):
    untuned = few_steps(rough((41, 40, 200), MIXED))
    monkeypatch.setattr(kernels, "TUNED_POINTS", 0)
    monkeypatch.setattr(tuning, "cache_folder", lambda: tmp_path)
    for logged in ("timed now", "from the cache", "timed now"):
        assert_same_bits(few_steps(rough((41, 40, 200), MIXED, progress="lines")).psi, untuned.psi)
        assert re.search(
            rf"tiles of \d+ rows by \d+ columns: the fastest of \d shapes, {logged}", capsys.readouterr().out
        )
        if logged == "from the cache":
            next(tmp_path.iterdir()).write_text("[6, 1000]")


def test_the_fastest_shape_is_chosen(monkeypatch, tmp_path):
    clock = [0.0]
    monkeypatch.setattr(tuning, "cache_folder", lambda: tmp_path)
    monkeypatch.setattr(tuning, "time", SimpleNamespace(perf_counter=lambda: clock[-1]))

    def choice(*milliseconds):
        def step_of(shape):
            return lambda: clock.append(clock[-1] + shape[0] / 1000)

        return tuning.fastest(alone(), [], [(duration,) for duration in milliseconds], step_of)[0]

    assert choice(100, 120, 80) == (80,)
    assert choice(100, 99) == (100,)
    assert choice(9000, 1) == (9000,)


def test_ground_state_in_the_wavefronts_fields(eager_wavefront):
    ours, oracle = (rough((40, 70), "dirichlet", backend=name) for name in ("cpu", "numpy"))
    for simulation in (ours, oracle):
        simulation.relax(tolerance=1e-2)
    assert_close(few_steps(ours).psi, few_steps(oracle).psi, 1e-11)


@settings(max_examples=40)
@given(shape=st.lists(st.integers(3, 14), min_size=1, max_size=3), boundary=boundaries)
def test_any_small_grid_matches_numpy(shape, boundary):
    assert_close(*(few_steps(rough(tuple(shape), boundary, backend=name), 1).psi for name in ("cpu", "numpy")))


@pytest.mark.slow
def test_plain_target_gives_the_same_answer(monkeypatch):
    monkeypatch.setenv("DIST2SHOC_CFLAGS", "")
    assert_close(*(few_steps(rough(SHAPES[3], MIXED, backend=name)).psi for name in ("cpu", "numpy")))


def test_flushing_denormals_stays_inside_the_kernels():
    few_steps(rough(SHAPES[1], "msd"))
    assert np.float64(1e-310) * np.float64(0.5) > 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("compiler_line", "instruction", "precision"),
    [
        ("gcc -march=haswell", r"vfmadd\d+p[sd].*ymm", "single"),
        ("gcc -march=skylake-avx512", r"vfmadd\d+p[sd].*zmm", "double"),
        ("gcc -march=skylake-avx512", r"vfmadd\d+p[sd].*zmm", "single"),
        ("clang -march=haswell", r"vfmadd\d+p[sd].*ymm", "double"),
        ("aarch64-linux-gnu-gcc", r"fmla\s+v\d+\.(2d|4s)", "double"),
        ("clang --target=aarch64-linux-gnu", r"fmla\s+v\d+\.(2d|4s)", "single"),
    ],
)
def test_other_hosts_get_vector_code(compiler_line, instruction, precision):
    problem = rough(SHAPES[3], MIXED, precision=precision)._problem
    lanes = (64 if "zmm" in instruction else 32 if "ymm" in instruction else 16) // problem.model.domain.real.itemsize
    source = kernel_sources(
        problem.model.domain, problem.model.equation, problem.model.hamiltonian.kernels.potential, lanes
    )[0]
    line = [*compiler_line.split(), *compiler.FLAGS[:-1], "-S", "-x", "c", "-", "-o", "-"]
    assembly = subprocess.run(line, input=source, text=True, capture_output=True, check=True).stdout
    assert len(re.findall(instruction, assembly)) > 50


@pytest.mark.slow
def test_clang_gives_the_same_answer(monkeypatch):
    monkeypatch.setenv("CC", shutil.which("clang"))
    assert_close(*(few_steps(rough(SHAPES[3], MIXED, True, backend=name)).psi for name in ("cpu", "numpy")))


def test_without_a_compiler_auto_falls_back_and_cpu_refuses(here):
    case, no_compiler = write_case(here, CASE.replace("end = 1.0", "end = 0.1")), {"CC": "no-such-compiler"}
    assert "no C compiler" in refusal("run", case, "--backend", "cpu", env=no_compiler)
    assert not (here / "results").exists()
    result = command("run", case, env=no_compiler)
    assert "back end numpy" in result.stdout and "many times slower" in result.stderr


def test_cache_is_reused_and_survives_damage(tmp_path, monkeypatch):
    chosen, source = compiler.find_compiler(), "int answer(void) { return 42; }"
    monkeypatch.setenv("DIST2SHOC_CACHE", str(tmp_path / "good"))
    assert compiler._load.__wrapped__(chosen, source).answer() == 42
    (built,) = (tmp_path / "good").iterdir()
    cache.publish(built, b"the first to publish wins")
    before = built.stat().st_ino
    compiler._load.__wrapped__(chosen, source)
    assert built.stat().st_ino == before

    (tmp_path / "damaged").mkdir()
    (tmp_path / "damaged" / built.name).write_text("not a library")
    for folder in (tmp_path / "damaged", built / "cannot be made"):
        monkeypatch.setenv("DIST2SHOC_CACHE", str(folder))
        assert compiler._load.__wrapped__(chosen, source).answer() == 42
