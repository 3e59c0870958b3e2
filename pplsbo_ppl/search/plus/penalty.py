"""The subspace penalty: a price on leaving the subspace through the incumbent.

With many variables, a GP always hopes for a gain in some direction that it has not tried, and so
never tries one twice: it learns no curvature. The penalty's scale shrinks while such steps let the
objective down, and grows when they succeed. Moves within the subspace are free.
"""

from typing import NamedTuple

import numpy as np

from pplsbo_ppl.observations import Observations
from pplsbo_ppl.search.tuning import Tuning


def held_columns(continuous: np.ndarray, rows: int, noisy: bool, tuning: Tuning) -> np.ndarray:
    """No discrete step is short. And once every direction has been tried a few times, the penalty
    would only hold the search back, unless it has to rein in the probes of a noisy one."""
    return continuous & (noisy or rows < tuning.rows_per_variable * continuous.sum())


class SubspacePenalty(NamedTuple):
    anchor: np.ndarray  # (d,) the incumbent
    basis: np.ndarray  # (d, k)
    held: np.ndarray  # (d,) bool
    scale: float  # the distance that costs about one unit of log acquisition
    tails: float = 1.0  # the fewer, the more slowly the price rises beyond the scale

    def price(self, designs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(q,) in log acquisition, and its gradients."""
        offsets = self._offsets(designs)
        ratio = np.vecdot(offsets, offsets) / (self.tails * self.scale**2)
        slopes = offsets * self.held * (2 / self.scale**2 / (1 + ratio))[:, None]
        return self.tails * np.log1p(ratio), slopes

    def after_gain(self, former: np.ndarray, tuning: Tuning) -> "SubspacePenalty":
        """Given the (any, d) incumbent before this one. A leap to a new basin starts afresh."""
        leap = float(np.linalg.norm(self._offsets(former), axis=1).max(initial=0))
        return self._replace(scale=min(max(tuning.growth * self.scale, leap / 2), tuning.scales[1]))

    def after_miss(self, history: Observations, row: int, tuning: Tuning) -> "SubspacePenalty":
        """Given that the result in `row` is not the best.

        A design that lowers the objective but breaks a limit changes nothing. That is how a
        search along a constraint learns, and it needs every direction. The whole length of
        the step counts: a miss within the subspace is no reason to forbid the rest.
        """
        if history.objective[row] <= history.objective[history.feasible].min(initial=np.inf):
            return self
        strayed = float(np.linalg.norm((history.designs[row] - self.anchor) * self.held))
        least = max(min(tuning.deepest_cut * self.scale, tuning.first_cut), tuning.scales[0])
        return self._replace(scale=max(min(strayed, tuning.shrinkage * self.scale), least))

    def _offsets(self, designs: np.ndarray) -> np.ndarray:
        moves = (designs - self.anchor) * self.held
        return moves - moves @ self.basis @ self.basis.T
