"""Talking to SLURM through its commands. None of this needs accounting."""

import math
import os
import re
import subprocess
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

_SUBMITTED = re.compile(r"(\d+)(?:;(\S+))?\s*")
_PATH = re.compile(r"(?m)^ +(StdErr|StdOut)=(.*)$")
_FIELD = re.compile(r"(?<!\S)(JobState|Reason|ExitCode|PreemptTime|Partition|TimeLimit)=(\S*)")


class Refused(Exception):
    """SLURM did not do as it was asked. The message is its own."""


@dataclass(frozen=True)
class Job:
    id: str
    cluster: str = ""  # if sbatch chose one of several


@dataclass(frozen=True)
class Status:
    state: str
    code: int = 0
    signal: int = 0
    reason: str = ""  # why it waits
    partitions: str = ""
    preempted: bool = False  # set during the grace time too, whatever the state becomes
    logs: tuple[Path, ...] = ()  # standard error first
    time_limit: str = ""


def submit(arguments: list[str]) -> Job:
    words = ["sbatch", "--parsable", "--no-requeue", *arguments]
    said = []
    with subprocess.Popen(
        words,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        encoding="utf-8",
        errors="replace",
    ) as sbatch:
        assert sbatch.stdout is not None
        for line in sbatch.stdout:
            if submitted := _SUBMITTED.fullmatch(line):
                sbatch.terminate()  # it may have been told to wait
                return Job(submitted[1], submitted[2] or "")
            said.append(line.strip().removeprefix("sbatch: error: "))
    raise Refused(" ".join(said) or "it printed no job id")


def cancel(job: Job) -> None:
    _ask("scancel", job.cluster, job.id)


def statuses(job: Job) -> list[Status]:
    """List the parts of an array or heterogeneous job; none if SLURM has forgotten it."""
    try:
        text = _ask("scontrol", job.cluster, "show", "job", job.id)
    except Refused as error:
        if "Invalid job id" not in str(error):
            raise
        return _from_accounting(job)
    found = [_status(record) for record in re.split(r"(?m)^JobId=.*$", text)[1:]]
    if not found:
        raise Refused(f"scontrol printed {text!r:.200}")
    return found


def active_in(folder: Path, cluster: str) -> list[Job]:
    """List the user's jobs that wait, run or are being ended, and work in `folder`."""
    jobs = []
    for line in _ask("squeue", cluster, "--me", "--all", "--noheader", "-o", "%F %Z").splitlines():
        number, _, home = line.partition(" ")
        with suppress(OSError):
            if number.isdigit() and home and folder.samefile(home):
                jobs.append(Job(number, cluster))
    return jobs


def runs_any_job(cluster: str) -> bool:
    """Return whether any job of the user's holds resources."""
    states = "--states=RUNNING,SUSPENDED,COMPLETING,CONFIGURING"
    listed = _ask("squeue", cluster, "--me", "--all", "--noheader", states, "-o", "%i")
    return any(line[:1].isdigit() for line in listed.splitlines())  # a cluster's name may head it


def is_too_long(status: Status, cluster: str) -> bool:
    """Return whether a job asks for more time than each of its partitions allows."""
    for partition in status.partitions.split(","):
        most = re.search(
            r"MaxTime=(\S+)", _ask("scontrol", cluster, "show", "partition", partition)
        )
        if not (most and _seconds(status.time_limit) > _seconds(most[1])):
            return False
    return True


def _seconds(text: str) -> float:
    """Read [days-]hours:minutes:seconds. A word, such as Partition_Limit, compares with nothing."""
    if not (found := re.fullmatch(r"(?:(\d+)-)?(\d+):(\d+):(\d+)", text)):
        return math.inf if text == "UNLIMITED" else math.nan
    days, hours, minutes, seconds = map(int, found.groups("0"))
    return ((days * 24 + hours) * 60 + minutes) * 60 + seconds


def _status(record: str) -> Status:
    fields = dict(reversed(_FIELD.findall(record)))  # later lines quote the user's own text
    paths = dict(_PATH.findall(record))
    code, _, signal = fields.get("ExitCode", "0:0").partition(":")
    return Status(
        state=fields.get("JobState", ""),
        code=int(code),
        signal=int(signal),
        reason=fields.get("Reason", ""),
        partitions=fields.get("Partition", ""),
        preempted=fields.get("PreemptTime", "None")[:1].isdigit(),
        logs=tuple(Path(paths[name]) for name in ("StdErr", "StdOut") if paths.get(name)),
        time_limit=fields.get("TimeLimit", ""),
    )


def _from_accounting(job: Job) -> list[Status]:
    flags = ("--allocations", "--noheader", "--parsable2", "--format=State,ExitCode")
    try:
        text = _ask("sacct", job.cluster, f"--jobs={job.id}", *flags)
    except (Refused, FileNotFoundError):
        return []
    logs = (Path(f"slurm-{job.id}.out"),)
    rows = re.findall(r"(?m)^(\w+)[^|\n]*\|(\d+):(\d+)$", text)
    return [Status(state, int(code), int(signal), logs=logs) for state, code, signal in rows]


def _ask(program: str, cluster: str, *arguments: str) -> str:
    words = [program, *([f"--clusters={cluster}"] if cluster else []), *arguments]
    # The user's defaults for these commands filter jobs and change formats.
    habits = ("SQUEUE_", "SCANCEL_", "SACCT_", "SCONTROL_", "SLURM_TIME_FORMAT")
    ended = subprocess.run(
        words,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        encoding="utf-8",
        errors="surrogateescape",
        env={name: value for name, value in os.environ.items() if not name.startswith(habits)},
    )
    if ended.returncode:
        raise Refused(" ".join((ended.stderr or ended.stdout).split()))
    return ended.stdout
