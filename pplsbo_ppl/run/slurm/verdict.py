"""Whose fault it is when a job does not complete, as an exit code and a sentence."""

import re
from dataclasses import dataclass

from pplsbo_ppl.run.command import RETRY_CODE
from pplsbo_ppl.run.slurm.client import Status
from pplsbo_ppl.run.solve import MISMATCH_CODE, last_line_of

FAILURE_CODE = 255  # the one code that fails a trial under Dakota's conventions too

_DESIGNS_FAULT = ("TIMEOUT", "OUT_OF_MEMORY")
_CLUSTERS_FAULT = ("CANCELLED", "PREEMPTED", "NODE_FAIL", "BOOT_FAIL", "DEADLINE", "REVOKED")
_NOT_LAUNCHED = 53  # the signal that SLURM records for a script that it could not start
_NEVER_STARTS = re.compile(
    r"Partition(TimeLimit|Config)|(QOS|Assoc)Max\w+PerJob\w*|DependencyNeverSatisfied"
)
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


def on_refusal(message: str) -> Verdict:
    """Only a controller that is away, or a queue that is full, is worth another try."""
    if _PASSING.search(message):
        return Verdict(RETRY_CODE, f"sbatch could not submit the job for now: {message}")
    return Verdict(MISMATCH_CODE, f"sbatch refused the job: {message}")


def on_job(number: str, parts: list[Status]) -> Verdict | None:
    """None while it is worth waiting."""
    job = f"SLURM job {number}"
    if not parts:
        return Verdict(RETRY_CODE, f"{job} is no longer known, so nobody can tell how it ended")
    for part in parts:
        is_stuck = part.state == "PENDING" and _NEVER_STARTS.fullmatch(part.reason)
        if is_stuck and "," not in part.partitions:  # the reason tells of one partition only
            advice = "Correct what it asks for"
            return Verdict(MISMATCH_CODE, f"{job} can never start ({part.reason}). {advice}.")
    verdicts = [verdict for part in parts if (verdict := _on_part(job, part))]
    if len(verdicts) < len(parts):
        return None
    return max(verdicts, key=lambda verdict: (verdict.code != 0, verdict.code != RETRY_CODE))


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
    if line := last_line_of(part.logs):
        words += f": {line}"
    is_own = state == "FAILED" and not part.signal and 0 < part.code < FAILURE_CODE
    return Verdict(part.code if is_own else FAILURE_CODE, words)
