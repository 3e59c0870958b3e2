"""When a run should send out no more designs."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple

from pplsbo_ppl.problem.checks import finite_number, is_number, whole_number
from pplsbo_ppl.problem.limits import MAX_TRIALS, check_limit
from pplsbo_ppl.run.logs import commonest_causes
from pplsbo_ppl.run.outcome import Stop

if TYPE_CHECKING:
    from pplsbo_ppl.problem.formulation import Formulation
    from pplsbo_ppl.run.ledger import Standing
    from pplsbo_ppl.store.trial import Trial

FIRST_FAILURES = 8  # failures in a row that stop a study whose simulator has never worked
LONG_STREAK = 15  # and one whose simulator has
LEAST_RESULTS = 10  # before a suspect value stops a run: the next few often show it to be ordinary
LEAST_SEARCHED = 10  # results of the method's own designs, before its headroom is believed
_LEAST_GAIN = 1e-3  # the share by which an estimate must improve, since it never settles exactly


class Margin(NamedTuple):
    """A gain too small to simulate for: in the objective's units, or a share of its best value."""

    size: float
    is_share: bool

    @classmethod
    def of(cls, given: Any, name: str = "headroom") -> Margin:
        size, is_share = given, isinstance(given, str) and given.rstrip().endswith("%")
        if is_share:
            with suppress(ValueError):
                size = float(given.rstrip().removesuffix("%")) / 100
        if not is_number(size) or not 0 < size < math.inf:
            raise ValueError(
                f"{name} must be a gain above zero, in the objective's units or as a share of its "
                f'best value such as "1%", not {given!r:.80}.'
            )
        return cls(float(size), is_share)

    def at(self, best: float) -> float:
        return self.size * abs(best) if self.is_share else self.size


def check_stops(problem: Formulation, stops: Mapping[str, Any]) -> None:
    """Refuse the rules among `stops` that could not judge this problem's progress."""
    given = [name for name in ("target", "patience", "headroom") if stops.get(name) is not None]
    if problem.uncertainty and "headroom" in given:
        raise ValueError(
            "headroom cannot stop a study with uncertain inputs or scatter, since no trial has a "
            "value of the objective. Use patience or target, which go by a model's estimate."
        )
    if problem.uncertainty and "patience" in given and len(problem.objectives) > 1:
        raise ValueError(
            "patience cannot stop a study with uncertain inputs and several objectives, since its "
            "front is only an estimate. Go by the budget, and resume with more if need be."
        )
    if problem.observed and (unfit := [name for name in given if name != "target"]):
        raise ValueError(
            f"{unfit[0]} cannot stop a calibration, whose later trials sharpen the posterior and "
            "seldom improve the fit. Go by the budget; the report says if more would help."
        )


@dataclass
class Rules:
    """A run's rules for stopping.

    Failures count within one run only, so that a repaired simulator gets a fresh chance.
    """

    budget: int
    target: float | None = None
    patience: int | None = None
    headroom: float | str | None = None
    _streak: list[str] = field(default_factory=list, init=False)
    _failed: set[Hashable] = field(default_factory=set, init=False)  # the streak's designs

    def __post_init__(self) -> None:
        self.budget = whole_number(self.budget, "budget", 1)
        check_limit(self.budget, MAX_TRIALS, "trials in the budget")
        if self.patience is not None:
            self.patience = whole_number(self.patience, "patience", 1)
        if self.target is not None:
            self.target = finite_number(self.target, "target")
        self._margin = None if self.headroom is None else Margin.of(self.headroom)
        self._weighed = 0  # complete trials, when the headroom was last found
        self._estimates: dict[int, float | None] = {}  # by the number of complete trials

    def observe(self, trial: Trial, problem: Formulation) -> None:
        """Count a finished trial in the streak of failures. A design counts once in all cases."""
        if trial.state == "failed":
            self._streak.append(trial.error or "no reason given")
            design = problem.design_of(problem.declared.flat(trial.params))
            self._failed.add(tuple(design.values()) if problem.cases else trial.id)
        else:
            self._streak.clear()
            self._failed.clear()

    def with_estimate(self, standing: Standing, estimate: Callable[[], float | None]) -> Standing:
        """Under uncertainty, let a model's `estimate` of the best objective stand for `best`.

        It fits a model, so it is called once for a result, and only for a rule that needs it.
        Patience counts within one run.
        """
        if self.target is None and self.patience is None:
            return standing
        if standing.searched < LEAST_SEARCHED or standing.finished >= self.budget:
            return standing
        if standing.complete not in self._estimates:
            self._estimates[standing.complete] = estimate()
        if (best := self._estimates[standing.complete]) is None:
            return standing
        sign = -1 if standing.maximize else 1
        lead, since = None, 0  # the last estimate that was a real gain, and when it came
        for count, value in self._estimates.items():
            if value is None:
                continue
            if lead is None or sign * (lead - value) > _LEAST_GAIN * abs(lead):
                lead, since = value, count
        return replace(standing, best=best, unimproved=standing.complete - since)

    def early_stop(self, standing: Standing) -> Stop | None:
        """Return any reason to stop although budget is left."""
        is_unproven = not standing.complete and len(self._streak) >= FIRST_FAILURES
        if is_unproven or len(self._failed) >= LONG_STREAK:
            return self._failures()
        if standing.question and standing.results >= LEAST_RESULTS:
            return Stop("ambiguous", standing.question)
        if standing.queued:
            return None
        sign, best = -1 if standing.maximize else 1, standing.best
        if self.target is not None and best is not None and sign * best <= sign * self.target:
            return Stop("target", f"Reached the target of {self.target:g} in {standing.objective}.")
        if self.patience is not None and standing.unimproved >= self.patience:
            what = "improvement" if best is not None else "gain in the front's hypervolume"
            return Stop("patience", f"No {what} in the last {standing.unimproved} trials.")
        return None

    def headroom_stop(
        self, standing: Standing, find: Callable[[float], float | None]
    ) -> Stop | None:
        """Return a stop if little is left to gain.

        `find` takes the margin, and gives the most that may still be gained, or None if that is
        more. It may fit a model, so it is called once for a result.
        """
        if self._margin is None or standing.best is None or standing.finished >= self.budget:
            return None
        if standing.queued:
            return None
        if standing.searched < LEAST_SEARCHED or standing.complete == self._weighed:
            return None
        self._weighed = standing.complete
        margin = self._margin.at(standing.best)
        if (most := find(margin)) is None or most > margin:
            return None
        return Stop(
            "headroom",
            f"More trials would probably improve {standing.objective} by at most {most:.3g}, which "
            f"is within the headroom of {self.headroom}. This cannot see other basins.",
        )

    def budget_stop(self, standing: Standing) -> Stop:
        if self._streak and not standing.complete:
            return self._failures()
        message = f"The budget of {self.budget} is spent."
        if standing.finished < self.budget:
            message += f" Results are still awaited for {self.budget - standing.finished} of them."
        return Stop("budget", message)

    def _failures(self) -> Stop:
        reasons = commonest_causes(self._streak)[:3]
        listed = "".join(f"\n  {count} × {reason}" for reason, count in reasons)
        return Stop("failures", f"Stopped after {len(self._streak)} failed in a row:{listed}")
