"""A rival that finds the ground state of a case file, with whichever release is on its path."""

import argparse
import gc
import logging
import resource
import time

from turns import serve

import dist2shoc as ds

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("case")
options = parser.parse_args()


def relax(**settings: object) -> dict[str, float]:
    gc.collect()  # so that the last simulation does not count in the peak
    simulation = ds.Simulation.from_case(options.case, backend="cpu", threads=1, progress="none")
    began = time.perf_counter()
    found = simulation.relax(**settings)
    peak = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return found | {"seconds": time.perf_counter() - began, "peak": peak}


logging.disable()
relax(tolerance=1e30)  # to compile
serve(None, relax)
