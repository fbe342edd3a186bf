"""A strict stand-in for the part of CuPy that dist2shoc uses.

Kernels are the shipped CUDA source, built for the host. Work on a stream is put off until something
waits for it and fresh memory holds NaN, so a missing synchronisation gives a wrong answer.
Public names must exist in the real CuPy: test_cuda_api.py holds them against it.
"""

import ctypes
import math
import sys
import weakref
from types import SimpleNamespace

import numpy as np
from host_build import build

__version__ = "stand-in"


def _reset():
    global _state
    _state = SimpleNamespace(
        streams=[Stream()],
        pinned=[],
        gpus=4,
        capability="80",
        driver_is_too_old=False,
        current_gpu=0,
        free_bytes=1 << 32,
        mpi_is_cuda_aware=True,
        fft_is_broken=False,
        fft_work_factor=1,
        allocations=0,
        launches=0,
        waits_seen=set(),
        wait_to_skip=None,
        pool=[],
    )


def _should_wait():
    """False at the one line of dist2shoc that a test has knocked out."""
    caller = sys._getframe(2)
    site = (caller.f_code.co_filename, caller.f_lineno)
    _state.waits_seen.add(site)
    return site != _state.wait_to_skip


class Stream:
    def __init__(self, non_blocking=False, priority=None):
        self._queue = []
        self._done = 0

    def __enter__(self):
        _state.streams.append(self)

    def __exit__(self, *exception):
        _state.streams.pop()

    def _run_to(self, mark):
        while self._done < mark:
            work, self._queue[self._done] = self._queue[self._done], None
            self._done += 1
            work()

    def _drain(self):
        self._run_to(len(self._queue))

    def synchronize(self):
        if _should_wait():
            self._drain()

    def wait_event(self, event):
        if _should_wait() and event._mark:
            stream, mark = event._mark
            self._queue.append(lambda: stream._run_to(mark))


class Event:
    def __init__(self, disable_timing=False):
        self._mark = None

    def record(self, stream=None):
        stream = stream or get_current_stream()
        if _should_wait():
            self._mark = (stream, len(stream._queue))

    def synchronize(self):
        if _should_wait() and self._mark:
            self._mark[0]._run_to(self._mark[1])


def get_current_stream():
    return _state.streams[-1]


def _wrap(values):
    array = object.__new__(ndarray)
    array._values = values
    return array


def _allocate(shape, dtype, fill):
    if math.prod(np.atleast_1d(shape)) * np.dtype(dtype).itemsize > _state.free_bytes:
        raise MemoryError("out of device memory")
    _state.allocations += 1
    values = np.full(shape, np.nan if np.dtype(dtype).kind in "fc" else 101, dtype)
    if _state.wait_to_skip:  # a kernel may then outlive its arrays, whose memory CuPy's pool would still hold
        _state.pool.append(values)
    get_current_stream()._queue.append(lambda: np.copyto(values, fill()))
    return _wrap(values)


def _on_device(array):
    if not isinstance(array, ndarray):
        raise TypeError(f"expected a device array, got {type(array)}")
    return array._values


def _later(function):
    """A function that makes a new array. It is tried at once only to learn the result's shape and type."""

    def call(*arguments, **options):
        if any(isinstance(argument, np.ndarray) for argument in arguments):
            raise TypeError("a host array cannot be used as a device array")
        values = [argument._values if isinstance(argument, ndarray) else argument for argument in arguments]
        result = np.errstate(all="ignore")(lambda: np.asarray(function(*values, **options)))
        trial = result()
        return _allocate(trial.shape, trial.dtype, result)

    return call


def _in_place(function):
    def call(self, other):
        self[...] = _later(lambda a, b: function(a, b).astype(a.dtype, casting="same_kind"))(self, other)
        return self

    return call


class ndarray:
    __array_ufunc__ = None

    def __init__(self, shape, dtype=float, memptr=None, strides=None):
        self._values = np.ndarray(shape, dtype, memptr._values, 0, strides)

    shape = property(lambda self: self._values.shape)
    dtype = property(lambda self: self._values.dtype)
    nbytes = property(lambda self: self._values.nbytes)
    data = property(lambda self: SimpleNamespace(ptr=self._values.ctypes.data, _values=self._values))
    strides = property(lambda self: self._values.strides)
    flags = property(lambda self: self._values.flags)
    size = property(lambda self: self._values.size)
    real = property(lambda self: _wrap(self._values.real))
    imag = property(lambda self: _wrap(self._values.imag))

    __add__, __radd__, __mul__, __truediv__ = map(_later, (np.add, np.add, np.multiply, np.divide))
    __abs__, __pow__, __ne__, max = map(_later, (np.abs, np.power, np.not_equal, np.max))
    __iadd__, __isub__, __imul__ = map(_in_place, (np.add, np.subtract, np.multiply))
    astype, conj = map(_later, (np.ndarray.astype, np.conj))

    @property
    def __cuda_array_interface__(self):
        if not _state.mpi_is_cuda_aware:
            raise RuntimeError("device memory was handed to an MPI that cannot take it")
        return self._values.__array_interface__

    def __array__(self, *arguments, **options):
        raise TypeError("a device array cannot be used as a host array")

    def __getitem__(self, index):
        return _wrap(self._values[index])

    def __setitem__(self, index, other):
        values = _on_device(other)
        get_current_stream()._queue.append(lambda: self._values.__setitem__(index, values))

    def reshape(self, shape):
        assert self._values.flags.c_contiguous
        return _wrap(self._values.reshape(shape))

    def swapaxes(self, axis1, axis2):
        return _wrap(self._values.swapaxes(axis1, axis2))

    def transpose(self, axes):
        return _wrap(self._values.transpose(axes))

    def ravel(self):
        return (self if self._values.flags.c_contiguous else self.copy()).reshape(-1)

    def fill(self, value):
        get_current_stream()._queue.append(lambda: self._values.fill(value))

    def take(self, indices, axis=None):
        shape = indices.shape if axis is None else (*indices.shape, *self.shape[1:])
        return _allocate(shape, self.dtype, lambda: self._values.take(_on_device(indices), axis))

    def sum(self, axis=None):
        return _later(np.sum)(self, axis)

    def copy(self):
        return _allocate(self.shape, self.dtype, lambda: self._values)

    def get(self, stream=None, out=None, blocking=True):
        stream = stream or get_current_stream()
        out = np.full(self.shape, 12345, self.dtype) if out is None else out
        self._require_match(out)
        stream._queue.append(lambda: np.copyto(out, self._values))
        if blocking and _should_wait():
            stream._drain()
        return out

    def set(self, arr, stream=None):
        self._require_match(arr)
        assert self._values.flags.c_contiguous
        # CUDA reads pageable memory at once, and pinned memory when the copy's turn comes.
        source = arr if any(np.may_share_memory(arr, pinned) for pinned in _state.pinned) else arr.copy()
        (stream or get_current_stream())._queue.append(lambda: np.copyto(self._values, source))

    def _require_match(self, host):
        if not isinstance(host, np.ndarray) or (host.shape, host.dtype) != (self.shape, self.dtype):
            raise TypeError("a copy needs a host array of the same shape and type")


def zeros(shape, dtype=float):
    return _allocate(shape, dtype, lambda: 0)


def empty(shape, dtype=float):
    array = _allocate(shape, dtype, None)
    get_current_stream()._queue.pop()
    return array


def may_share_memory(a, b):
    return np.may_share_memory(_on_device(a), _on_device(b))


sqrt = _later(np.sqrt)


def asarray(a):
    values = np.array(a)
    return _allocate(values.shape, values.dtype, lambda: values)


def copyto(dst, src):
    dst[...] = src


class RawKernel:
    def __init__(self, library, name):
        self._run = getattr(library, f"run_{name}")
        described = (ctypes.c_int * 64)()
        count = getattr(library, f"describe_{name}")(described)
        self._parameters = [(chr(described[2 * n]), described[2 * n + 1]) for n in range(count)]

    kernel = property(lambda self: self)

    def __call__(self, grid, block, args, **kwargs):
        assert set(kwargs) == {"stream"}
        assert all(isinstance(part, tuple) for part in (grid, block, args))
        grid, block = (*grid, 1, 1)[:3], (*block, 1, 1)[:3]
        limits = (2**31 - 1, 65535, 65535, 1024, 1024, 64)
        if not all(type(n) is int and 1 <= n <= limit for n, limit in zip(grid + block, limits, strict=True)):
            raise ValueError(f"launch out of limits: {grid}, {block}")
        if math.prod(block) > 1024 or len(args) != len(self._parameters):
            raise TypeError("too many threads, or the wrong number of arguments")
        if not all(getattr(getattr(argument, "dtype", None), "names", None) is None for argument in args):
            raise TypeError("CuPy takes tens of microseconds over each structured argument")
        packed = [self._pack(argument, *wanted) for argument, wanted in zip(args, self._parameters, strict=True)]
        pointers = (ctypes.c_void_p * len(packed))(*(value.ctypes.data for value in packed))
        _state.launches += 1
        kwargs["stream"]._queue.append(
            lambda keep=(args, packed): self._run((ctypes.c_uint * 6)(*grid, *block), pointers)
        )

    @staticmethod
    def _pack(argument, kind, size):
        if kind == "p":
            assert _on_device(argument).flags.c_contiguous
            return np.array([argument._values.ctypes.data], np.uint64)
        is_value = isinstance(argument, np.generic) and argument.size == 1
        if not is_value or (argument.dtype.kind, argument.dtype.itemsize) != (kind, size):
            raise TypeError(f"the kernel wants a {size}-byte {kind}; got {argument!r}")
        return np.array(argument)


class RawModule:
    def __init__(self, *, code, options=()):
        assert isinstance(options, tuple)
        self._code = code

    def get_function(self, name):
        return RawKernel(build(self._code), name)


class CUDARuntimeError(RuntimeError):
    def __init__(self, status):
        super().__init__({35: "cudaErrorInsufficientDriver", 100: "cudaErrorNoDevice"}[status])
        self.status = status


class Device:
    def __init__(self, device=None):
        self._id = _state.current_gpu if device is None else device

    id = property(lambda self: self._id)
    compute_capability = property(lambda self: _state.capability)
    pci_bus_id = property(lambda self: f"0000:{self._id:02x}:00.0")

    def use(self):
        _state.current_gpu = self._id


def getDeviceCount():
    if _state.driver_is_too_old or not _state.gpus:
        raise CUDARuntimeError(35 if _state.driver_is_too_old else 100)
    return _state.gpus


class MemoryPool:
    def free_bytes(self):
        return 0


def get_default_memory_pool():
    return MemoryPool()


class CuFFTError(RuntimeError):
    pass


class PlanNd:
    """Takes the layout from the plan and only the address from each array, as cuFFT does."""

    def __init__(
        self, shape, inembed, istride, idist, onembed, ostride, odist, fft_type, batch, order, last_axis, last_size
    ):
        if _state.fft_is_broken:
            raise CuFFTError("CUFFT_INTERNAL_ERROR")
        self._shape, self._kind, self._batch = shape, fft_type, batch
        self._sides = (inembed, istride, idist), (onembed, ostride, odist)
        size = _state.fft_work_factor * math.prod(shape) * batch * (16 if "Z" in fft_type else 8)
        self.work_area = SimpleNamespace(mem=SimpleNamespace(size=size))

    def _as_planned(self, array, embed, stride, distance):
        values, shape = _on_device(array), list(self._shape)
        assert values.ctypes.data % (16 if "Z" in self._kind else 8) == 0
        if self._kind[0] != self._kind[2] and values.dtype.kind == "c":
            shape[-1] = shape[-1] // 2 + 1
        strides = [distance, *(stride * math.prod(embed[axis + 1 :]) for axis in range(len(shape)))]
        return np.lib.stride_tricks.as_strided(values, (self._batch, *shape), np.multiply(strides, values.itemsize))

    def fft(self, a, out, direction):
        source, target = (self._as_planned(array, *side) for array, side in zip((a, out), self._sides, strict=True))
        axes, shape, plan = range(1, source.ndim), self._shape, weakref.ref(self)

        @np.errstate(all="ignore")
        def run():
            if plan() is None:  # it was destroyed while this was still queued
                target[...] = np.nan
            elif target.dtype.kind == "f":
                target[...] = np.fft.irfftn(source, shape, axes, norm="forward")
                source[...] = np.nan
            elif source.dtype.kind == "f":
                target[...] = np.fft.rfftn(source, axes=axes)
            else:
                target[...] = (
                    np.fft.ifftn(source, axes=axes, norm="forward") if direction > 0 else np.fft.fftn(source, axes=axes)
                )

        get_current_stream()._queue.append(run)


cuda = SimpleNamespace(
    cufft=SimpleNamespace(
        PlanNd=PlanNd,
        CuFFTError=CuFFTError,
        CUFFT_FORWARD=-1,
        CUFFT_INVERSE=1,
        **{f"CUFFT_{kind}": kind for kind in ("Z2Z", "C2C", "D2Z", "R2C", "Z2D", "C2R")},
    ),
    Stream=Stream,
    Event=Event,
    Device=Device,
    MemoryPool=MemoryPool,
    get_current_stream=get_current_stream,
    nvrtc=SimpleNamespace(getSupportedArchs=lambda: (75, 80, 90), getVersion=lambda: (13, 0)),
    runtime=SimpleNamespace(
        CUDARuntimeError=CUDARuntimeError,
        getDeviceCount=getDeviceCount,
        getDeviceProperties=lambda device: {"name": b"Emulated GPU"},
        memGetInfo=lambda: (_state.free_bytes, _state.free_bytes),
    ),
)
_reset()
