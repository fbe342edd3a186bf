"""Runs the split-step comparison on two hosts with slow links, for scripts/slow-link-study."""

import sys
import tempfile
from pathlib import Path

from support.hosts import NODES, Hosts


def study(hosts, rate, *options):
    for name in NODES[:2]:
        hosts.slow_link(name, rate)
    return hosts.dist2shoc("compactness", "--only-split-step", *options, nodes=NODES[:2], ranks=2)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as state:
        hosts = Hosts(Path(state))
        try:
            hosts.boot()
            print(*(process := study(hosts, *sys.argv[1:])).communicate())
        finally:
            hosts.shut_down()
    sys.exit(process.returncode)
