"""Where each kind of step may look.

A search can be stuck in three ways, and has an escape for each: one variable is in the wrong
place (`axis`), a better basin was touched but never descended (`rival`), or none of the designs
has come near it (`escape`).
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from pplsbo_ppl.search.interface import History
from pplsbo_ppl.search.plus.belief import Belief
from pplsbo_ppl.search.plus.pace import ESCAPES, Step

_EDGE = 0.1  # a GP is least sure on the faces of the box, and would spend every escape there
_APART = 0.12  # the least distance between basins, as a share of the box's weighted diagonal
_CROWDING = 0.3  # what each trial near a rival adds to the logarithm of its rank
_ROUND_RIVAL = 0.2  # the half-width of the box in which it is improved
_MOST_RANKED = 256


class Outlook(NamedTuple):
    step: Step
    centre: np.ndarray  # (d,) the design to improve on
    box: np.ndarray  # (2, d)

    @classmethod
    def of(
        cls,
        step: Step,
        radius: float,
        belief: Belief,
        history: History,
        continuous: np.ndarray,
        rng: np.random.Generator,
    ) -> "Outlook":
        """An `axis` or a `rival` step that has nothing to work on becomes a plain escape."""
        leader = belief.ranked[0]
        if step not in ESCAPES:
            return cls(step, leader, _round(leader, radius if step == "local" else 1.0))
        if step == "rival":
            feasible = belief.ranked[: min(history.feasible.sum(), _MOST_RANKED)]
            if (rival := best_rival(feasible, history.taken, belief.weights)) is not None:
                return cls(step, rival, _round(rival, _ROUND_RIVAL))
        inner = np.array([np.minimum(leader, _EDGE), np.maximum(leader, 1 - _EDGE)])
        if step == "axis" and continuous.any():
            odds = belief.relevance * continuous
            moving = np.arange(len(leader)) == rng.choice(len(leader), p=odds / odds.sum())
            return cls(step, leader, np.where(moving, inner, leader))
        return cls("escape", leader, inner)


def best_rival(ranked: np.ndarray, taken: np.ndarray, weights: np.ndarray) -> np.ndarray | None:
    """A design, other than the first, with no better one nearby: a good one, and little tried."""
    reach = _APART * np.linalg.norm(weights)
    beaten = np.tril(cdist(ranked * weights, ranked * weights) < reach, -1).any(axis=1)
    rivals = ranked[~beaten][1:]
    if not len(rivals):
        return None
    tried = (cdist(rivals * weights, taken * weights) < reach).sum(axis=1)
    return rivals[np.argmin(np.log1p(np.arange(len(rivals))) + _CROWDING * tried)]


def _round(centre: np.ndarray, radius: float) -> np.ndarray:
    return np.clip([centre - radius, centre + radius], 0, 1)
