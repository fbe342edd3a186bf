"""cuFFT's plans for pieces of strided arrays, their memory, and what `doctor` makes of their errors."""

import numpy as np
import pytest
from click.testing import CliRunner
from support import rough

from dist2shoc.backends.cuda import fft
from dist2shoc.cli import doctor
from dist2shoc.errors import InputError


@pytest.fixture
def arrays(cuda):
    return rough((7,), "periodic", backend=cuda)._model.backend.arrays


@pytest.mark.parametrize("piece", [12, 70, 1 << 21])
def test_any_axes_of_any_view_are_transformed_in_place(arrays, monkeypatch, piece):
    monkeypatch.setattr(fft, "PIECE_POINTS", piece)
    random = np.random.default_rng(piece)
    for _ in range(30):
        shape = tuple(random.integers(1, 7, random.integers(1, 4)).tolist())
        padding, components = random.integers(2, size=len(shape)).tolist(), int(random.integers(1, 3))
        where = (*(slice(extra, None) for extra in padding), components - 1)
        whole = random.normal(size=(*np.add(shape, padding), components, 2)) @ [1, 1j]
        axes = [axis for axis in range(len(shape)) if random.integers(3)]
        with arrays as xp:
            on_device, real = xp.asarray(whole), xp.asarray(whole.real)[where]
            arrays.plain_fft.transform(on_device[where], axes, is_inverse=False)
            modes = arrays.real_fft(real)
            assert arrays.download(modes) == pytest.approx(np.fft.rfft(whole.real[where]))
            assert arrays.download(arrays.inverse_real_fft(modes, shape[-1])) == pytest.approx(
                whole.real[where] * shape[-1]
            )
        whole[where] = np.fft.fftn(whole[where], axes=axes)
        assert arrays.download(on_device) == pytest.approx(whole)


@pytest.mark.emulated
@pytest.mark.parametrize("factor", [1, 8])
def test_work_areas_stay_within_their_count(stand_in, monkeypatch, factor):
    monkeypatch.setattr(fft, "PIECE_POINTS", 1 << 10)
    stand_in.fft_work_factor = factor
    arrays = rough((7,), "periodic", backend="cuda")._model.backend.arrays
    for points in range(20, 40):
        with arrays as xp:
            arrays.plain_fft.transform(xp.zeros((points, 8, 16), complex), [0, 1, 2], is_inverse=False)
        held = sum(plan.work_area.mem.size for plan in arrays.plain_fft._plans.values())
        assert 0 < held <= 16 * fft.work_area_points(points * 128, points)


@pytest.mark.emulated
def test_a_plan_is_destroyed_only_once_its_transforms_have_run(stand_in, monkeypatch):
    monkeypatch.setattr(fft, "KEPT_WORK_AREAS", 0)
    arrays = rough((7,), "periodic", backend="cuda")._model.backend.arrays

    def is_right():
        with arrays as xp:
            both = [xp.asarray(np.ones(points, complex)) for points in (4, 5)]
            for values in both:
                arrays.plain_fft.transform(values, [0], is_inverse=False)
            return arrays.download(both[0])[0] == 4

    assert is_right()
    (stand_in.wait_to_skip,) = (site for site in stand_in.waits_seen if site[0].endswith("fft.py"))
    assert not is_right()


@pytest.mark.emulated
@pytest.mark.slow
def test_doctor_fails_on_an_error_of_cufft_but_not_without_it(stand_in, monkeypatch):
    import cupy

    monkeypatch.setattr(doctor.self_test, "halo_is_right", lambda machine, world: True)
    stand_in.fft_is_broken = True
    with pytest.raises(InputError, match=r"transform test failed: cuFFT failed.*CUFFT_INTERNAL_ERROR"):
        CliRunner().invoke(doctor.command, ["--backend", "cuda"], catch_exceptions=False)

    def missing(self):
        raise ImportError("libcufft.so.12")

    monkeypatch.setattr(cupy, "cuda", type("WithoutCufft", (), {**vars(cupy.cuda), "cufft": property(missing)})())
    monkeypatch.setattr(cupy.cuda, "get_current_stream", cupy.get_current_stream)
    result = CliRunner().invoke(doctor.command, ["--backend", "cuda"], catch_exceptions=False)
    assert result.exit_code == 0 and "not tested" in result.output
