"""`pplsbo sbatch`: submit a job, wait for it, and exit as a solver in its place would."""

import shutil
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from pplsbo_ppl.run.command import RETRY_CODE
from pplsbo_ppl.run.progress import say
from pplsbo_ppl.run.slurm import client
from pplsbo_ppl.run.slurm.client import Job, Refused, Status
from pplsbo_ppl.run.slurm.verdict import (
    Verdict,
    awaits_quota,
    cannot_start,
    on_job,
    on_refusal,
    over_quota,
)
from pplsbo_ppl.run.solve import MISMATCH_CODE

# In the folder for as long as a job may be alive, and moved aside with the rest of its attempt.
# It holds the name of the job's cluster, if any.
_UNFINISHED = "slurm.unfinished"
_LONGEST_PAUSE = 30.0  # seconds; the controller remembers a finished job for 300 by default
_QUOTA_PATIENCE = 3600.0  # seconds; SLURM updates a job's reason only now and then


def sbatch(arguments: Sequence[str]) -> int:
    """Run the job. The verdict goes last on standard error, to become the trial's error."""
    verdict = _run(list(arguments))
    say(verdict.words)
    return verdict.code


def _run(arguments: list[str]) -> Verdict:
    for program in ("sbatch", "scontrol", "squeue", "scancel"):
        if not shutil.which(program):
            advice = "Run pplsbo on a machine that may submit jobs."
            return Verdict(MISMATCH_CODE, f"SLURM's {program} is not on PATH. {advice}")
    job, mark = None, Path(_UNFINISHED)
    try:
        if _end_earlier_jobs():  # what they wrote as they ended must be set aside too
            return Verdict(RETRY_CODE, "an earlier attempt's SLURM job had to be ended first")
        mark.touch()
        job = client.submit(arguments)
        say(f"Submitted SLURM job {job.id}")
        with suppress(OSError):
            mark.write_text(job.cluster, encoding="utf-8")
        verdict = _await(job)
    except Refused as error:  # the mark stays: a job can be queued although sbatch timed out
        return on_refusal(str(error))
    except KeyboardInterrupt:
        with suppress(Refused):
            if job:
                client.cancel(job)
        return Verdict(RETRY_CODE, "the wait for the SLURM job was interrupted")
    if verdict.is_queued or verdict.code == MISMATCH_CODE:
        with suppress(Refused):
            client.cancel(job)
    else:
        mark.unlink(missing_ok=True)
    return verdict


def _await(job: Job) -> Verdict:
    pauses, told = _pauses(), ""
    blocked = 0.0  # seconds for which a quota has held the job back, with no other job running
    while True:
        time.sleep(pause := next(pauses))
        try:
            parts = client.statuses(job)
            verdict = on_job(job.id, parts) or _on_time_limit(job, parts)
            is_blocked = not verdict and any(map(awaits_quota, parts))
            blocked = blocked + pause if is_blocked and not client.runs_any_job(job.cluster) else 0
        except Refused as error:  # jobs run on while the controller is away
            news = f"SLURM does not answer: {error}"
        else:
            if verdict:
                return verdict
            if blocked >= _QUOTA_PATIENCE:
                return over_quota(job.id, next(filter(awaits_quota, parts)).reason)
            news = f"SLURM job {job.id} is {parts[0].state} ({parts[0].reason})"
        if news != told:
            say(news.removesuffix(" (None)"))
            told = news


def _on_time_limit(job: Job, parts: list[Status]) -> Verdict | None:
    """Judge a job that is too long for one of its partitions by the limits of them all."""
    for part in parts:
        is_refused = (part.state, part.reason) == ("PENDING", "PartitionTimeLimit")
        if is_refused and client.is_too_long(part, job.cluster):
            return cannot_start(job.id, part.reason)
    return None


def _end_earlier_jobs() -> bool:
    """Cancel the jobs that a killed wrapper left in this folder. Tell whether there were any."""
    found = False
    for mark in Path().glob(f"attempt-*/{_UNFINISHED}"):
        cluster, pauses = mark.read_text(encoding="utf-8"), _pauses()
        while jobs := client.active_in(Path(), cluster):
            found = True
            for job in jobs:
                with suppress(Refused):  # it may have ended meanwhile
                    client.cancel(job)
            time.sleep(next(pauses))
        mark.unlink()
    return found


def _pauses() -> Iterator[float]:
    pause = 1.0
    while True:
        yield pause
        pause = min(1.2 * pause, _LONGEST_PAUSE)
