"""Which kind of step each proposal takes: mostly local ones, and others at regular intervals."""

from typing import NamedTuple

import numpy as np

from pplsbo_ppl.observations import Observations
from pplsbo_ppl.search.tuning import Tuning
from pplsbo_ppl.surrogate.warped.warps import Span, typical_value


class Schedule(NamedTuple):
    iteration: int = 0  # proposals so far
    was_local: bool = False
    promise: float = 0.0  # the log acquisition of the last local step
    escapes: int = 0  # so far, of every kind

    def step(self, idle: int, shares: np.ndarray, noisy: bool, tuning: Tuning) -> str:
        """Without progress, free steps become escapes, and in the end every other step does.
        Once local steps have also lost their promise, only one in four is left to them.

        Progress comes more rarely where many variables matter, so patience lasts longer there.
        Under noise, neighbours say little about a slope: most steps probe at a distance, and
        every third tries the model's own optimum, so that it is among the trials to pick from.
        """
        if noisy:
            return "settle" if self.iteration % 3 == 1 else "probe"
        mattering = 1 / np.sum(shares**2)
        escape = tuning.escapes[self.escapes % len(tuning.escapes)]
        if idle >= tuning.stalled + mattering:
            dull = self.promise < tuning.dull and escape != "axis"
            return escape if self.was_local or dull else "local"
        if self.iteration % 3 < 2:
            return "local"
        return escape if idle >= tuning.stalled + mattering / 4 else "free"

    def after(self, step: str, tuning: Tuning, log_acquisition: float = 0.0) -> "Schedule":
        promise = log_acquisition if step == "local" else self.promise
        escapes = self.escapes + (step in tuning.escapes)
        return Schedule(self.iteration + 1, step == "local", promise, escapes)


def idle_results(history: Observations, slight: float) -> int:
    """How many results have come since one that was all but as good as the best feasible one."""
    objective = Span.of(history.objective).apply(history.objective)
    enough = objective[history.feasible].min(initial=np.inf) + slight * typical_value(objective)
    matching = np.flatnonzero(history.feasible & (objective <= enough))
    return int(len(objective) - 1 - matching[0]) if len(matching) else 0
