"""Where each kind of step may look.

A search can be stuck in four ways, and has an escape for each: the model has a slope wrong that no
careful step would put to the test (`bold`), one variable is in the wrong place (`axis`), a better
basin was touched but never descended (`rival`), or no design has come near it (`escape`).
"""

from typing import NamedTuple, Self

import numpy as np
from scipy.spatial.distance import cdist

from pplsbo_ppl.search.plus.outlook import Outlook
from pplsbo_ppl.search.tuning import Tuning

_MOST_RANKED = 256


class SearchBox(NamedTuple):
    step: str
    centre: np.ndarray  # (d,) the design to improve on
    bounds: np.ndarray  # (2, d)

    @classmethod
    def of(
        cls, step: str, radius: float, forecast: Outlook, tuning: Tuning, rng: np.random.Generator
    ) -> Self:
        """An `axis` or a `rival` step that has nothing to work on becomes a plain escape."""
        history = forecast.results
        ranked, continuous = ranked_designs(forecast), history.region.continuous
        incumbent = ranked[0]
        if step not in ("axis", "rival", "escape"):
            radii = {"local": radius, "bold": tuning.bold_radius}
            return cls(step, incumbent, _round(incumbent, radii.get(step, 1.0)))
        if step == "rival":
            feasible = ranked[: min(history.feasible.sum(), _MOST_RANKED)]
            rival = best_rival(feasible, forecast.taken, forecast.objective_relevance, tuning)
            if rival is not None:
                return cls(step, rival, _round(rival, tuning.rival_radius))
        inner = np.array([incumbent.clip(max=tuning.edge), incumbent.clip(min=1 - tuning.edge)])
        if step == "axis" and continuous.any():
            odds = relevance_shares(forecast) * continuous
            moving = np.arange(len(odds)) == rng.choice(len(odds), p=odds / odds.sum())
            return cls(step, incumbent, np.where(moving, inner, incumbent))
        return cls("escape", incumbent, inner)


def ranked_designs(forecast: Outlook) -> np.ndarray:
    """(n, d) the complete designs, best first, moved within today's bounds."""
    return forecast.results.designs[forecast.quantities.ranking].clip(0, 1)


def relevance_shares(forecast: Outlook) -> np.ndarray:
    """(d,) how much each variable matters to some output. They sum to 1."""
    sizes = forecast.quantities.posterior.relevance.max(axis=0)
    return sizes / sizes.sum()


def best_rival(
    ranked: np.ndarray, taken: np.ndarray, weights: np.ndarray, tuning: Tuning
) -> np.ndarray | None:
    """A design, other than the first, with no better one nearby: a good one, and little tried."""
    reach = tuning.basins_apart * np.linalg.norm(weights)
    near = cdist(ranked * weights, ranked * weights) < reach
    near |= cdist(ranked, ranked, "chebyshev") < 1.01 * tuning.rival_radius  # one step away
    rivals = ranked[~np.tril(near, -1).any(axis=1)][1:]
    if not len(rivals):
        return None
    tried = (cdist(rivals * weights, taken * weights) < reach).sum(axis=1)
    return rivals[np.argmin(np.log1p(np.arange(len(rivals))) + tuning.crowding * tried)]


def _round(centre: np.ndarray, radius: float) -> np.ndarray:
    return np.clip([centre - radius, centre + radius], 0, 1)
