"""The command line: a small file per command, and no physics."""

import time

STARTED = time.monotonic()  # --walltime counts from here
