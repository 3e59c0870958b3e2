"""How far to look at each proposal: a trust region, with regular steps outside it."""

from typing import Literal, NamedTuple

import numpy as np

from pplsbo_ppl.search.interface import History
from pplsbo_ppl.surrogate.warped.warps import Span, typical_value

Step = Literal["local", "free", "axis", "rival", "escape", "probe", "settle"]
ESCAPES: tuple[Step, ...] = ("axis", "rival", "escape")  # taken in turn

_WIDEST, _NARROWEST = 0.5, 0.01  # half-widths of the trust region
_PATIENCE = 3  # local steps that may fail before the region is halved
STALLED = 8  # results without progress
_SLIGHT = 3e-3  # progress, as a share of the way from a typical objective to the least
_DULL = -6.0  # the log acquisition of a local step that had next to nothing to gain


class Pace(NamedTuple):
    turn: int = 0  # proposals so far
    radius: float = 0.4
    misses: int = 0
    was_local: bool = False
    promise: float = 0.0  # the log acquisition of the last local step
    escapes: int = 0  # so far, of every kind

    def after_gain(self) -> "Pace":
        """By a local step."""
        return self._replace(radius=min(2 * self.radius, _WIDEST), misses=0)

    def after_miss(self) -> "Pace":
        """By a local step."""
        if self.misses + 1 < _PATIENCE:
            return self._replace(misses=self.misses + 1)
        return self._replace(radius=max(self.radius / 2, _NARROWEST), misses=0)

    def step(self, idle: int, relevance: np.ndarray, noisy: bool) -> Step:
        """Without progress, free steps become escapes, and in the end every other step does.
        Once local steps have also lost their promise, only one in four is left to them.

        Progress comes more rarely where many variables matter, so patience lasts longer there.
        Under noise, neighbours say little about a slope: most steps probe at a distance, and
        every third tries the model's own optimum, so that it is among the trials to pick from.
        """
        if noisy:
            return "settle" if self.turn % 3 == 1 else "probe"
        mattering = 1 / np.sum(relevance**2)
        escape = ESCAPES[self.escapes % len(ESCAPES)]
        if idle >= STALLED + mattering:
            dull = self.promise < _DULL and escape != "axis"
            return escape if self.was_local or dull else "local"
        if self.turn % 3 < 2:
            return "local"
        return escape if idle >= STALLED + mattering / 4 else "free"

    def taken(self, step: str, log_acquisition: float = 0.0) -> "Pace":
        return self._replace(
            turn=self.turn + 1,
            was_local=step == "local",
            promise=log_acquisition if step == "local" else self.promise,
            escapes=self.escapes + (step in ESCAPES),
        )


def idle_results(history: History) -> int:
    """How many results have come since one that was all but as good as the best feasible one."""
    objective = Span.of(history.outputs).apply(history.outputs)[:, 0]
    enough = objective[history.feasible].min(initial=np.inf) + _SLIGHT * typical_value(objective)
    matching = np.flatnonzero(history.feasible & (objective <= enough))
    return int(len(objective) - 1 - matching[0]) if len(matching) else 0
