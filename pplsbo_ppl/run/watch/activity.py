"""What is going on in a study: who runs it, what is out, and when it should end."""

import heapq
import math
import statistics
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from pplsbo_ppl.problem.fidelity import SLACK
from pplsbo_ppl.run import supervisor
from pplsbo_ppl.run.progress import clock, duration
from pplsbo_ppl.run.solve import exit_record
from pplsbo_ppl.run.watch.presence import Run, announced
from pplsbo_ppl.store.holder import is_held
from pplsbo_ppl.store.judgement import Entry
from pplsbo_ppl.store.place import TRIALS, trial_folder

Whereabouts = Literal["running", "unattended", "uncollected", "interrupted", "asked"]
WHEREABOUTS: dict[Whereabouts, str] = {
    "running": "running",
    "unattended": "its solver is still running, and the next run waits for it",
    "uncollected": "its solver has ended, and the next run takes it up",
    "interrupted": "not running; the next run takes it up",
    "asked": "handed out by ask, and waiting for tell",
}
_RECENT = 30  # results whose times stand for those to come


@dataclass(frozen=True)
class Pending:
    id: int
    seconds: float  # since it was proposed
    state: Whereabouts


@dataclass(frozen=True)
class Activity:
    now: float  # Unix time, as are the others
    runs: list[Run]  # those that are alive
    killed: Run | None  # the latest one that was killed, if none is alive
    pending: list[Pending]
    last_result: float | None
    end: float | None  # when the budget should be spent, if a run is alive and it can be told

    @classmethod
    def of(
        cls, entries: Sequence[Entry], folder: Path | None, own: Run | None = None
    ) -> "Activity":
        """Gather it. `own` is the caller's run, which has no file if the study is in memory."""
        now, found = time.time(), announced(folder) if folder else []
        others = [run for run in found if own is None or run.mark["run"] != own.mark["run"]]
        runs = [run for run in others if folder and run.is_alive(folder)] + ([own] if own else [])
        proposed = [e for e in entries if e.record.origin != "added" and not e.dropped]
        out = [entry for entry in proposed if entry.record.state == "pending"]
        done = [entry for entry in proposed if entry.record.finished is not None]
        done.sort(key=lambda entry: entry.record.finished or 0)
        pending = [
            Pending(e.record.id, max(0.0, now - e.record.created), _find(e, runs, folder))
            for e in out
        ]
        spent = math.ceil(sum(map(_cost, proposed)) - SLACK)
        left = _time_left(runs, done[-_RECENT:], pending, spent, now) if runs else None
        return cls(
            now=now,
            runs=runs,
            killed=others[-1] if others and not runs else None,
            pending=pending,
            last_result=done[-1].record.finished if done else None,
            end=None if left is None else now + left,
        )

    @property
    def is_running(self) -> bool:
        """A run that has not announced itself shows only in the trials that it holds."""
        return bool(self.runs) or any(trial.state == "running" for trial in self.pending)

    def facts(self) -> list[tuple[str, str]]:
        """Describe the activity in lines of words, each with its heading."""
        facts = [("Running", self._running())]
        if self.last_result is not None:
            facts.append(("Last result", self._moment(self.last_result)))
        if self.runs:
            unknown = "not known before the first result"
            facts.append(("Estimated end", self._moment(self.end) if self.end else unknown))
        return facts

    def _running(self) -> str:
        if self.runs:
            return "yes: " + "; ".join(
                f"process {run.mark['pid']} on {run.mark['host']}, since {clock(run.started)}"
                for run in self.runs
            )
        if self.killed:
            return (
                f"no: the last run was killed, or lost its machine, after {clock(self.killed.seen)}"
                ". Run it again to resume."
            )
        return "yes" if self.is_running else "no"

    def _moment(self, when: float) -> str:
        seconds = abs(when - self.now)
        gap = f"{seconds:.0f} s" if seconds < 120 else duration(seconds)
        return f"{clock(when)}, " + (f"in about {gap}" if when > self.now else f"{gap} ago")


def schedule(
    ages: Sequence[float], to_come: int, workers: int, simulating: float, proposing: float
) -> float:
    """Return the seconds until the trials out for `ages`, and `to_come` more, have ended.

    Designs are proposed one at a time, each once a worker is free. An overdue trial is given a
    tenth of its age again.
    """
    busy = [max(simulating - age, age / 10) for age in ages]
    free = sorted([*busy, *[0.0] * (workers - len(busy))])  # a sorted list is a heap
    proposed = 0.0
    for _ in range(to_come):
        proposed = max(proposed, free[0]) + proposing
        heapq.heapreplace(free, proposed + simulating)
    return max(free)


def _time_left(
    runs: Sequence[Run], done: Sequence[Entry], pending: Sequence[Pending], spent: int, now: float
) -> float | None:
    started = min(run.started for run in runs)
    records = [entry.record for entry in done]
    times = [(r.finished - r.created, r.created >= started) for r in records if r.finished]
    if not times:
        return None
    unbroken = [seconds for seconds, is_new in times if is_new]  # others may span a pause
    typical = statistics.mean(unbroken) if unbroken else statistics.median(t for t, _ in times)
    typical /= statistics.mean(map(_cost, done)) or 1  # for each unit of the budget
    ages = [min(t.seconds, now - started) for t in pending if t.state == "running"]
    left_over = sum(trial.state not in ("running", "asked") for trial in pending)
    to_come = max(0, max(run.budget for run in runs) - spent) + left_over
    workers = max(1, sum(run.workers for run in runs))
    return schedule(ages, to_come, workers, typical, max(run.proposing for run in runs))


def _cost(entry: Entry) -> float:
    return entry.problem.levels.cost(entry.trial.params)


def _find(entry: Entry, runs: Sequence[Run], folder: Path | None) -> Whereabouts:
    mark, number = entry.record.holder, entry.record.id
    if mark is None:
        return "asked"
    if any(run.mark["run"] == mark.get("run") for run in runs) or is_held(mark, number, folder):
        return "running"
    if folder is None:
        return "interrupted"
    solve = trial_folder(folder / TRIALS, number)
    if supervisor.is_supervised(solve):
        return "unattended"
    record = exit_record(solve)
    return "uncollected" if record.get("ending") in ("exit", "timeout") else "interrupted"
