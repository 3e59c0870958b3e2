"""How far local steps may go, and what each result says about that.

With several workers a result comes back long after its proposal, and out of turn. So the steps
that steer the trust region and the subspace penalty are noted when they go out, and judged when
they return.
"""

from typing import NamedTuple, Self

import numpy as np

from pplsbo_ppl.observations import Observations
from pplsbo_ppl.problem.region import Region
from pplsbo_ppl.search.tuning import Tuning

_MOST = 64  # the latest steps are kept, so that a large batch does not swell the saved state


class Steps(NamedTuple):
    """Steps whose results have not been judged."""

    designs: np.ndarray  # (any, d)
    local: np.ndarray  # (any,) bool
    overtaken: np.ndarray  # (any,) bool; whether the incumbent has changed since

    @classmethod
    def none(cls, dim: int) -> Self:
        return cls(np.empty((0, dim)), np.empty(0, bool), np.empty(0, bool))

    def including(self, design: np.ndarray, local: bool) -> "Steps":
        parts = zip(self, (design, local, False), strict=True)
        return Steps(*(np.concat([old, [new]])[-_MOST:] for old, new in parts))

    def among(self, designs: np.ndarray, region: Region) -> "Steps":
        found = ~region.is_new(self.designs, designs)
        return Steps(*(part[found] for part in self))

    def still_out(self, pending: np.ndarray, region: Region, improved: bool) -> "Steps":
        """Without those that have come back or been abandoned."""
        out = self.among(pending, region)
        return out._replace(overtaken=out.overtaken | improved)

    def missed(self, history: Observations, region: Region) -> np.ndarray:
        """The rows of their results, given that the incumbent has not changed."""
        return np.flatnonzero(~region.is_new(history.designs, self.designs[~self.overtaken]))


class TrustRegion(NamedTuple):
    radius: float
    misses: int = 0

    def updated(self, back: Steps, improved: bool, tuning: Tuning) -> "TrustRegion":
        """Given the steps that have come `back`. A failure is a miss. An overtaken step is none: it
        set out from a poorer design."""
        narrowest, widest = tuning.radii
        if improved:
            return TrustRegion(min(2 * self.radius, widest)) if back.local.any() else self
        misses = self.misses + int(np.sum(back.local & ~back.overtaken))
        halvings, misses = divmod(misses, tuning.patience)
        return TrustRegion(max(self.radius / 2**halvings, narrowest), misses)
