"""A price on leaving the subspace through the best design.

With many variables, a GP always hopes for a gain in some direction that it has not tried, and so
never tries one twice: it learns no curvature. The leash tightens while such steps let the
objective down, and slackens when they succeed. Moves within the subspace are free.
"""

from typing import NamedTuple

import numpy as np

from pplsbo_ppl.numerics.arrays import Array
from pplsbo_ppl.search.interface import History

LOOSEST, IN_NOISE, _TIGHTEST = 4.0, 0.6, 0.01  # slacks, as distances in the unit cube
_GROWTH, _SHRINKAGE = 1.5, 0.6
_FIRST_CUT, _DEEPEST_CUT = 0.4, 0.25  # one result takes the slack no lower than this, or this share
_FEW = 8  # variables


def held_columns(continuous: np.ndarray, noisy: bool) -> np.ndarray:
    """No discrete step is short. And among few variables every direction is soon tried twice, so
    the leash would only hide other basins, unless it has to rein in the probes of a noisy search.
    """
    return continuous & (noisy or continuous.sum() > _FEW)


class Leash(NamedTuple):
    anchor: Array  # (d,) the best design
    basis: Array  # (d, k)
    held: Array  # (d,) bool
    slack: Array  # () the distance that costs about one unit of log acquisition
    tails: Array  # () the fewer, the more slowly the price rises beyond the slack

    def squares(self, designs: Array) -> Array:
        """(q,) squared distances from the subspace."""
        moves = (designs - self.anchor[None]) * self.held[None]
        return ((moves - moves @ self.basis @ self.basis.T) ** 2).sum(axis=-1)

    def price(self, designs: Array) -> Array:
        """(q,) in log acquisition."""
        xp = designs.__array_namespace__()
        return self.tails * xp.log1p(self.squares(designs) / (self.tails * self.slack**2))

    def slack_after_gain(self, former: np.ndarray) -> float:
        """Given the (any, d) best design before this one. A leap to a new basin starts afresh."""
        leap = np.sqrt(self.squares(former).max(initial=0))
        return min(max(_GROWTH * self.slack, float(leap) / 2), LOOSEST)

    def slack_after_miss(self, history: History, row: int) -> float:
        """Given that the result in `row` is not the best.

        A design that lowers the objective but breaks a limit changes nothing. That is how a
        search along a constraint learns, and it needs every direction. The whole length of
        the step counts: a miss within the subspace is no reason to forbid the rest.
        """
        objective = history.outputs[:, 0]
        if objective[row] <= objective[history.feasible].min(initial=np.inf):
            return self.slack
        strayed = np.linalg.norm((history.designs[row] - self.anchor) * self.held)
        least = max(min(_DEEPEST_CUT * self.slack, _FIRST_CUT), _TIGHTEST)
        return max(min(float(strayed), _SHRINKAGE * self.slack), least)
