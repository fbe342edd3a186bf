"""Three hosts and a login host on one machine, each in namespaces of its own, on a network with no way out."""

import contextlib
import shlex
import subprocess
import sys
from pathlib import Path

from .processes import environment, wait_for

NODES = ("n1", "n2", "n3")
ADDRESSES = {name: f"10.77.0.{number}" for number, name in enumerate(("hub", *NODES), 1)}
BIN = Path(sys.executable).parent

SLURM_CONF = """\
ClusterName=test
SlurmctldHost=hub
AuthType=auth/none
CredType=cred/none
AuthInfo=cred_expire=5
SlurmUser=root
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SlurmdParameters=config_overrides
SchedulerParameters=sched_interval=1,batch_sched_delay=0
SlurmdTimeout=15
MessageTimeout=3
TCPTimeout=1
StateSaveLocation={state}/slurm
SlurmdSpoolDir={state}/slurm/%n
SlurmctldPidFile={state}/slurm/hub.pid
SlurmdPidFile={state}/slurm/%n.pid
NodeName=n[1-3] CPUs=1
PartitionName=main Nodes=ALL Default=YES MaxTime=INFINITE State=UP
"""


class Hosts:
    """Starts programs on the hosts, and breaks the hosts and their links. Needs root."""

    def __init__(self, state):
        self._state, self._holders, self._started = state, {}, []
        self._variables = {"MPIR_CVAR_CH4_NETMOD": "ofi", "FI_PROVIDER": "tcp", "FI_TCP_IFACE": "eth0"}
        self._variables["SLURM_CONF"] = str(state / "slurm.conf")
        (state / "hosts").write_text(
            "127.0.0.1 localhost\n" + "".join(f"{ip} {name}\n" for name, ip in ADDRESSES.items())
        )

    def boot(self):
        for name, address in ADDRESSES.items():
            # The hub keeps the machine's process ids, by which it finds the others.
            own_ids = [] if name == "hub" else ["--pid", "--mount-proc"]
            script = (
                'hostname "$1"; mount --bind "$2/hosts" /etc/hosts; mount -t tmpfs none /dev/shm; echo; exec sleep 900'
            )
            line = ["unshare", "--net", "--uts", "--ipc", "--mount", "--kill-child", *own_ids, "sh", "-ec", script]
            self._holders[name] = subprocess.Popen([*line, "sh", name, self._state], stdout=subprocess.PIPE)
            assert self._holders[name].stdout.readline()
            if name == "hub":
                self.on("hub", "ip link add eth0 type bridge")
            else:
                self.on("hub", f"ip link add to-{name} type veth peer name eth0 netns {self._holders[name].pid}")
                self.on("hub", f"ip link set to-{name} master eth0 up")
            self.on(name, f"ip address add {address}/24 dev eth0; ip link set eth0 up; ip link set lo up")
        # mpiexec calls this as it would ssh.
        cases = "".join(f'{name}) exec {" ".join(self._entering(name, "$PWD"))} sh -c "$*";;\n' for name in NODES)
        (self._state / "ssh").write_text(f"#!/bin/sh\nshift; host=$1; shift\ncase $host in\n{cases}esac\n")
        (self._state / "ssh").chmod(0o755)

    def _entering(self, name, folder):
        pid = self._holders[name].pid
        own_ids = [] if name == "hub" else [f"--pid=/proc/{pid}/ns/pid_for_children"]
        return ["nsenter", f"--target={pid}", "--net", "--uts", "--ipc", "--mount", *own_ids, "-W", str(folder)]

    def start(self, name, *words, **options):
        pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        line = [*self._entering(name, Path.cwd()), *map(str, words)]
        self._started.append(subprocess.Popen(line, env=environment(**self._variables), **pipes | options))
        return self._started[-1]

    def on(self, name, script):
        """Run a shell script on a host, assert that it succeeds, and return its output."""
        process = self.start(name, "sh", "-ec", script)
        out, err = process.communicate(timeout=60)
        assert process.returncode == 0, err
        return out

    def dist2shoc(self, *arguments, nodes=NODES, ranks=3):
        remote = [
            "-launcher",
            "ssh",
            "-launcher-exec",
            self._state / "ssh",
            "-iface",
            "eth0",
            "-hosts",
            ",".join(nodes),
        ]
        return self.start("hub", BIN / "mpiexec", *remote, "-n", ranks, BIN / "dist2shoc", *arguments)

    def cut_link(self, name):
        self.on("hub", f"ip link set to-{name} down")

    def slow_link(self, name, rate):
        self.on(name, f"tc qdisc add dev eth0 root tbf rate {shlex.quote(rate)} burst 128kb latency 200ms")

    def crash(self, name):
        self._holders[name].kill()

    def start_slurm(self):
        (self._state / "slurm.conf").write_text(SLURM_CONF.format(state=self._state))
        for name in ADDRESSES:
            (self._state / "slurm" / name).mkdir(parents=True)
            with (self._state / f"{name}.log").open("w") as log:
                self.start(name, "slurmctld" if name == "hub" else "slurmd", "-D", stdout=log, stderr=log)
        wait_for(lambda: self.on("hub", "sinfo --noheader --format=%t:%D || true").strip() == "idle:3", pause=0.3)

    def shut_down(self):
        for process in (*self._holders.values(), *self._started):
            process.kill()
            with contextlib.suppress(subprocess.TimeoutExpired, ValueError):
                process.communicate(timeout=2)
