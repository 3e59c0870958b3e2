"""Whose fault it is when a job does not complete, as an exit code and a sentence."""

import re
from dataclasses import dataclass

from pplsbo_ppl.run.command import RETRY_CODE
from pplsbo_ppl.run.logs import telling_line
from pplsbo_ppl.run.slurm.client import Status
from pplsbo_ppl.run.solve import MISMATCH_CODE

FAILURE_CODE = 255  # the one code that fails a trial under Dakota's conventions too

_DESIGNS_FAULT = ("TIMEOUT", "OUT_OF_MEMORY")
_CLUSTERS_FAULT = ("CANCELLED", "PREEMPTED", "NODE_FAIL", "BOOT_FAIL", "DEADLINE", "REVOKED")
_NOT_LAUNCHED = 53  # the signal that SLURM records for a script that it could not start

# Why a job waits, from SLURM's page "Job Reason Codes". Any other reason may clear by itself.
_NEVER_STARTS = re.compile(
    r"DependencyNeverSatisfied|InvalidAccount|InvalidQOS|ReservationDeleted|BadConstraints"
)
_NEVER_STARTS_IN_PARTITION = re.compile(
    r"Partition(TimeLimit|NodeLimit|Config)|(Account|QOS)NotAllowed|MaxMemPerLimit|QOSMin\w+"
    r"|(QOS|Assoc)Max\w+Per(Job|Node)(Limit)?"
)
# SLURM holds a job after these mishaps, and releases it only when a person tells it to.
_HELD = re.compile(r"JobHoldMaxRequeue|BurstBufferOperation.*|\w+_requeued_held")
# These clear when the user's other jobs end, unless the job alone is over the limit or the
# allocation of time is spent.
_OWN_QUOTA = re.compile(r"QOSMax\w+PerUser(Limit)?|(QOS|Assoc)Grp(\w+(?<!Run)Minutes|Wall)(Limit)?")

_PASSING = re.compile(
    r"unable to contact|timed out|temporar|try again|standby|zero bytes|transport endpoint"
    r"|connection (refused|reset|failure)|communication|munge|inactive or drain"
    r"|SubmitJob",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Verdict:
    code: int
    words: str
    is_queued: bool = False  # the job is still there, and must be cancelled


def on_refusal(message: str) -> Verdict:
    """Judge a refusal. Only an absent controller or a full queue is worth another try."""
    if _PASSING.search(message):
        return Verdict(RETRY_CODE, f"sbatch could not submit the job for now: {message}")
    return Verdict(MISMATCH_CODE, f"sbatch refused the job: {message}")


def on_job(number: str, parts: list[Status]) -> Verdict | None:
    """Judge a job by its parts, or return None while it is worth waiting."""
    job = f"SLURM job {number}"
    if not parts:
        return Verdict(RETRY_CODE, f"{job} is no longer known, so nobody can tell how it ended")
    for part in parts:
        if _never_starts(part):
            return cannot_start(number, part.reason)
        if part.state in ("PENDING", "REQUEUE_HOLD") and _HELD.fullmatch(part.reason):
            return Verdict(RETRY_CODE, f"{job} was held by SLURM ({part.reason})", is_queued=True)
    verdicts = [verdict for part in parts if (verdict := _on_part(job, part))]
    if len(verdicts) < len(parts):
        return None
    return max(verdicts, key=lambda verdict: (verdict.code != 0, verdict.code != RETRY_CODE))


def cannot_start(number: str, reason: str) -> Verdict:
    words = f"SLURM job {number} can never start ({reason}). Correct what it asks for."
    return Verdict(MISMATCH_CODE, words, is_queued=True)


def awaits_quota(part: Status) -> bool:
    """Return whether a job waits on a limit that should clear once the user runs nothing else."""
    return part.state == "PENDING" and bool(_OWN_QUOTA.fullmatch(part.reason))


def over_quota(number: str, reason: str) -> Verdict:
    words = (
        f"SLURM job {number} stays over a limit ({reason}) although none of your jobs is running. "
        "Ask for less, or have your allocation raised."
    )
    return Verdict(MISMATCH_CODE, words, is_queued=True)


def _never_starts(part: Status) -> bool:
    if _NEVER_STARTS.fullmatch(part.reason):  # SLURM may itself have given up on the job
        return part.state in ("PENDING", "RESV_DEL_HOLD", "FAILED", "CANCELLED")
    if part.state != "PENDING" or "," in part.partitions:  # the reason tells of one partition only
        return False
    return bool(_NEVER_STARTS_IN_PARTITION.fullmatch(part.reason))


def _on_part(job: str, part: Status) -> Verdict | None:
    if part.state not in ("COMPLETED", "FAILED", *_DESIGNS_FAULT, *_CLUSTERS_FAULT):
        return None
    # In its grace time a solver is asked to stop, and its script may well go on to exit with 0.
    state = "PREEMPTED" if part.preempted else part.state
    words = f"{job} ended as {state}"
    if state == "COMPLETED":
        return Verdict(0, words)
    if state in _CLUSTERS_FAULT:
        return Verdict(RETRY_CODE, words)
    if state == "FAILED" and part.signal == _NOT_LAUNCHED:
        for log in part.logs:
            if not log.parent.is_dir():
                return Verdict(MISMATCH_CODE, f"{job} cannot write {log}. Make its folder.")
        return Verdict(RETRY_CODE, f"{job} could not be launched on its node")
    if state == "FAILED" and part.signal:
        words += f", by signal {part.signal}"
    if line := telling_line(part.logs):
        words += f": {line}"
    is_own = state == "FAILED" and not part.signal and 0 < part.code < FAILURE_CODE
    return Verdict(part.code if is_own else FAILURE_CODE, words)
