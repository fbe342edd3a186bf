"""The `doctor` command: describes the installation, and runs the self-tests."""

import time
from collections import Counter
from typing import Any

import click

from ..backends.choice import Machine, describe_compiler
from ..backends.complex_fft import MissingFft
from ..errors import InputError
from ..io.state_writer import hdf5_description
from ..parallel import cuda_aware
from ..parallel.patch import split_text
from ..parallel.resources import cores_per_rank
from ..parallel.world import OUTPUT_SECONDS, library_name
from ..studies import self_test
from ..version import VERSION
from . import options


@click.command("doctor")
@options.machine
def command(**machine_options: Any) -> None:
    """Describes this installation under your launcher, then tests halos, kernels and the Fourier transform."""
    machine = Machine(**machine_options)
    world = machine.world()

    def say(topic: str, text: str) -> None:
        if world.is_root:
            click.echo(f"{topic:12}{text}")

    say("dist2shoc", VERSION)
    say("MPI", library_name())
    placement = ", ".join(f"{count} on {host}" for host, count in Counter(world.hosts).items())
    say("ranks", f"{placement}; {cores_per_rank(world):g} core(s) each")
    aware, evidence = min(world.gather_all(cuda_aware.detect()))
    say("CUDA-aware", f"{'yes' if aware else 'no'}: {evidence}")
    say("HDF5", hdf5_description())
    say("compiler", describe_compiler())

    problem = self_test.small_problem(machine, world)
    backend = problem.model.backend
    say("back end", f"{backend.name}: {backend.description}")
    say("split", split_text(problem.model.domain.patch.split))
    info = backend.describe()
    if info.gpu:
        for rank, (host, gpu) in enumerate(world.gather_all((world.host, info.gpu))):
            say("GPU", f"rank {rank}: {gpu.name}, number {gpu.index} of {host}, bus {gpu.bus_id}")
    else:
        say("GPU", "none in use")
    if info.gives_mpi_device_memory:  # said beforehand, because a segmentation fault leaves no message
        say("halos", "next, MPI is given device memory. If that crashes or fails, run with --halo staged.")
        time.sleep(OUTPUT_SECONDS)
        world.barrier()
    advice = " Run with --halo staged." if info.gives_mpi_device_memory else ""
    try:
        halo_is_right = self_test.halo_is_right(machine, world)
    except RuntimeError as error:  # as MPI's own errors are
        raise InputError(f"the halo test failed: {error}.{advice}") from None
    say("halo test", "passed" if halo_is_right else "FAILED")
    difference = self_test.kernel_difference(problem)
    kernels_are_right = difference <= self_test.KERNEL_TOLERANCE
    say("kernel test", f"{'passed' if kernels_are_right else 'FAILED'}: differs from NumPy by {difference:.1e}")
    try:
        transform_is_right = self_test.transform_is_right(machine, world)
        say("transform", "finds a wave's mode, and comes back" if transform_is_right else "FAILED")
    except MissingFft as error:
        transform_is_right = True
        say("transform", f"not tested, and only spectra, mean fields and split-step need it: {error}")
    except (InputError, RuntimeError) as error:  # the latter are MPI's own
        raise InputError(f"the transform test failed: {error}.{advice}") from None
    if not (halo_is_right and kernels_are_right and transform_is_right):
        raise InputError("the self-test failed; do not trust results from this set-up")
