"""Progress on standard error, a line for each event."""

from __future__ import annotations

import sys
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pplsbo_ppl.run.ledger import Standing
    from pplsbo_ppl.store.trial import Trial


def printable(text: str) -> str:
    """`text` with the characters that a terminal would act upon written as escapes."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)


def say(text: str) -> None:
    """Write a message. A terminal that has gone away is no reason to end a run."""
    if sys.stderr is not None:
        with suppress(OSError, ValueError):
            sys.stderr.write(printable(text) + "\n")
            sys.stderr.flush()


def duration(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.1f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"


@dataclass(frozen=True)
class Progress:
    shown: bool
    budget: int

    def note(self, text: str) -> None:
        if self.shown:
            say(text)

    def waiting(self, trial: Trial, reason: str, seconds: float) -> None:
        self.note(f"Trial {trial.id} will be tried again in {duration(seconds)}: {reason}")

    def finished(self, trial: Trial, standing: Standing, seconds: float) -> None:
        count = f"[{standing.finished:>{len(str(self.budget))}}/{self.budget}]"
        if trial.state == "failed":
            self.note(f"{count} trial {trial.id:<3} failed: {trial.error}")
            return
        value = f"{standing.objective} = {trial.outputs[standing.objective]:<12.6g}"
        verdict = "feasible" if trial.feasible else "infeasible"
        best = "none feasible yet" if standing.best is None else f"best {standing.best:.6g}"
        self.note(
            f"{count} trial {trial.id:<3} {value} {verdict:<10}  {best:<17}  {duration(seconds)}"
        )
