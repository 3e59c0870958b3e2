"""When a run should send out no more designs."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from pplsbo_ppl.problem.checks import finite_number, whole_number
from pplsbo_ppl.problem.limits import MAX_TRIALS, check_limit
from pplsbo_ppl.run.outcome import Stop

if TYPE_CHECKING:
    from pplsbo_ppl.run.ledger import Standing
    from pplsbo_ppl.store.trial import Trial

FIRST_FAILURES = 8  # failures in a row that stop a study whose simulator has never worked
LONG_STREAK = 15  # and one whose simulator has


@dataclass
class Rules:
    """Failures count within one run only, so that a repaired simulator gets a fresh chance."""

    budget: int
    target: float | None = None
    patience: int | None = None
    _streak: list[str] = field(default_factory=list, init=False)

    def __post_init__(self) -> None:
        self.budget = whole_number(self.budget, "budget", 1)
        check_limit(self.budget, MAX_TRIALS, "trials in the budget")
        if self.patience is not None:
            self.patience = whole_number(self.patience, "patience", 1)
        if self.target is not None:
            self.target = finite_number(self.target, "target")

    def observe(self, trial: Trial) -> None:
        if trial.state == "failed":
            self._streak.append(trial.error or "no reason given")
        else:
            self._streak.clear()

    def early_stop(self, standing: Standing) -> Stop | None:
        """A reason to stop although budget is left."""
        if len(self._streak) >= (LONG_STREAK if standing.complete else FIRST_FAILURES):
            return self._failures()
        sign, best = -1 if standing.maximize else 1, standing.best
        if self.target is not None and best is not None and sign * best <= sign * self.target:
            return Stop("target", f"Reached the target of {self.target:g} in {standing.objective}.")
        if self.patience is not None and standing.stale >= self.patience:
            what = "improvement" if best is not None else "gain in the front's hypervolume"
            return Stop("patience", f"No {what} in the last {standing.stale} trials.")
        return None

    def budget_stop(self, standing: Standing) -> Stop:
        if self._streak and not standing.complete:
            return self._failures()
        message = f"The budget of {self.budget} is spent."
        if standing.finished < self.budget:
            message += f" Results are still awaited for {self.budget - standing.finished} of them."
        return Stop("budget", message)

    def _failures(self) -> Stop:
        reasons = Counter(self._streak).most_common(3)
        listed = "".join(f"\n  {count} × {reason}" for reason, count in reasons)
        return Stop("failures", f"Stopped after {len(self._streak)} failed in a row:{listed}")
