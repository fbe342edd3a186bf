"""Whether an MPI library takes device memory, judged on mocks of each vendor's."""

import ctypes
from types import SimpleNamespace

import pytest

from dist2shoc.parallel.cuda_aware import is_cuda_aware

BUILT_AWARE = {"MPIX_Query_cuda_support": lambda: 1}


def query_support(answer):
    def query(kind, flag):
        flag.contents.value = answer
        return 0

    return query


def fatal():
    raise AssertionError("this call kills MPICH 3.4")


@pytest.mark.parametrize(
    ("vendor", "symbols", "environment", "loaded", "aware"),
    [
        ("Open MPI", BUILT_AWARE, {}, "", True),
        ("Open MPI", {"MPIX_Query_cuda_support": lambda: 0}, {}, "", False),
        ("Open MPI", BUILT_AWARE, {"OMPI_MCA_opal_cuda_support": "false"}, "", False),
        ("Open MPI", {}, {}, "", False),
        ("Open MPI", BUILT_AWARE | {"opal_cuda_support": ctypes.pointer(ctypes.c_bool(False))}, {}, "", False),
        ("Open MPI", BUILT_AWARE | {"opal_cuda_support": ctypes.pointer(ctypes.c_bool(True))}, {}, "", True),
        ("Open MPI", BUILT_AWARE, {}, "libucp.so.0 libuct_ib.so.0", False),
        ("Open MPI", BUILT_AWARE, {}, "libucp.so.0 libuct_cuda.so.0", True),
        ("MPICH", {"MPIX_GPU_query_support": query_support(1), "MPIX_Query_cuda_support": fatal}, {}, "", True),
        ("MPICH", {"MPIX_GPU_query_support": query_support(0)}, {}, "", False),
        ("MPICH", {"MPIX_Query_cuda_support": fatal}, {}, "", False),
        ("Cray MPICH", {}, {"MPICH_GPU_SUPPORT_ENABLED": "1"}, "libmpi_gtl_cuda.so.0", True),
        ("MPICH", {}, {"MPICH_GPU_SUPPORT_ENABLED": "1"}, "libmpi_gtl_cuda.so.0", True),
        ("Cray MPICH", {}, {"MPICH_GPU_SUPPORT_ENABLED": "1"}, "", False),
        ("Cray MPICH", {}, {}, "libmpi_gtl_cuda.so.0", False),
        ("MVAPICH", BUILT_AWARE, {"MV2_USE_CUDA": "1"}, "", True),
        ("MVAPICH", {"MPIX_GPU_query_support": query_support(1)}, {"MVP_ENABLE_GPU": "1"}, "", True),
        ("MVAPICH", {}, {"MV2_USE_CUDA": "1"}, "", False),
        ("MVAPICH", BUILT_AWARE, {}, "", False),
        ("Intel MPI", {}, {"I_MPI_OFFLOAD": "1", "I_MPI_OFFLOAD_MODE": "cuda"}, "", True),
        ("Intel MPI", {}, {"I_MPI_OFFLOAD": "1"}, "", False),
        ("Some Other MPI", BUILT_AWARE, {}, "", False),
    ],
)
def test_cuda_awareness(vendor, symbols, environment, loaded, aware):
    assert is_cuda_aware(vendor, (4, 0, 0), SimpleNamespace(**symbols), environment, loaded)[0] is aware
