"""The CUDA path against the real NVRTC and the real CuPy, neither of which needs a GPU."""

import ast
import functools
import inspect
import itertools
import json
import math
import mmap
import re
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from support import (
    CASE,
    MIXED,
    ROOT,
    SCHEMES,
    SHAPES,
    STAND_IN,
    assert_same_bits,
    command,
    few_steps,
    finish,
    refusal,
    rough,
    simulate,
    slow_but,
    start,
    write_case,
)

import dist2shoc as ds
from dist2shoc import Equation, Grid
from dist2shoc.backends import tuning
from dist2shoc.backends.base import Program
from dist2shoc.backends.cuda import geometry, kernels, nvrtc, source
from dist2shoc.backends.cuda.backend import CudaBackend
from dist2shoc.backends.cuda.device import use_gpu
from dist2shoc.backends.cuda.source import all_sources
from dist2shoc.backends.domain import Domain
from dist2shoc.backends.kernels import Operands, Region, Stage
from dist2shoc.backends.layout import Field
from dist2shoc.case.case import Solver
from dist2shoc.case.case_file import parse_case
from dist2shoc.examples import example_text
from dist2shoc.io.inputs.opening import open_sources
from dist2shoc.parallel.patch import patch_of_rank
from dist2shoc.parallel.world import alone
from dist2shoc.simulation.plan import Plan

ARCHITECTURES = ["sm_75", "sm_80", "sm_90", "sm_100"]
SIZES = {1: (1 << 33,), 2: (4096, 3001), 3: (2048, 2048, 2047)}
# Every switch takes each of its values, and each scheme has its most demanding form.
VARIANTS = [
    (1, "msd", "2shoc", "double", False),
    (1, "periodic", "2shoc-multi", "single", True),
    (2, "laplacian-zero", "2shoc", "double", False),
    (2, MIXED, "2shoc-single", "single", True),
    (3, "dirichlet", "2shoc", "single", False),
    (3, "periodic", "2shoc", "double", False),
    (3, "msd", "2shoc", "double", False, (2, 2)),
    (3, ["laplacian-zero", "neumann", "dirichlet"], "wide", "double", False),
    (3, "dirichlet", "2shoc", "double", False, (1, 1), 6),
    (3, MIXED, "2shoc", "double", True, (2, 2), 8),
    *((3, "msd", scheme, "double", True) for scheme in SCHEMES),
]


def assert_compiles_without_spills(architecture, dim, boundary, scheme, precision, everything, split=(1, 1), order=4):
    grid = Grid(SIZES[dim], [(0, 1)] * dim, boundary if isinstance(boundary, str) else boundary[:dim])
    domain = Domain(grid, patch_of_rank(grid, split, 0), Solver(scheme, precision, order))
    last = "xyz"[dim - 1]
    potential = f"cos(x * {last})"
    if everything:
        potential += f" + gaussian(x - t, {last}) - 1j * hypot(x, {last})"
    terms = {"rotation": dim - 1, "damping": 1, "quintic": 1} if everything else {}
    equation = Equation(potential=potential, **terms)
    potential = open_sources(equation.potential, equation, grid, "potential", grid.box)
    tables = CudaBackend.tabulate(domain, potential, equation.terms)
    sources = all_sources(domain, Program(equation, potential, steps=[domain]), tables)[: 1 + split[1]]
    reports = [report for text in sources for report in nvrtc.compile_for(text, architecture)]
    assert {
        "stage",
        "last_stage",
        "observables",
        "resolution",
        "ground_state",
        "stability_bounds",
        "fold",
        "combine",
    } <= {report.name for report in reports}
    assert [report for report in reports if report.spill_bytes or report.stack_bytes or not report.registers] == []


@pytest.mark.parametrize("architecture", slow_but(ARCHITECTURES, "sm_80"))
def test_default_kernels_compile_without_spills(architecture):
    assert_compiles_without_spills(architecture, 3, "dirichlet", "2shoc", "double", False)


@pytest.mark.slow
@pytest.mark.parametrize(("variant", "architecture"), list(zip(VARIANTS, itertools.cycle(ARCHITECTURES))), ids=str)
def test_variants_compile_without_spills(architecture, variant):
    assert_compiles_without_spills(architecture, *variant)


def spilling(reports):
    """Return the kernels that use local memory, but for the 40 bytes of CUDA's own sine in that of a formula."""
    return [each for each in reports if each.spill_bytes or each.stack_bytes > 40 * (each.name == "pointwise")]


@pytest.mark.slow
def test_spin_1_compiles_without_spills(here):
    grid = "grid.shape=[512, 512, 512]", "grid.bounds=[[0, 300], [0, 300], [0, 300]]", "grid.boundary=dirichlet"
    plan = Plan(parse_case(example_text("spin1-quench"), [*grid, "equation.potential=x^2 + y^2"]), 2, "cuda")
    reports = [nvrtc.KernelReport(**fields) for fields in plan.precompile("cuda", "sm_80")["kernels"]]
    assert spilling(reports) == []


@pytest.mark.slow
@pytest.mark.parametrize("architecture", ["sm_80", "sm_90"])
def test_leapfrog_compiles_to_80_registers_without_spills(architecture):
    settings = ["grid.shape=[512, 512, 512]", "grid.bounds=[[-9, 9], [-9, 9], [-9, 9]]", "time.dt=1e-4"]
    plan = Plan(parse_case(CASE, [*settings, "initial.psi=0", "solver.integrator=leapfrog"]), 2, "cuda")
    reports = [nvrtc.KernelReport(**fields) for fields in plan.precompile("cuda", architecture)["kernels"]]
    assert [report for report in reports if report.spill_bytes or report.stack_bytes] == []
    registers = {report.name: report.registers for report in reports}
    assert max(registers["stage"], registers["last_stage"]) <= 80


@pytest.mark.slow
def test_check_compiles_the_cases_kernels(here):
    stirred = "equation.potential=gaussian(x - cos(t), y) - 1j * where(abs(x) > 4 + t, exp(1j * t), erf(y) % 2)"
    report = json.loads(command("check", write_case(here), "--arch", "sm_90", "--json", "--set", stirred).stdout)
    assert {"stage", "fill_tables"} <= {kernel["name"] for kernel in report["kernels"]}
    assert all(kernel["registers"] > 0 and kernel["spill_bytes"] == 0 for kernel in report["kernels"])
    assert "sm_10" in refusal("check", here / "case.toml", "--arch", "sm_10")


@pytest.mark.slow
def test_bulk_kernels_are_lean_and_issue_their_loads_together():
    table = finish(start(ROOT / "scripts" / "benchmarks" / "disassembly.py")).stdout
    rows = [[cell.strip() for cell in line.split("|")[3:-1]] for line in table.splitlines() if "sm_" in line]
    assert len(rows) == 4
    for registers, spilled, instructions, loads in rows:
        assert int(registers) <= 80 and int(spilled) == 0 and 60 < int(instructions) <= 120
        assert loads in ("11 of 11", "13 of 13")


@given(
    shape=st.lists(st.one_of(st.integers(3, 300), st.integers(3, 10**7)), min_size=1, max_size=3),
    share=st.floats(0, 1),
)
def test_any_shape_is_within_the_launch_limits(shape, share):
    planes = range(int(share * (shape[0] - 1)), shape[0])
    assume(math.prod(shape) < 2**36)  # more than a GPU holds
    for block in geometry.blocks_to_try(tuple(shape)):
        blocks, march = geometry.bulk_grid(tuple(shape), (planes, *map(range, shape[1:])), block)
        assert 1 <= blocks < 2**31 and geometry.BLOCK % block.width == 0
        assert blocks * geometry.BLOCK * march >= len(planes) * math.prod(shape[1:])


def real_cupy():
    import cupy
    import cupyx

    assert cupy.__version__ != "stand-in"
    return {"cupy": cupy, "cupyx": cupyx}


def accepts(function, keyword):
    """Compiled functions often have their signature only in their docstring."""
    try:
        if keyword in inspect.signature(function).parameters:
            return True
    except (TypeError, ValueError):
        pass
    documented = "\n".join(
        getattr(part, "__doc__", None) or "" for part in (function, getattr(function, "__init__", None))
    )
    return any(form in documented for form in (f"{keyword}=", f"{keyword},", f"{keyword})", f"{keyword} ("))


def test_all_that_the_stand_in_offers_is_in_the_real_cupy(request):
    """We can use nothing that the stand-in lacks, so this covers every name and keyword on the paths that tests run."""
    real = real_cupy()
    request.getfixturevalue("stand_in")
    fake, checked = sys.modules["cupy"], []

    def compare(ours, theirs, path):
        checked.append(path)
        if inspect.isfunction(ours) or (inspect.isclass(ours) and "__init__" in vars(ours) and "RawKernel" not in path):
            for keyword, parameter in inspect.signature(ours).parameters.items():
                is_named = keyword != "self" and parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
                assert not is_named or accepts(theirs, keyword), f"{path}({keyword}=)"
        if inspect.isclass(ours) or isinstance(ours, SimpleNamespace):
            for name, member in vars(ours).items():
                if name == "cufft":  # it cannot be imported without NVIDIA's library: see the test of its source
                    continue
                if not name.startswith("_") or name in ("__call__", "__enter__", "__cuda_array_interface__"):
                    compare(member, getattr(theirs, name), f"{path}.{name}")

    for name in ("ndarray", "zeros", "asarray", "copyto", "RawModule", "RawKernel", "get_default_memory_pool", "cuda"):
        compare(getattr(fake, name), getattr(real["cupy"], name), name)
    compare(sys.modules["cupyx"].empty_pinned, real["cupyx"].empty_pinned, "empty_pinned")
    assert {"cuda.Stream.wait_event", "ndarray.get", "cuda.runtime.memGetInfo"} <= set(checked)


def test_the_stand_ins_cufft_is_as_cupys_source_declares_it(request):
    folder = Path(real_cupy()["cupy"].__file__).parent / "cuda"
    declared = " ".join(((folder / "cufft.pyx").read_text() + (folder / "cufft.pxd").read_text()).split())
    request.getfixturevalue("stand_in")
    ours = sys.modules["cupy"].cuda.cufft
    assert [name for name in vars(ours) if name not in declared] == []
    arguments = re.search(r"class PlanNd: def __init__\(self, (.*?), \*", declared)[1]
    assert [each.split()[-1] for each in arguments.split(",")] == list(inspect.signature(ours.PlanNd).parameters)
    assert "def fft(self, a, out, direction)" in declared


def test_every_cupy_name_in_the_source_is_real():
    real, used = real_cupy(), set()
    real["runtime"] = real["cupy"].cuda.runtime
    for path in (ROOT / "dist2shoc" / "backends" / "cuda").glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Attribute) and "(" not in (chain := ast.unparse(node)):
                names = chain.split(".")
                for first, name in enumerate(names[:-1]):
                    if name in real and "cufft" not in names:
                        functools.reduce(getattr, names[first + 1 :], real[name])
                        used.add(names[-1])
    assert len(used) >= 12


@pytest.mark.emulated
def test_stand_in_is_strict(stand_in):
    import cupy

    text = 'extern "C" __global__ void scale(float *x, float by) { x[threadIdx.x] *= by; }'
    kernel, x = cupy.RawModule(code=text).get_function("scale"), cupy.asarray(np.ones(2, np.float32))
    stream = cupy.cuda.get_current_stream()
    for arguments in ((np.ones(2, np.float32), np.float32(2)), (x, 2.0), (x, np.float64(2)), (x, np.int32(2)), (x,)):
        with pytest.raises(TypeError):
            kernel((1,), (2,), arguments, stream=stream)
    with pytest.raises(ValueError, match="limits"):
        kernel((1, 65536), (2,), (x, np.float32(2)), stream=stream)
    with pytest.raises(TypeError):
        np.asarray(x)
    kernel((1,), (2,), (x, np.float32(2)), stream=stream)
    assert np.isnan(x._values).all()
    assert x.get().tolist() == [2, 2]


@pytest.mark.emulated
def test_indices_beyond_32_bits(stand_in, monkeypatch):
    """One stage on the last planes of a slab of 4.8e9 points, whose other pages are never touched."""
    import cupy

    def last_planes(planes):
        grid = Grid((planes, 36), [(0, planes - 1), (0, 35)], "neumann")
        domain = Domain(grid, patch_of_rank(grid, (1, 1), 0), Solver())
        backend, layout = CudaBackend(alone(), domain, use_gpu(0)), CudaBackend.layout_for(domain, grid.shape, 2)
        no_reserve = 0x4000
        memories = (mmap.mmap(-1, 8 * layout.size, mmap.MAP_PRIVATE | no_reserve) for _ in range(2))
        psi, out = (Field(cupy._wrap(np.frombuffer(memory)), layout) for memory in memories)
        backend.write(psi, (range(planes - 8, planes), range(36)), np.random.default_rng(0).normal(size=(8, 36)))
        with monkeypatch.context() as patch:  # nothing here needs coordinates, and x alone would take gigabytes
            patch.setattr(Domain, "coordinates", lambda self, axis: np.zeros(36))
            tables = backend.tabulate(
                domain, open_sources(Equation().potential, Equation(), grid, "potential", grid.box)
            )
            compiled = backend.kernels(domain, Equation(s=1), tables)
        last = range(planes - 6, planes)
        for launch in compiled.stage(Stage(Operands(psi), psi, out, 0.1), Region([(last, range(36))])):
            launch()
        return backend.read(out, (last, range(36)))

    assert abs(last_planes(10)).min() > 0
    assert np.array_equal(last_planes(1 << 27), last_planes(10))


@pytest.mark.emulated
def test_a_step_is_eight_launches_and_allocates_nothing(stand_in):
    """For each stage, the bulk and the shell."""
    problem = few_steps(rough(SHAPES[3], "dirichlet", backend="cuda"))._problem
    allocations, launches = stand_in.allocations, stand_in.launches
    problem.advance(5)
    assert stand_in.launches - launches == 40
    problem.model.measure()
    assert stand_in.allocations == allocations


@pytest.mark.emulated
@pytest.mark.slow
def test_a_run_copies_no_field_to_the_host(stand_in, monkeypatch):
    monkeypatch.setattr(CudaBackend, "read", lambda *arguments: pytest.fail("a field went to the host"))
    grid = Grid((40, 35), [(-4, 4), (-4, 4)], ["msd", "dirichlet"])
    search = ds.GroundState(tolerance=0.5, imprint="vortex(x - 0.1, y - 0.1)")
    equation = Equation(s=-1, potential="gaussian(x - t, y)")
    simulation = simulate(grid, equation, 1, backend="cuda", ground_state=search)
    for exact in ("exp(1j * t)", "vortex(x, y)"):
        simulation.run(simulation.time + 0.02, output=ds.Output(exact=exact, vortices=True))
    assert simulation.history["error_real"].min() > 0 and simulation.history["vortex_count"].min() > 0


@pytest.mark.slow
def test_block_shapes_change_no_bit(cuda, monkeypatch, tmp_path):
    untuned = few_steps(rough((21, 9, 70), MIXED, backend="cuda"), 1)
    monkeypatch.setattr(kernels, "TUNED_POINTS", 0)
    monkeypatch.setattr(tuning, "cache_folder", lambda: tmp_path)
    for block in geometry.Block(128, 8), geometry.Block(16, 256):
        monkeypatch.setattr(kernels, "blocks_to_try", lambda shape, block=block: [block, block._replace(march=9)])
        tuned = few_steps(rough((21, 9, 70), MIXED, backend="cuda"), 1)
        assert f"blocks of {block.width} by" in tuned._problem.stepper.tuning
        assert_same_bits(tuned.psi, untuned.psi)


@pytest.mark.parametrize(
    ("site", "cause"),
    [
        ("raise ImportError('no module')", "CuPy cannot be imported"),
        ("exec(open(STAND_IN).read()); _state.gpus = 0", "no usable GPU"),
        ("exec(open(STAND_IN).read()); _state.free_bytes = 1000", "of device memory"),
        ("exec(open(STAND_IN).read()); _state.capability = '70'", "sm_75 or later. Install the `cuda12` extra"),
    ],
)
@pytest.mark.slow
def test_missing_cuda_is_one_message_before_anything_is_written(here, site, cause):
    (here / "site").mkdir()
    (here / "site" / "cupy.py").write_text(site.replace("STAND_IN", repr(str(STAND_IN / "cupy.py"))))
    path = {"PYTHONPATH": f"{here / 'site'}:{STAND_IN}:{STAND_IN.parent}"}
    assert cause in refusal("run", write_case(here), "--backend", "cuda", env=path)
    assert not (here / "results").exists()


@pytest.mark.emulated
@pytest.mark.parametrize(("fault", "warns"), [({"gpus": 0}, False), ({"driver_is_too_old": True}, True)], ids=str)
def test_auto_warns_if_it_passes_over_a_gpu(stand_in, caplog, fault, warns):
    vars(stand_in).update(fault)
    assert rough(SHAPES[1], "msd", backend="auto").backend == "cpu"
    assert ("the GPU is not used" in caplog.text and "cuda12" in caplog.text) == warns


def test_home_that_cannot_be_written_does_not_stop_cupy(here):
    home = {"HOME": "/proc/nowhere", "CUPY_CACHE_DIR": "", "XDG_CACHE_HOME": "", "DIST2SHOC_CACHE": ""}
    assert "no usable GPU" in refusal("run", write_case(here), "--backend", "cuda", env=home)


def test_real_cupy_without_a_gpu_is_refused(here):
    assert "no usable GPU" in refusal("run", write_case(here), "--backend", "cuda")


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["2shoc", "split-step"])
def test_dipoles_and_split_step_compile_without_spills(scheme):
    case = parse_case(example_text("dipolar-droplets"), ["grid.boundary=periodic", f"solver.scheme={scheme}"])
    reports = [nvrtc.KernelReport(**fields) for fields in Plan(case, 2, "cuda").precompile("cuda", "sm_90")["kernels"]]
    assert "density" in {report.name for report in reports}
    assert spilling(reports) == []


@pytest.mark.slow
@pytest.mark.parametrize("shape", [[512, 512, 512], [4096, 4096]])
def test_formulas_and_vortices_compile_without_spills(shape):
    settings = [f"grid.shape={shape}", f"grid.bounds={[[0, 99]] * len(shape)}", "grid.boundary=periodic"]
    settings += ["initial.psi=vortex(x, y) * noise(x, y)", "output.vortices=true", "output.spectrum_every=1"]
    settings += ["output.observables.j=conj(psi) * diff(psi, x, y)"]
    plan = Plan(parse_case(CASE, settings), 1, "cuda")
    reports = [nvrtc.KernelReport(**fields) for fields in plan.precompile("cuda", "sm_80")["kernels"]]
    assert {"pointwise", "find_vortices"} <= {report.name for report in reports}
    assert spilling(reports) == []


@pytest.mark.slow
@pytest.mark.parametrize("architecture", ["sm_80", "sm_90"])
def test_32_components_compile(architecture):
    names = json.dumps([f"c{number}" for number in range(32)])
    plan = Plan(parse_case(CASE, [f"equation.components={names}"]), 1, "cuda")
    assert "stage" in {kernel["name"] for kernel in plan.precompile("cuda", architecture)["kernels"]}


@pytest.mark.slow
def test_a_job_in_device_memory_gives_the_same_bits(cuda, monkeypatch):
    expected = few_steps(rough((11, 35), MIXED, backend=cuda))
    monkeypatch.setattr(source, "MAX_ARGUMENT_BYTES", 0)
    assert_same_bits(few_steps(rough((11, 35), MIXED, backend=cuda)).psi, expected.psi)
