"""What each result says about how far to go.

With several workers a result comes back long after its proposal, and out of turn. So the steps
that steer the trust region and the leash are noted when they go out, and judged when they return.
"""

from typing import NamedTuple

import numpy as np

from pplsbo_ppl.problem.region import Region
from pplsbo_ppl.search.interface import History
from pplsbo_ppl.search.plus.leash import Leash
from pplsbo_ppl.search.plus.pace import Pace

_MOST = 64  # the latest steps are kept, so that a large batch does not swell the saved state


class Steps(NamedTuple):
    """Steps on the leash whose results have not been judged."""

    designs: np.ndarray  # (any, d)
    local: np.ndarray  # (any,) bool
    overtaken: np.ndarray  # (any,) bool; whether the best design has changed since

    @classmethod
    def of(cls, rows: np.ndarray) -> "Steps":
        return cls(rows[:, 2:], rows[:, 0] > 0, rows[:, 1] > 0)

    def rows(self) -> np.ndarray:
        return np.column_stack([self.local, self.overtaken, self.designs])

    def including(self, design: np.ndarray, local: bool) -> "Steps":
        return Steps.of(np.vstack([self.rows(), np.r_[local, False, design]])[-_MOST:])

    def among(self, designs: np.ndarray, region: Region) -> "Steps":
        return Steps.of(self.rows()[~region.is_new(self.designs, designs)])

    def still_out(self, history: History, region: Region, improved: bool) -> "Steps":
        """Without those that have come back or been abandoned."""
        out = self.among(history.pending, region)
        return out._replace(overtaken=out.overtaken | improved)

    def paced(self, pace: Pace, history: History, region: Region, improved: bool) -> Pace:
        """A failure is a miss. An overtaken step is none: it set out from a poorer design."""
        back = self.among(np.concat([history.designs, history.failed]), region)
        if improved:
            return pace.after_gain() if back.local.any() else pace
        for _ in range(np.sum(back.local & ~back.overtaken)):
            pace = pace.after_miss()
        return pace

    def tightened(self, leash: Leash, history: History, region: Region) -> Leash:
        """Given that the best design has not changed. A failure has no objective to judge."""
        for row in np.flatnonzero(~region.is_new(history.designs, self.designs[~self.overtaken])):
            leash = leash._replace(slack=leash.slack_after_miss(history, int(row)))
        return leash
