"""A real SLURM of one node, without accounting, in a network namespace of its own."""

import os
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest

from tests.run.support import wait_for

CLIENTS = ("sbatch", "squeue", "scontrol", "scancel", "sacct", "sinfo")
NEEDED = (*CLIENTS, "slurmctld", "slurmd", "munged", "unshare", "nsenter", "ip")
CONFIGURATION = """
ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
SlurmUser=root
AuthInfo=socket={home}/munge.socket
StateSaveLocation={home}/state
SlurmdSpoolDir={home}/spool
SlurmctldPidFile={home}/slurmctld.pid
SlurmdPidFile={home}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
SchedulerParameters=sched_interval=1,batch_sched_delay=0
PreemptType=preempt/partition_prio
PreemptMode=CANCEL
ReturnToService=2
MessageTimeout=5
KillWait=5
NodeName=localhost NodeAddr=127.0.0.1 CPUs=32 RealMemory=128000
PartitionName=main Nodes=ALL Default=YES MaxTime=48:00:00
PartitionName=short Nodes=ALL MaxTime=10
PartitionName=gentle Nodes=ALL GraceTime=60
PartitionName=urgent Nodes=ALL PriorityTier=2
"""
# SLURM resolves addresses only for a family that has one beyond 127.0.0.1.
NAMESPACE = "ip link set lo up && ip address add 127.0.0.2/8 dev lo && hostname localhost"


@contextmanager
def one_node() -> Iterator[list[str]]:
    """Put its commands on PATH, and give the words that run any other program beside it."""
    if not all(map(shutil.which, NEEDED)) or os.geteuid() != 0:
        pytest.skip("needs root, and Debian's slurm-wlm, munge and iproute2")
    with ExitStack() as stack:
        home = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        patch = stack.enter_context(pytest.MonkeyPatch.context())
        log = stack.enter_context((home / "daemons.log").open("w"))

        def start(*words, **options):
            process = subprocess.Popen(words, **{"stdout": log, "stderr": log, **options})
            stack.enter_context(process)
            stack.callback(process.terminate)
            return process

        shell = f"{NAMESPACE} && echo up && exec cat"
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        holder = start("unshare", "--net", "--uts", "sh", "-c", shell, **pipes)
        if not holder.stdout.readline():
            pytest.skip("this system lets no test make a network namespace")
        inside = ["nsenter", f"--target={holder.pid}", "--net", "--uts"]

        for folder in ("state", "spool", "bin"):
            (home / folder).mkdir()
        (home / "slurm.conf").write_text(CONFIGURATION.format(home=home))
        (home / "munge.key").write_bytes(os.urandom(128))
        (home / "munge.key").chmod(0o600)
        for name in CLIENTS:
            words = shlex.join([*inside, shutil.which(name)])
            (home / "bin" / name).write_text(f'#!/bin/sh\nexec {words} "$@"\n')
            (home / "bin" / name).chmod(0o755)
        patch.setenv("SLURM_CONF", str(home / "slurm.conf"))
        patch.setenv("PATH", str(home / "bin"), prepend=os.pathsep)

        files = [f"--{kind}-file={home}/munge.{kind}" for kind in ("key", "pid", "seed")]
        start(*inside, "munged", "-F", "--force", f"--socket={home}/munge.socket", *files)
        wait_for((home / "munge.socket").exists)
        daemons = [start(*inside, name, "-D") for name in ("slurmctld", "slurmd")]

        def is_up():
            assert all(d.poll() is None for d in daemons), (home / "daemons.log").read_text()
            return ask("sinfo", "--noheader", "--format=%T") == "idle"

        wait_for(is_up)
        stack.callback(cancel_all)
        yield inside


def ask(*words) -> str:
    return subprocess.run(words, capture_output=True, text=True).stdout.strip()


def cancel_all() -> None:
    ask("scancel", "--user=root")
    wait_for(lambda: not ask("squeue", "--noheader"))
