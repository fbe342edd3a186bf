"""The command line. Each command has a module of its own, and none holds any physics."""

import time

STARTED = time.monotonic()  # --walltime counts from here
